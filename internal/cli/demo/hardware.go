package demo

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	sevdata "github.com/google/go-sev-guest/verify/testdata"
	tdxdata "github.com/google/go-tdx-guest/testing/testdata"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/kbshook"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A sample is evidence that was recorded on real hardware.
type sample struct {
	name        string
	vendor      string
	evidence    []byte
	certificate []byte
}

func (d *demo) showRealEvidence(ctx context.Context) error {
	d.linef("\nEvidence from real hardware, as go-tdx-guest and go-sev-guest ship it, judged as at %s:",
		verifyAt.Format("2 January 2006"))
	// Unlike the server's verifier, this one trusts only the vendors and not the simulator.
	verifier, err := attestation.NewVerifier(attestation.Config{VerifyAt: verifyAt})
	if err != nil {
		return err
	}
	samples := []sample{
		{name: "a TDX quote", vendor: "Intel", evidence: tdxdata.RawQuote},
		{name: "an SNP report", vendor: "AMD", evidence: sevdata.AttestationBytes, certificate: sevdata.VcekBytes},
	}
	for _, s := range samples {
		if err := d.showSample(ctx, verifier, s); err != nil {
			return err
		}
	}
	return nil
}

// showSample creates a role that pins a sample's measurement, assumes it, and checks that it may get the model key.
func (d *demo) showSample(ctx context.Context, verifier *attestation.Verifier, s sample) error {
	token, err := attestation.TokenFromFile(s.evidence, attestation.Attachments{Certificate: s.certificate})
	if err != nil {
		return err
	}
	verified, err := verifier.Verify(ctx, token, attestation.Caller{})
	if err != nil {
		return err
	}
	claims := verified.Env
	roleID := "recorded-" + strings.ToLower(claims.TEEType)
	trustPolicy := fmt.Sprintf("env.measurement == %q", claims.Measurement)
	if err := d.create(ctx, "/roles", role(roleID, trustPolicy, claims.Risks)); err != nil {
		return err
	}
	session, err := d.assumeRole(ctx, roleID, token)
	if err != nil {
		return err
	}
	var decision api.Decision
	err = d.anonymous.Do(ctx, apiclient.Call{
		Method: http.MethodPost,
		Path:   "/authz/evaluate",
		Body:   api.EvaluateRequest{Token: session.Token, Action: kbshook.GetKey, Resource: keyARN},
		Into:   &decision,
	})
	if err != nil || !decision.Allowed {
		return errors.Join(fmt.Errorf("%s was not allowed: %s", s.name, decision.Reason), err)
	}
	detail := fmt.Sprintf("chains to %s's root, and assumed a role that pins %.8s… and accepts the risks %v",
		s.vendor, claims.Measurement, claims.Risks)
	d.printOutcome("allowed", s.name, detail)
	return nil
}
