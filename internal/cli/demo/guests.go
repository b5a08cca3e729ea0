package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/guestclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file has the steps in which simulated guests ask for keys.

// kernelRTMR is the TDX runtime measurement register (RTMR) that measures the kernel.
const kernelRTMR = 1

func guestSpec(tee string, image, kernel digest) simulator.Spec {
	spec := simulator.Spec{TEE: tee, Measurement: image}
	spec.RTMRs[kernelRTMR] = kernel
	return spec
}

// fetchKey launches a guest, which asks the broker for a key.
func (d *demo) fetchKey(ctx context.Context, spec simulator.Spec, path string) ([]byte, error) {
	guest, err := d.simulator.Launch(spec)
	if err != nil {
		return nil, err
	}
	client, err := guestclient.New(guestclient.Config{
		URL:         d.serverURL,
		PrincipalID: "acme-vm",
		RoleID:      "inference",
		Attester:    guest,
	})
	if err != nil {
		return nil, err
	}
	return client.Resource(ctx, d.brokerURL, path)
}

func (d *demo) assumeRole(ctx context.Context, roleID, attestationToken string) (api.Session, error) {
	var session api.Session
	err := d.anonymous.Do(ctx, apiclient.Call{
		Method: http.MethodPost,
		Path:   "/sts/assume-role",
		Body:   api.AssumeRoleRequest{PrincipalID: "acme-vm", RoleID: roleID, AttestationToken: attestationToken},
		Into:   &session,
	})
	return session, err
}

// expectRefusal prints a refusal, which must have the code and mention the cause.
func (d *demo) expectRefusal(subject string, err error, code api.Code, cause string) error {
	if api.CodeOf(err) != code || !strings.Contains(err.Error(), cause) {
		return errors.Join(fmt.Errorf("%s was not refused with %s", subject, code), err)
	}
	d.printOutcome("refused", subject, fmt.Sprintf("%s: %v", code, err))
	return nil
}

func (d *demo) showApprovedGuests(ctx context.Context) error {
	d.linef("\nSimulated guests attest, assume the role, and ask the broker:")
	for _, tee := range []string{envelope.TDX, envelope.SNP} {
		key, err := d.fetchKey(ctx, guestSpec(tee, goodImage, goodKernel), keyPath)
		if err != nil || !bytes.Equal(key, d.modelKey) {
			return errors.Join(fmt.Errorf("the %s guest did not get the model key", tee), err)
		}
		detail := fmt.Sprintf("decrypted the model key (%d bytes) with a key that only it holds", len(key))
		d.printOutcome("allowed", strings.ToUpper(tee)+" guest", detail)
	}
	return nil
}

func (d *demo) showOtherKeyDenied(ctx context.Context) error {
	_, err := d.fetchKey(ctx, guestSpec(envelope.TDX, goodImage, goodKernel), "acme/key/payroll")
	denial, isFromBroker := errors.AsType[*guestclient.BrokerError](err)
	if !isFromBroker || denial.Status != http.StatusForbidden {
		return errors.Join(errors.New("the broker did not deny another key"), err)
	}
	reason, _, _ := strings.Cut(denial.Detail, " (decision")
	d.printOutcome("denied", "another key", reason)
	return nil
}

func (d *demo) showRefusedGuests(ctx context.Context) error {
	_, refusal := d.fetchKey(ctx, guestSpec(envelope.TDX, changedImage, goodKernel), keyPath)
	if err := d.expectRefusal("a changed image", refusal, api.TrustDenied, "trust policy"); err != nil {
		return err
	}
	debugGuest := simulator.Spec{TEE: envelope.SNP, Measurement: goodImage, Debug: true}
	_, refusal = d.fetchKey(ctx, debugGuest, keyPath)
	return d.expectRefusal("a debug guest", refusal, api.RiskNotAccepted, `"debug"`)
}

// showReplayedQuote sends one good attestation twice, as an eavesdropper would.
func (d *demo) showReplayedQuote(ctx context.Context) error {
	token, err := d.attest(ctx, guestSpec(envelope.TDX, goodImage, goodKernel))
	if err != nil {
		return err
	}
	if _, err := d.assumeRole(ctx, "inference", token); err != nil {
		return err
	}
	_, refusal := d.assumeRole(ctx, "inference", token)
	return d.expectRefusal("a replayed quote", refusal, api.AttestationInvalid, "already spent")
}

// attest launches a guest, and returns its attestation token for a new challenge.
func (d *demo) attest(ctx context.Context, spec simulator.Spec) (string, error) {
	var challenge api.Challenge
	err := d.anonymous.Do(ctx, apiclient.Call{Method: http.MethodPost, Path: "/sts/challenge", Into: &challenge})
	if err != nil {
		return "", err
	}
	runtimeData, err := strictjson.Marshal(envelope.RuntimeData{Nonce: &challenge.Nonce})
	if err != nil {
		return "", err
	}
	binding, err := envelope.Bind(runtimeData)
	if err != nil {
		return "", err
	}
	guest, err := d.simulator.Launch(spec)
	if err != nil {
		return "", err
	}
	evidence, err := guest.Attest(ctx, binding)
	if err != nil {
		return "", err
	}
	evidence.RuntimeData = runtimeData
	return evidence.Token()
}
