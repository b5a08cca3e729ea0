package attestation_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

var tdxGuest = simulator.Spec{TEE: "tdx"}

func runtimeDataWith(key *jose.PublicKey) string {
	return fmt.Sprintf(`{"tee-pubkey":%s,"nonce":"n1","additional-evidence":""}`, key.JWK())
}

// recordingCaller redeems every nonce, and adds it to redeemed.
func recordingCaller(redeemed *[]string) attestation.Caller {
	return attestation.Caller{Redeem: func(_ context.Context, nonce string) error {
		*redeemed = append(*redeemed, nonce)
		return nil
	}}
}

// noRedeeming fails the test if a nonce is redeemed.
func noRedeeming(t *testing.T) attestation.Caller {
	return attestation.Caller{Redeem: func(_ context.Context, nonce string) error {
		t.Errorf("the nonce %q was redeemed; refused or unfresh evidence must spend none", nonce)
		return nil
	}}
}

func TestRuntimeDataBindsANonceAndAKey(t *testing.T) {
	v := devVerifier()
	key := newKey()
	data := runtimeDataWith(key)
	var redeemed []string
	caller := recordingCaller(&redeemed)

	result, err := v.Verify(t.Context(), attest(tdxGuest, data, data), caller)
	wantRisks(t, result, err, env.RiskSimulated)
	if result.KeyThumbprint != key.Thumbprint() || string(result.Key) != string(key.JWK()) {
		t.Errorf("the key is %s, want the guest's", result.Key)
	}

	textReportData := Must(envelope.Bind([]byte(data))).TextReportData()
	asText := Must(Must(Simulator().Launch(tdxGuest)).Evidence(textReportData))
	asText.RuntimeData = []byte(data)
	result, err = v.Verify(t.Context(), Must(asText.Token()), caller)
	wantRisks(t, result, err, env.RiskSimulated)

	if !slices.Equal(redeemed, []string{"n1", "n1"}) {
		t.Errorf("redeemed %v, want the nonce once for each token", redeemed)
	}
}

func TestEvidenceIsUnfreshUnlessItsNonceIsRedeemed(t *testing.T) {
	v := devVerifier()
	key := newKey()
	for _, noNonce := range []string{"", "null", `{"tee-pubkey":` + string(key.JWK()) + `}`} {
		result, err := v.Verify(t.Context(), attest(tdxGuest, noNonce, noNonce), noRedeeming(t))
		wantRisks(t, result, err, env.RiskSimulated, env.RiskUnfresh)
	}
	data := runtimeDataWith(key)
	result, err := v.Verify(t.Context(), attest(tdxGuest, data, data), attestation.Caller{})
	wantRisks(t, result, err, env.RiskSimulated, env.RiskUnfresh)
}

func TestRefusedEvidenceSpendsNoNonce(t *testing.T) {
	v := devVerifier()
	data := runtimeDataWith(newKey())
	private := strings.Replace(data, `"kty"`, `"d":"AQ","kty"`, 1)
	for _, c := range []struct{ bound, sent, says string }{
		{bound: data, sent: strings.Replace(data, "n1", "n2", 1), says: "does not match"},
		{bound: `{"nonce":"n1"}`, sent: data, says: "does not match"},
		{bound: "", sent: data, says: "does not match"},
		{bound: private, sent: private, says: "private or symmetric"},
		{bound: `{"nonce":1}`, sent: `{"nonce":1}`, says: "nonce must be a string"},
	} {
		_, err := v.Verify(t.Context(), attest(tdxGuest, c.bound, c.sent), noRedeeming(t))
		WantError(t, err, c.says)
	}
	_, err := v.Verify(t.Context(), attest(simulator.Spec{TEE: "tdx", Revoked: true}, data, data), noRedeeming(t))
	WantError(t, err, "revoked")
}

func TestARefusedNonceRefusesTheEvidence(t *testing.T) {
	errSpent := errors.New("spent")
	caller := attestation.Caller{Redeem: func(context.Context, string) error { return errSpent }}
	data := runtimeDataWith(newKey())
	_, err := devVerifier().Verify(t.Context(), attest(tdxGuest, data, data), caller)
	if !errors.Is(err, errSpent) {
		t.Errorf("got %v, want the error of Redeem", err)
	}
}
