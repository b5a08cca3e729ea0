package attestation_test

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func newKey() *jose.PublicKey { return Must(jose.GenerateKey(jose.ES256)).Public }

func proving(key *jose.PublicKey) attestation.Caller {
	caller := ourNonce
	caller.ProvenKey = key.JWK()
	return caller
}

func TestAThumbprintIsReportedWithOrWithoutAProof(t *testing.T) {
	guest := newKey()
	thumbprint := guest.Thumbprint()
	broker := ourNonce
	broker.IsBroker = func() (bool, error) { return true, nil }
	for profile, changes := range map[string]object{
		"google":         {"eat_nonce": []any{"theirs", thumbprint}},
		"trustee-ear":    {evidence + "runtime_data_claims/nonce": thumbprint},
		"trustee-simple": {"customized_claims/runtime_data/nonce": thumbprint},
		"intel":          {"tdx/attester_runtime_data/nonce": thumbprint},
		"azure":          {"x-ms-runtime/client-payload/nonce": b64(thumbprint)},
	} {
		t.Run(profile, func(t *testing.T) {
			issuer := attestation.Issuer{Profile: profile}
			token := changed(profile, changes)
			result, err := verifyIssued(t, issuer, noon, token, proving(guest))
			wantRisks(t, result, err)
			if result.KeyThumbprint != thumbprint || string(result.Key) != string(guest.ForEncryption().JWK()) {
				t.Errorf("with the guest's proof: the key %s, and the thumbprint %q", result.Key, result.KeyThumbprint)
			}
			for name, caller := range map[string]attestation.Caller{
				"no proof": ourNonce, "another's proof": proving(newKey()), "a broker": broker,
			} {
				result, err := verifyIssued(t, issuer, noon, token, caller)
				wantRisks(t, result, err, env.RiskUnfresh)
				if result.KeyThumbprint != thumbprint || result.Key != nil {
					t.Errorf("with %s: the key %s, and the thumbprint %q", name, result.Key, result.KeyThumbprint)
				}
			}
		})
	}
}

func TestWhichNonceIsTheThumbprint(t *testing.T) {
	first := newKey()
	second := newKey()
	both := []any{"ours", first.Thumbprint(), second.Thumbprint()}
	others := []any{"ours", strings.Repeat("ab", 32), base64.StdEncoding.EncodeToString(make([]byte, 32))}
	for name, c := range map[string]struct {
		nonces []any
		caller attestation.Caller
		want   string
	}{
		"the first":            {nonces: both, caller: ourNonce, want: first.Thumbprint()},
		"the proven one":       {nonces: both, caller: proving(second), want: second.Thumbprint()},
		"not hex, nor a KBS's": {nonces: others, caller: proving(first)},
	} {
		token := changed("google", object{"eat_nonce": c.nonces})
		result, err := verifyIssued(t, attestation.Issuer{Profile: "google"}, noon, token, c.caller)
		wantRisks(t, result, err)
		if result.KeyThumbprint != c.want {
			t.Errorf("%s: the thumbprint is %q, want %q", name, result.KeyThumbprint, c.want)
		}
	}
}

func TestEachPlaceForAKey(t *testing.T) {
	guest := newKey()
	jwk := func(key *jose.PublicKey, name string, value any) object {
		return Set(jwkObject(key), name, value)
	}
	der := Must(x509.MarshalPKIXPublicKey(guest.Crypto()))
	asPEM := pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der})
	encrypting := jwk(guest, "key_ops", []any{"encrypt"})
	signing := jwk(newKey(), "use", "sig")
	container := func(keys ...any) object {
		return object{"x-ms-attestation-type": "sevsnpvm", "x-ms-runtime": object{"keys": keys}}
	}
	for name, c := range map[string]struct {
		profile string
		changes object
		found   bool
	}{
		"held data in DER":     {profile: "intel", changes: object{"tdx/attester_held_data": der}, found: true},
		"held data in PEM":     {profile: "intel", changes: object{"tdx/attester_held_data": asPEM}, found: true},
		"other held data":      {profile: "intel", changes: object{"tdx/attester_held_data": []byte("hello")}},
		"a list of keys":       {profile: "azure", changes: container(signing, encrypting), found: true},
		"a key with a use":     {profile: "azure", changes: container(jwk(guest, "use", "enc")), found: true},
		"the paravisor's keys": {profile: "azure", changes: container(jwk(newKey(), "kid", "HCLAkPub"), encrypting)},
		"any other list":       {profile: "azure", changes: container("a", 1)},
	} {
		result, err := verifyChanged(t, c.profile, c.changes)
		NoError(t, err)
		want := ""
		if c.found {
			want = guest.Thumbprint()
		}
		hasKey := result.Key != nil
		if result.KeyThumbprint != want || hasKey != c.found {
			t.Errorf("%s: the key %s, and the thumbprint %q; want %q", name, result.Key, result.KeyThumbprint, want)
		}
	}

	weak := Must(x509.MarshalPKIXPublicKey(Must(rsa.GenerateKey(rand.Reader, 1024)).Public()))
	for says, changes := range map[string]object{
		"an RSA key must have": {"tdx/attester_held_data": weak},
		"names two keys": {
			"tdx/attester_runtime_data/tee-pubkey": guest.JWK(),
			"tdx/attester_user_data/tee-pubkey":    newKey().JWK(),
		},
	} {
		_, err := verifyIssued(t, attestation.Issuer{Profile: "intel"}, noon, changed("intel", changes), ourNonce)
		WantError(t, err, says)
	}
}
