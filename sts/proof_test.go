package sts_test

import (
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestRequireProofAppliesToNewAndExistingSessions(t *testing.T) {
	s := Start(t).Tenant()
	key := newKey()
	jwk := key.Public.ForEncryption().JWK()
	earlier := s.Assume(attestWithKey(s, jwk)).Text("token")
	s.Patch("/roles/reader", Object{"require_proof": true})
	s.Evaluate(earlier).Want(401, "proof_required")
	s.Assume(s.Attest(Healthy), proveAssume(s, key)).Want(401, "names no key")

	// A missing proof does not spend the nonce, so the same evidence works with one.
	evidence := attestWithKey(s, jwk)
	s.Assume(evidence).Want(401, "proof_required")
	token := s.Assume(evidence, proveAssume(s, key)).Text("token")
	proof := Must(key.Prove("POST", s.URL+"/authz/evaluate", token, s.Clock.Now()))
	s.Evaluate(token, Object{"dpop": proof}).Allowed()

	// Nor does such a token work as a plain bearer token.
	iamToken := s.Assume(attestWithKey(s, jwk), proveAssume(s, key), forIAM).Text("token")
	s.Call("GET", "/accounts", nil, iamToken).Want(401, "requires proofs")
}

func TestARelayedProofMustMatchTheRequestAndWorksOnce(t *testing.T) {
	const (
		url           = "https://kbs.example/kbs/v0/resource/acme/key/model"
		equivalentURL = "HTTPS://KBS.example:443/kbs/v0/x/../resource/%61cme/key/model?q#f"
	)
	s := Start(t).Tenant()
	s.Patch("/roles/reader", Object{"require_proof": true})
	key := newKey()
	newSession := func() string {
		return s.Assume(attestWithKey(s, key.Public.ForEncryption().JWK()), proveAssume(s, key)).Text("token")
	}
	token := newSession()
	otherToken := newSession()
	relay := func(proof string) Answer {
		return s.Evaluate(token, Object{"proof": proof, "proof_method": "GET", "proof_url": url})
	}
	now := s.Clock.Now()

	used := Must(key.Prove("GET", equivalentURL, token, now.Add(-time.Minute)))
	relay(used).Allowed()
	NoError(t, s.Restart())
	for wantText, proof := range map[string]string{
		"used before": used,
		"another key": Must(newKey().Prove("GET", url, token, now)),
		`"htm"`:       Must(key.Prove("POST", url, token, now)),
		`"htu"`:       Must(key.Prove("GET", url+"2", token, now)),
		`"ath"`:       Must(key.Prove("GET", url, otherToken, now)),
		`"iat"`:       Must(key.Prove("GET", url, token, now.Add(61*time.Second))),
	} {
		relay(proof).Want(401, "invalid_dpop_proof", wantText)
	}
	s.Evaluate(token, Object{"proof": token}).Want(401, "invalid_dpop_proof", `"typ"`)
	relay(Must(key.Prove("GET", url, token, now))).Allowed()
}

func TestAProofIsForThePublicURL(t *testing.T) {
	Slow(t)
	key := newKey()
	for _, test := range []struct {
		publicURL    string
		pathPrefixes []string
	}{
		{publicURL: "https://gw.example/api/iam", pathPrefixes: []string{"", "/api/iam"}},
		{publicURL: "https://gw.example/", pathPrefixes: []string{""}},
	} {
		t.Run(test.publicURL, func(t *testing.T) {
			s := Start(t, func(c *config.Config) { c.Server.PublicURL = test.publicURL }).Tenant()
			for _, prefix := range test.pathPrefixes {
				assumeWithProofFor := func(baseURL string) Answer {
					body := Object{"principal_id": "vm", "role_id": "reader", "attestation_token": s.Attest(Healthy)}
					proof := Must(key.Prove("POST", baseURL+"/sts/assume-role", "", s.Clock.Now()))
					headers := []string{"DPoP", proof, "X-Forwarded-Host", "evil.example"}
					return s.Call("POST", prefix+"/sts/assume-role", body, "", headers...)
				}
				assumeWithProofFor(strings.TrimSuffix(test.publicURL, "/")).Want(200)
				assumeWithProofFor("https://evil.example"+prefix).Want(401, `"htu"`)
				assumeWithProofFor(s.URL+prefix).Want(401, `"htu"`)
			}
		})
	}
}

func TestKeyBoundMeansThatAttestationNamedTheKey(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	key := newKey()
	s.Patch("/roles/reader", Object{"access_policy": "session.key_bound"})
	keyed := attestWithKey(s, key.Public.ForEncryption().JWK())
	s.Evaluate(s.Assume(keyed).Text("token")).Allowed()
	s.Evaluate(s.Session()).Denied("access_denied")
	s.Evaluate(s.Session(proveAssume(s, key))).Denied("access_denied")
}

func TestAThumbprintBindsASessionWithOrWithoutAProof(t *testing.T) {
	Slow(t)
	s, trustee := withTrustee(t)
	thumbprint := newKey().Public.Thumbprint()
	s.Patch("/roles/reader", Object{"access_policy": "session.key_bound", "accept_risks": []string{"unfresh"}})
	ear := trustee.Sign(EAR(s.Clock.Now(), Object{"nonce": thumbprint}))

	token := s.Assume(ear).Text("token")
	if bound := Claims(token)["cnf"].(Object)["jkt"]; bound != thumbprint {
		t.Errorf("the token is bound to %v, want the key that the attestation names", bound)
	}
	s.Evaluate(token).Allowed()
	s.Assume(ear, proveAssume(s, newKey())).Want(401, "invalid_dpop_proof", "another key")
}

func TestABoundRoleThatComesToRequireProofsGivesNothingWithout(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("roles", Object{"id": "bound", "account_id": "acme", "access_policy": "true"})
	app := s.User("app", "acme", "bound account/acme")
	app.GetKey(Key).Allowed()

	s.Patch("/roles/bound", Object{"require_proof": true})
	app.GetKey(Key).Denied("proof_required", `role "bound"`)
}
