package demo

import (
	"bytes"
	"context"
	"crypto/sha512"
	"errors"
	"fmt"
	"net/http"
	"strings"

	sevdata "github.com/google/go-sev-guest/verify/testdata"
	tdxdata "github.com/google/go-tdx-guest/testing/testdata"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/guestclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/kbshook"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	keyPath = "acme/key/model"
	keyARN  = "arn:trustee::acme:kbs/key/model"
)

var (
	goodImage, changedImage = sha512.Sum384([]byte("inference image")), sha512.Sum384([]byte("inference image, changed"))
	goodKernel, newKernel   = sha512.Sum384([]byte("kernel 6.12")), sha512.Sum384([]byte("kernel 6.13"))
)

func guestWith(tee string, image, kernel [48]byte) simulator.Spec {
	return simulator.Spec{TEE: tee, Measurement: image, RTMRs: [4][48]byte{1: kernel}}
}

// releases returns the reference set, with one kernel for TDX.
func releases(kernel [48]byte) object {
	image := fmt.Sprintf("%x", goodImage)
	return object{"id": "inference", "account_id": "acme", "releases": []object{
		{"name": "snp-1", "claims": object{"tee_type": "SNP", "measurement": image}},
		{"name": "tdx-1", "claims": object{"tee_type": "TDX", "measurement": image, "tdx.rtmr1": fmt.Sprintf("%x", kernel)}},
	}}
}

type object = map[string]any

func (s *stage) play(ctx context.Context) error {
	for _, act := range []func(context.Context) error{s.setUp, s.goodGuests, s.badGuests, s.replayedQuote, s.explain, s.whatIf, s.realEvidence} {
		if err := act(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (s *stage) create(ctx context.Context, path string, o object) error {
	return s.admin.Do(ctx, apiclient.Call{Method: http.MethodPost, Path: path, Body: o})
}

func (s *stage) createRole(ctx context.Context, id, trust string, risks any) error {
	return s.create(ctx, "/roles", object{
		"id": id, "account_id": "acme", "accept_risks": risks,
		"trust_policy":  trust,
		"access_policy": object{"statements": []object{{"effect": "Allow", "actions": []string{kbshook.GetKey}, "when": `resource.tags.tier == "model"`}}},
	})
}

func (s *stage) setUp(ctx context.Context) error {
	s.say("Vouchsafe is at %s, and a key broker at %s.", s.url, s.broker)
	s.say("The role \"inference\" trusts approved(\"inference\"), and may get %s.", keyARN)
	return errors.Join(
		s.create(ctx, "/accounts", object{"id": "acme"}),
		s.create(ctx, "/principals", object{"id": "acme-vm", "account_id": "acme", "principal_type": "runtime"}),
		s.create(ctx, "/resources", object{"arn": keyARN, "tags": object{"tier": "model"}}),
		s.create(ctx, "/reference-sets", releases(goodKernel)),
		s.createRole(ctx, "inference", `approved("inference")`, []string{"simulated"}),
	)
}

// fetch launches a guest, which asks the broker for a key.
func (s *stage) fetch(ctx context.Context, spec simulator.Spec, path string) ([]byte, error) {
	guest, err := s.simulator.Launch(spec)
	if err != nil {
		return nil, err
	}
	client, err := guestclient.New(guestclient.Config{URL: s.url, PrincipalID: "acme-vm", RoleID: "inference", Attester: guest})
	if err != nil {
		return nil, err
	}
	return client.Resource(ctx, s.broker, path)
}

func (s *stage) goodGuests(ctx context.Context) error {
	s.say("\nSimulated guests attest, assume the role, and ask the broker:")
	for _, tee := range []string{envelope.TDX, envelope.SNP} {
		key, err := s.fetch(ctx, guestWith(tee, goodImage, goodKernel), keyPath)
		if err != nil || !bytes.Equal(key, s.modelKey) {
			return errors.Join(fmt.Errorf("the %s guest did not get the model key", tee), err)
		}
		s.report("allowed", strings.ToUpper(tee)+" guest", fmt.Sprintf("decrypted the model key (%d bytes) with a key that only it holds", len(key)))
	}
	_, err := s.fetch(ctx, guestWith(envelope.TDX, goodImage, goodKernel), "acme/key/payroll")
	denial, denied := errors.AsType[*guestclient.BrokerError](err)
	if !denied || denial.Status != http.StatusForbidden {
		return errors.Join(errors.New("the broker did not deny another key"), err)
	}
	reason, _, _ := strings.Cut(denial.Detail, " (decision")
	s.report("denied", "another key", reason)
	return nil
}

// refused reports a refusal, which must have this code and mention this cause.
func (s *stage) refused(who string, err error, code api.Code, cause string) error {
	if api.CodeOf(err) != code || !strings.Contains(err.Error(), cause) {
		return errors.Join(fmt.Errorf("%s was not refused with %s", who, code), err)
	}
	s.report("refused", who, fmt.Sprintf("%s: %v", code, err))
	return nil
}

func (s *stage) badGuests(ctx context.Context) error {
	_, changed := s.fetch(ctx, guestWith(envelope.TDX, changedImage, goodKernel), keyPath)
	_, debug := s.fetch(ctx, simulator.Spec{TEE: envelope.SNP, Measurement: goodImage, Debug: true}, keyPath)
	return errors.Join(s.refused("a changed image", changed, api.TrustDenied, "trust policy"), s.refused("a debug guest", debug, api.RiskNotAccepted, `"debug"`))
}

func (s *stage) assume(ctx context.Context, role, attestationToken string) (session api.Session, err error) {
	err = s.anonymous.Do(ctx, apiclient.Call{Method: http.MethodPost, Path: "/sts/assume-role", Into: &session,
		Body: api.AssumeRoleRequest{PrincipalID: "acme-vm", RoleID: role, AttestationToken: attestationToken}})
	return session, err
}

// replayedQuote sends one good attestation twice, as someone who had seen it pass would.
func (s *stage) replayedQuote(ctx context.Context) error {
	var challenge api.Challenge
	errChallenge := s.anonymous.Do(ctx, apiclient.Call{Method: http.MethodPost, Path: "/sts/challenge", Into: &challenge})
	runtimeData, errEncode := strictjson.Marshal(envelope.RuntimeData{Nonce: &challenge.Nonce})
	binding, errBind := envelope.Bind(runtimeData)
	guest, errLaunch := s.simulator.Launch(guestWith(envelope.TDX, goodImage, goodKernel))
	if err := errors.Join(errChallenge, errEncode, errBind, errLaunch); err != nil {
		return err
	}
	evidence, errAttest := guest.Attest(ctx, binding)
	evidence.RuntimeData = runtimeData
	token, errToken := evidence.Token()
	_, errFirst := s.assume(ctx, "inference", token)
	if err := errors.Join(errAttest, errToken, errFirst); err != nil {
		return err
	}
	_, err := s.assume(ctx, "inference", token)
	return s.refused("a replayed quote", err, api.AttestationInvalid, "already spent")
}

func (s *stage) realEvidence(ctx context.Context) error {
	s.say("\nEvidence from real hardware, as go-tdx-guest and go-sev-guest ship it, judged as at %s:", verifyAt.Format("2 January 2006"))
	vendorsOnly, err := attestation.NewVerifier(attestation.Config{VerifyAt: verifyAt})
	if err != nil {
		return err
	}
	for _, sample := range []struct {
		what, vendor   string
		evidence, cert []byte
	}{
		{"a TDX quote", "Intel", tdxdata.RawQuote, nil},
		{"an SNP report", "AMD", sevdata.AttestationBytes, sevdata.VcekBytes},
	} {
		token, err := attestation.TokenFromFile(sample.evidence, attestation.Attachments{Certificate: sample.cert})
		if err != nil {
			return err
		}
		verified, err := vendorsOnly.Verify(ctx, token, attestation.Caller{})
		if err != nil {
			return err
		}
		e, role := verified.Env, "recorded-"+strings.ToLower(verified.Env.TEEType)
		if err := s.createRole(ctx, role, fmt.Sprintf("env.measurement == %q", e.Measurement), e.Risks); err != nil {
			return err
		}
		session, err := s.assume(ctx, role, token)
		if err != nil {
			return err
		}
		var decision api.Decision
		err = s.anonymous.Do(ctx, apiclient.Call{Method: http.MethodPost, Path: "/authz/evaluate", Into: &decision,
			Body: api.EvaluateRequest{Token: session.Token, Action: kbshook.GetKey, Resource: keyARN}})
		if err != nil || !decision.Allowed {
			return errors.Join(fmt.Errorf("%s was not allowed: %s", sample.what, decision.Reason), err)
		}
		s.report("allowed", sample.what, fmt.Sprintf("chains to %s's root, and assumed a role that pins %.8s… and accepts the risks %v", sample.vendor, e.Measurement, e.Risks))
	}
	return nil
}
