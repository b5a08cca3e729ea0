package sts_test

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func newKey() *jose.PrivateKey { return Must(jose.GenerateKey(jose.ES256)) }

func proveAssume(s *Server, key *jose.PrivateKey) Object {
	return Object{"dpop": Must(key.Prove("POST", s.URL+"/sts/assume-role", "", s.Clock.Now()))}
}

func TestWhenAnIssuersTokenIsFresh(t *testing.T) {
	trustee, key := NewIssuer(), newKey()
	s := Start(t, Trusting(t, trustee)).Tenant()
	token := func(bound Object) string { return trustee.Sign(EAR(s.Clock.Now(), bound)) }
	ours := token(Object{"nonce": s.Nonce()})
	s.Evaluate(s.Assume(ours).Text("token")).Allowed()
	s.Assume(ours).Want(401, "attestation_invalid", "already spent")

	keyed := token(Object{"nonce": "the KBS's", "tee-pubkey": key.Public.ForEncryption().JWK()})
	broker := Object{"bearer": s.AdminToken()}
	s.Assume(keyed).Want(401, `"unfresh"`, "neither with a DPoP proof")
	s.Assume(keyed, Object{"bearer": s.Session(Object{"audience": "iam"})}).Want(401, `"unfresh"`)
	s.Assume(keyed, proveAssume(s, newKey())).Want(401, "invalid_dpop_proof", "another key")
	s.Assume(token(nil), broker).Want(401, `"unfresh"`, "names no key")
	s.Assume(token(nil), proveAssume(s, key)).Want(401, `"unfresh"`, "names no key")
	proof := proveAssume(s, key)
	for _, fresh := range []Object{proof, broker} {
		if answer := s.Evaluate(s.Assume(keyed, fresh).Text("token")).Allowed(); !strings.Contains(answer.Raw, string(key.Public.ForEncryption().JWK())) {
			t.Errorf("got %s, want the guest's key", answer.Raw)
		}
	}
	s.Assume(keyed, proof).Want(401, "used before")
	s.Clock.Advance(5 * time.Minute)
	s.Assume(keyed, broker).Want(401, `"unfresh"`, "max_age")
	s.Assume(keyed, proveAssume(s, key)).Want(401, `"unfresh"`, "max_age")
}

func TestALargeTokenYieldsASmallOne(t *testing.T) {
	trustee := NewIssuer()
	s := Start(t, Trusting(t, trustee)).Tenant()
	const tdx = "submods/cpu0/ear.veraison.annotated-evidence/tdx/"
	claims := Set(EAR(s.Clock.Now(), Object{"nonce": s.Nonce(), "tee-pubkey": Must(jose.GenerateKey(jose.RS256)).Public.JWK()}), tdx+"uefi_event_logs", []string{strings.Repeat("x", 54_000)})
	for _, register := range []string{"rtmr_0", "rtmr_1", "rtmr_2", "rtmr_3", "mr_seam", "mr_config_id", "mr_owner", "mr_owner_config"} {
		Set(claims, tdx+"quote/body/"+register, strings.Repeat("34", 48))
	}
	for _, gpu := range strings.Split("01234567", "") {
		Set(claims, "submods/gpu"+gpu, json.RawMessage(`{"ear.status": "affirming", "ear.veraison.annotated-evidence":
			{"nvidia": {"dbgstat": "disabled", "x-nvidia-gpu-driver-version": "550.90.07", "x-nvidia-gpu-vbios-version": "96.00.9F.00.01"}}}`))
	}
	s.Patch("/roles/reader", Object{"access_policy": `len(env.devices) == 8 && all(env.devices, .status == "affirming")`})
	token := s.Assume(trustee.Sign(claims)).Text("token")
	if s.Evaluate(token).Allowed(); len(token) > 6<<10 {
		t.Errorf("the role token has %d bytes", len(token))
	}
}

func TestRequireProof(t *testing.T) {
	s, key := Start(t).Tenant(), newKey()
	attest := func() string {
		return s.AttestWith(Healthy, Object{"nonce": s.Nonce(), "tee-pubkey": key.Public.ForEncryption().JWK()})
	}
	earlier := s.Assume(attest()).Text("token")
	s.Patch("/roles/reader", Object{"require_proof": true})
	s.Evaluate(earlier).Want(401, "proof_required")
	evidence := attest()
	s.Assume(evidence).Want(401, "proof_required")
	s.Assume(s.Attest(Healthy), proveAssume(s, key)).Want(401, "names no key")
	token := s.Assume(evidence, proveAssume(s, key)).Text("token")

	const resource = "https://kbs.example/kbs/v0/resource/acme/key/model"
	relayed := func(by *jose.PrivateKey, method, url, token string, off time.Duration) Object {
		return Object{"proof": Must(by.Prove(method, url, token, s.Clock.Now().Add(off))), "proof_method": "GET", "proof_url": resource}
	}
	once := relayed(key, "GET", "HTTPS://KBS.example:443/kbs/v0/x/../resource/%61cme/key/model?q#f", token, -time.Minute)
	s.Evaluate(token, once).Allowed()
	NoError(t, s.Restart())
	for says, proof := range map[string]Object{
		"used before": once, "another key": relayed(newKey(), "GET", resource, token, 0),
		`"htm"`: relayed(key, "POST", resource, token, 0), `"htu"`: relayed(key, "GET", resource+"2", token, 0),
		`"ath"`: relayed(key, "GET", resource, earlier, 0), `"iat"`: relayed(key, "GET", resource, token, 61*time.Second),
		`"typ"`: {"proof": token},
	} {
		s.Evaluate(token, proof).Want(401, "invalid_dpop_proof", says)
	}
	s.Evaluate(token, Object{"dpop": Must(key.Prove("POST", s.URL+"/authz/evaluate", token, s.Clock.Now()))}).Allowed()
	s.Call("GET", "/accounts", nil, s.Assume(attest(), proveAssume(s, key), Object{"audience": "iam"}).Text("token")).Want(401, "requires proofs")
}

func TestAProofIsForThePublicURL(t *testing.T) {
	key := newKey()
	for public, paths := range map[string][]string{"https://gw.example/api/iam": {"", "/api/iam"}, "https://gw.example/": {""}} {
		s := Start(t, func(c *config.Config) { c.Server.PublicURL = public }).Tenant()
		for _, prefix := range paths {
			assume := func(htu string) Answer {
				body := Object{"principal_id": "vm", "role_id": "reader", "attestation_token": s.Attest(Healthy)}
				return s.Call("POST", prefix+"/sts/assume-role", body, "", "DPoP", Must(key.Prove("POST", htu+"/sts/assume-role", "", s.Clock.Now())), "X-Forwarded-Host", "evil.example")
			}
			assume(strings.TrimSuffix(public, "/")).Want(200)
			assume("https://evil.example"+prefix).Want(401, `"htu"`)
			assume(s.URL+prefix).Want(401, `"htu"`)
		}
	}
}

func TestAttestationAtEvaluationCannotRedirectAKey(t *testing.T) {
	trustee, own, other := NewIssuer(), newKey(), newKey()
	s := Start(t, Trusting(t, trustee)).Tenant()
	naming := func(key *jose.PrivateKey) Object {
		return Object{"attestation_token": s.AttestWith(Healthy, Object{"nonce": s.Nonce(), "tee-pubkey": key.Public.JWK()})}
	}
	if answer := s.Evaluate(s.Session(), naming(other)).Allowed(); answer.Body["tee_pubkey"] != nil {
		t.Errorf("got %s, with a key that no trust policy has seen", answer.Raw)
	}
	s.Evaluate(s.Session(), Object{"attestation_token": trustee.Sign(EAR(s.Clock.Now(), Object{"nonce": s.Nonce()}))}).Want(401, "it has no tdx.rtmr0")

	s.Create("roles", Object{"id": "later", "trust_policy": "principal.authenticated", "access_policy": Pin, "accept_risks": []string{"simulated"}})
	bound := s.Assume("", Object{"principal_id": "root", "role_id": "later", "bearer": s.AdminToken()}, proveAssume(s, own)).Text("token")
	s.Evaluate(bound, naming(other)).Want(401, "another key than the token is bound to")
	s.Evaluate(bound, naming(own)).Allowed()
}

func TestAThumbprintBindsASessionWithOrWithoutAProof(t *testing.T) {
	trustee, key := NewIssuer(), newKey()
	s := Start(t, Trusting(t, trustee)).Tenant()
	s.Patch("/roles/reader", Object{"access_policy": "session.key_bound", "accept_risks": []string{"unfresh"}})
	ear := trustee.Sign(EAR(s.Clock.Now(), Object{"nonce": key.Public.Thumbprint()}))

	token := s.Assume(ear).Text("token")
	if bound := Claims(token)["cnf"].(Object)["jkt"]; bound != key.Public.Thumbprint() {
		t.Errorf("the token is bound to %v, want the key that the attestation names", bound)
	}
	s.Evaluate(token).Allowed()
	s.Assume(ear, proveAssume(s, newKey())).Want(401, "invalid_dpop_proof", "another key")
}
