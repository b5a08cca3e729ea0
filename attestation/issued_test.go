package attestation_test

import (
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/mint"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

func TestAnIssuersSettingsAreEnforced(t *testing.T) {
	issuer := attestation.Issuer{
		Profile:    "trustee-ear",
		Issuer:     "as",
		Audience:   "us",
		PolicyIDs:  []string{"strict"},
		KeepClaims: []string{"gce/project", "gce.zone", "absent/x"},
	}
	tokenWith := func(path string, value any) string {
		claims := Set(healthy("trustee-ear"), cpu+"ear.appraisal-policy-id", "strict")
		claims["iss"] = "as"
		claims["aud"] = "us"
		claims["gce"] = object{"project": "p", "zone": "z", "other": "o"}
		return service.Sign(Set(claims, path, value))
	}
	result, err := verifyIssued(t, issuer, noon, tokenWith("aud", []string{"them", "us"}), ourNonce)
	wantRisks(t, result, err)
	kept := string(Must(strictjson.Marshal(result.Env.Claims)))
	if kept != `{"gce":{"project":"p","zone":"z"}}` {
		t.Errorf("env.claims = %s, want only the paths of KeepClaims", kept)
	}
	for says, token := range map[string]string{
		`audience "them"`:                   tokenWith("aud", "them"),
		`audience "x"`:                      tokenWith("aud", []string{"x", "y"}),
		`no "aud"`:                          tokenWith("aud", nil),
		`"iss" is "other"`:                  tokenWith("iss", "other"),
		"not among the issuer's policy_ids": tokenWith(cpu+"ear.appraisal-policy-id", "default"),
		`unknown issuer "https://evil"`:     NewIssuer().Sign(object{"iss": "https://evil"}),
	} {
		_, err := verifyIssued(t, issuer, noon, token, ourNonce)
		WantError(t, err, says)
	}
}

func TestABadIssuerIsRefused(t *testing.T) {
	for says, bad := range map[string]attestation.Issuer{
		`did you mean "google"`:  {Profile: "gogle"},
		"give either":            {Profile: "google"},
		"tokens name no policy":  {Profile: "google", PolicyIDs: []string{"strict"}},
		"is not an https URL":    {Profile: "google", KeysURL: "http://keys.example/jwks"},
		"there is no public key": {Profile: "google", Keys: []byte("hello")},
		"private or symmetric":   {Profile: "google", Keys: []byte(`{"keys": [{"kty": "oct", "k": "AA"}]}`)},
	} {
		bad.Name = "as"
		_, err := attestation.NewVerifier(attestation.Config{Issuers: []attestation.Issuer{bad}})
		WantError(t, err, `issuer "as"`, says)
	}
}

func TestAHeaderIsNeverTrustedOnItsOwn(t *testing.T) {
	ours := mint.NewIntel()
	theirs := mint.NewIntel()
	theirKey := Must(jose.NewPublicKey(theirs.TCBSigner.Key.Public()))
	issuer := attestation.Issuer{Profile: "trustee-ear", Keys: mint.PEM(ours.Root)}
	payload := Must(json.Marshal(healthy("trustee-ear")))
	verify := func(signer mint.Identity, header object) (*attestation.Result, error) {
		header["alg"] = jose.ES256
		key := Must(jose.NewPrivateKey(signer.Key))
		token := Must(key.SignBytes(jose.ES256, Must(json.Marshal(header)), payload))
		return verifyIssued(t, issuer, noon, token, ourNonce)
	}
	encodings := []func(der []byte) string{
		base64.StdEncoding.EncodeToString,
		base64.RawURLEncoding.EncodeToString,
		func(der []byte) string {
			return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
		},
	}
	for _, encode := range encodings {
		chain := func(ids ...mint.Identity) (x5c []string) {
			for _, id := range ids {
				x5c = append(x5c, encode(id.Cert.Raw))
			}
			return x5c
		}
		for _, header := range []object{
			{"x5c": chain(ours.TCBSigner)},
			{"jwk": object{"x5c": chain(ours.TCBSigner, ours.Root)}},
		} {
			result, err := verify(ours.TCBSigner, header)
			wantRisks(t, result, err)
		}
		for _, header := range []object{
			{"x5c": chain(theirs.TCBSigner, theirs.Root)},
			{"x5c": chain(theirs.TCBSigner, ours.Root)},
			{"x5c": chain(ours.TCBSigner, theirs.TCBSigner)},
			{"jwk": Set(jwkObject(theirKey), "x5c", chain(ours.TCBSigner))},
		} {
			_, err := verify(theirs.TCBSigner, header)
			WantError(t, err, "no configured key signed")
		}
	}
}

// A keyServer serves a discovery document and the JWKS that it names. While nothing is published, it is down.
type keyServer struct {
	published atomic.Pointer[TokenIssuer]
	fetches   atomic.Int32 // of the JWKS
}

func (s *keyServer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	current := s.published.Load()
	switch {
	case current == nil:
		w.WriteHeader(http.StatusBadGateway)
	case r.URL.Path == "/jwks":
		s.fetches.Add(1)
		_, _ = w.Write(current.KeySet())
	default:
		fmt.Fprintf(w, `{"jwks_uri": "https://%s/jwks"}`, r.Host)
	}
}

func TestKeysFollowRotation(t *testing.T) {
	keys := new(keyServer)
	server := httptest.NewTLSServer(keys)
	defer server.Close()
	clock := NewClock()
	discovery := server.URL + "/.well-known/openid-configuration"
	config := attestation.Config{
		Issuers: []attestation.Issuer{{Name: "as", Profile: "trustee-ear", KeysURL: discovery}},
		Now:     clock.Now,
		Log:     slog.New(slog.DiscardHandler),
	}
	v := newVerifier(config)
	const accepted = "<nil>"
	check := func(after time.Duration, signer TokenIssuer, says string, wantFetches int32) {
		t.Helper()
		clock.Advance(after)
		_, err := v.Verify(t.Context(), signer.Sign(EAR(clock.Now(), nil)), ourNonce)
		fetches := keys.fetches.Load()
		if !strings.Contains(fmt.Sprint(err), says) || fetches != wantFetches {
			t.Errorf("got %v after %d fetches, want %s after %d", err, fetches, says, wantFetches)
		}
	}
	first := NewIssuer()
	second := NewIssuer()
	keys.published.Store(&first)
	check(0, first, "outbound calls are off", 0)

	config.Fetching = &attestation.Fetching{Roots: x509.NewCertPool()}
	config.Fetching.Roots.AddCert(server.Certificate())
	v = newVerifier(config)
	check(0, first, accepted, 1)
	for range 20 {
		check(time.Second, NewIssuer(), "unknown issuer", 1)
	}
	keys.published.Store(&second)
	check(11*time.Second, second, accepted, 2)
	check(0, first, "unknown issuer", 2)

	keys.published.Store(&first)
	check(11*time.Minute, second, "unknown issuer", 3) // a key that was withdrawn
	keys.published.Store(nil)
	check(23*time.Hour, first, accepted, 3)
	check(2*time.Hour, first, "could not be fetched: the service answered 502", 3)
}

func TestOneServiceWithTwoProfiles(t *testing.T) {
	v := newVerifier(attestation.Config{VerifyAt: noon, Issuers: []attestation.Issuer{
		{Name: "ear", Profile: "trustee-ear", Keys: service.KeySet()},
		{Name: "simple", Profile: "trustee-simple", Keys: service.KeySet()},
	}})
	result, err := v.Verify(t.Context(), changed("trustee-simple", nil), ourNonce)
	NoError(t, err)
	wantClaims(t, result.Env, "", object{"issuer": "simple"})
}
