package sts_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// withTrustee returns a server that trusts the attestation results of a Trustee.
func withTrustee(t *testing.T) (*Server, TokenIssuer) {
	t.Helper()
	trustee := NewIssuer()
	return Start(t, Trusting(t, trustee)).Tenant(), trustee
}

func TestAnIssuersTokenWithOurNonceIsAcceptedOnce(t *testing.T) {
	Slow(t)
	s, trustee := withTrustee(t)
	ear := earWithOurNonce(s, trustee)
	s.Evaluate(s.Assume(ear).Text("token")).Allowed()
	s.Assume(ear).Want(401, "attestation_invalid", "already spent")
}

func TestAnIssuersTokenWithoutOurNonceNeedsAProofOrABroker(t *testing.T) {
	s, trustee := withTrustee(t)
	key := newKey()
	ear := earFromKBS(s, trustee, key)
	s.Assume(ear).Want(401, `"unfresh"`, "neither with a DPoP proof")
	s.Assume(ear, Object{"bearer": s.Session(forIAM)}).Want(401, `"unfresh"`)
	s.Assume(ear, proveAssume(s, newKey())).Want(401, "invalid_dpop_proof", "another key")

	proof := proveAssume(s, key)
	broker := asRoot(s)
	for _, freshness := range []Object{proof, broker} {
		answer := s.Evaluate(s.Assume(ear, freshness).Text("token")).Allowed()
		if !strings.Contains(answer.Raw, string(key.Public.ForEncryption().JWK())) {
			t.Errorf("got %s, want the guest's key", answer.Raw)
		}
	}
	s.Assume(ear, proof).Want(401, "used before")

	// Neither helps once the token is older than the issuer's max_age.
	s.Clock.Advance(5 * time.Minute)
	s.Assume(ear, broker).Want(401, `"unfresh"`, "max_age")
	s.Assume(ear, proveAssume(s, key)).Want(401, `"unfresh"`, "max_age")
}

func TestAnIssuersTokenWithoutANonceOrAKeyIsUnfresh(t *testing.T) {
	Slow(t)
	s, trustee := withTrustee(t)
	ear := trustee.Sign(EAR(s.Clock.Now(), nil))
	s.Assume(ear, asRoot(s)).Want(401, `"unfresh"`, "names no key")
	s.Assume(ear, proveAssume(s, newKey())).Want(401, `"unfresh"`, "names no key")
}

func TestALargeIssuersTokenYieldsASmallRoleToken(t *testing.T) {
	Slow(t)
	const (
		maxTokenSize = 6 << 10
		tdx          = "submods/cpu0/ear.veraison.annotated-evidence/tdx/"
		gpu          = `{
			"ear.status": "affirming",
			"ear.veraison.annotated-evidence": {"nvidia": {
				"dbgstat": "disabled",
				"x-nvidia-gpu-driver-version": "550.90.07",
				"x-nvidia-gpu-vbios-version": "96.00.9F.00.01"
			}}
		}`
	)
	s, trustee := withTrustee(t)
	rsaKey := Must(jose.GenerateKey(jose.RS256))
	claims := EAR(s.Clock.Now(), Object{"nonce": s.Nonce(), "tee-pubkey": rsaKey.Public.JWK()})
	Set(claims, tdx+"uefi_event_logs", []string{strings.Repeat("x", 54_000)})
	for _, register := range []string{
		"rtmr_0", "rtmr_1", "rtmr_2", "rtmr_3", "mr_seam", "mr_config_id", "mr_owner", "mr_owner_config",
	} {
		Set(claims, tdx+"quote/body/"+register, strings.Repeat("34", 48))
	}
	for i := range 8 {
		Set(claims, fmt.Sprint("submods/gpu", i), json.RawMessage(gpu))
	}
	s.Patch("/roles/reader", Object{
		"access_policy": `len(env.devices) == 8 && all(env.devices, .status == "affirming")`,
	})

	token := s.Assume(trustee.Sign(claims)).Text("token")
	s.Evaluate(token).Allowed()
	if len(token) > maxTokenSize {
		t.Errorf("the role token has %d bytes, want at most %d", len(token), maxTokenSize)
	}
}
