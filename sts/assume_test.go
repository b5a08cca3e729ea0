package sts_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func guest(change func(*simulator.Spec)) simulator.Spec {
	spec := Healthy
	change(&spec)
	return spec
}

func policy(statements ...Object) Object { return Object{"statements": statements} }

func TestARoleTokenSaysWhoAndWhat(t *testing.T) {
	s, key := Start(t).Tenant(), Must(jose.GenerateKey(jose.ES256)).Public
	answer := s.Assume(s.AttestWith(Healthy, Object{"nonce": s.Nonce(), "tee-pubkey": key.JWK()}),
		Object{"session_name": "first", "context": Object{"n": uint64(math.MaxUint64)}})
	token := answer.Text("token")
	claims, now := Claims(token), s.Clock.Now().Unix()
	for name, want := range (Object{
		"iss": s.URL, "sub": "vm", "aud": "kbs", "tenant": "acme", "role": "reader", "session_name": "first", "iat": now, "exp": now + 900,
		"cnf": Object{"jkt": key.Thumbprint()}, "custom": Object{"n": uint64(math.MaxUint64)},
	}) {
		if fmt.Sprint(claims[name]) != fmt.Sprint(want) {
			t.Errorf("%s = %v, want %v", name, claims[name], want)
		}
	}
	if record := s.Record(answer); !record.Allowed || record.TokenID != claims["jti"] || record.Env.TEEType != "TDX" || answer.Text("expires_at") != "2026-03-01T12:15:00Z" {
		t.Errorf("record %+v, answer %s", record, answer.Raw)
	}
	if got := Must(json.Marshal(s.Evaluate(token).Allowed().Body["tee_pubkey"])); string(got) != string(key.JWK()) {
		t.Errorf("the broker is told to encrypt to %s", got)
	}

	// The published key verifies it, by the standard library alone.
	jwk, decode := s.Call("GET", "/.well-known/jwks.json", nil, "").Body["keys"].([]any)[0].(Object), base64.RawURLEncoding.DecodeString
	public := Must(ecdsa.ParseUncompressedPublicKey(elliptic.P256(), append(append([]byte{4}, Must(decode(jwk["x"].(string)))...), Must(decode(jwk["y"].(string)))...)))
	dot := strings.LastIndex(token, ".")
	digest, signature := sha256.Sum256([]byte(token[:dot])), Must(decode(token[dot+1:]))
	if !ecdsa.Verify(public, digest[:], new(big.Int).SetBytes(signature[:32]), new(big.Int).SetBytes(signature[32:])) || Must(jose.ParseJWS(token)).Header.KeyID != jwk["kid"] {
		t.Error("the JWKS does not verify the token")
	}
}

func TestDuration(t *testing.T) {
	s := Start(t).Tenant()
	life := func(asked any) int64 {
		claims := Claims(s.Session(Object{"requested_duration_seconds": asked}))
		return claims["exp"].(int64) - claims["iat"].(int64)
	}
	got := []int64{life(nil), life(60), life(7200), life(uint64(math.MaxUint64))}
	s.Patch("/roles/reader", Object{"max_duration_seconds": 30})
	if got = append(got, life(nil), life(60)); fmt.Sprint(got) != "[900 60 3600 3600 30 30]" {
		t.Errorf("lifetimes %v", got)
	}
	s.Assume("", Object{"requested_duration_seconds": -1}).Want(400, "requested_duration_seconds must be a whole number")
}

func TestNonces(t *testing.T) {
	s := Start(t).Tenant()
	with := func(nonce string) Answer { return s.Assume(s.AttestWith(Healthy, Object{"nonce": nonce})) }
	spent, late := s.Nonce(), s.Nonce()
	with(spent).Want(200)
	with(spent).Want(401, "attestation_invalid", "already spent")
	with(spent[:9]+"\n"+spent[9:]).Want(401, "did not issue")
	with(Start(t).Nonce()).Want(401, "attestation_invalid", "did not issue")
	with("").Want(401, "did not issue")

	NoError(t, s.Restart())
	s.Clock.Advance(5*time.Minute - time.Second)
	with(spent).Want(401, "already spent")
	s.Clock.Advance(time.Second)
	with(late).Want(401, "attestation_invalid", "expired")

	var wins atomic.Int32
	var wg sync.WaitGroup
	token := s.Attest(Healthy)
	for range 16 {
		wg.Go(func() {
			if s.Assume(token).Status == 200 {
				wins.Add(1)
			}
		})
	}
	if wg.Wait(); wins.Load() != 1 {
		t.Errorf("one nonce was redeemed %d times", wins.Load())
	}
}

func TestEachRiskMustBeAccepted(t *testing.T) {
	s := Start(t).Tenant()
	for risk, attest := range map[string]func() string{
		"debug":        func() string { return s.Attest(guest(func(g *simulator.Spec) { g.Debug = true })) },
		"tcb-outdated": func() string { return s.Attest(guest(func(g *simulator.Spec) { g.TEE, g.Outdated = "snp", true })) },
		"unfresh":      func() string { return s.AttestWith(Healthy, nil) },
	} {
		s.Patch("/roles/reader", Object{"accept_risks": []string{"simulated"}})
		s.Assume(attest()).Want(401, "risk_not_accepted", `"`+risk+`"`, "accept_risks")
		s.Patch("/roles/reader", Object{"accept_risks": []string{risk}})
		s.Assume(attest()).Want(401, "risk_not_accepted", `"simulated"`)
		s.Patch("/roles/reader", Object{"accept_risks": []string{risk, "simulated"}})
		s.Assume(attest()).Want(200)
	}
	s.Assume(s.Attest(guest(func(g *simulator.Spec) { g.Revoked = true }))).Want(401, "attestation_invalid", "is revoked")

	s.Config.Server.Dev = false
	NoError(t, s.Restart())
	s.Assume(s.Attest(Healthy)).Want(401, "attestation_invalid", "Intel's root")
}

func TestUnpinned(t *testing.T) {
	s := Start(t).Tenant()
	s.Admin("PATCH", "/roles/reader", Object{"trust_policy": `env.tee_type == "TDX"`, "accept_risks": []string{"simulated", "asserted"}}).Want(200, "does not pin")
	s.Assume(s.Attest(Healthy)).Want(401, "risk_not_accepted", `"unpinned"`, "env.measurement")
	s.Assume(Bare(Object{"tee_type": "TDX"}), Object{"bearer": s.AdminToken()}).Want(200)
	s.Assume(s.Attest(Healthy), Object{"principal_id": "app", "bearer": s.User("app", "acme").Token()}).Want(200)

	s.Patch("/roles/reader", Object{"accept_risks": []string{"simulated", "unpinned"}})
	token := s.Session()
	if risks := Claims(token)["env"].(Object)["risks"]; fmt.Sprint(risks) != "[simulated]" {
		t.Errorf("env.risks = %v", risks)
	}
	s.Patch("/roles/reader", Object{"accept_risks": []string{"simulated"}})
	s.Evaluate(token).Denied("risk_not_accepted", `"unpinned"`)
}

func TestWhoMayBeNamed(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "rival"})
	s.Create("principals", Object{"id": "rival-vm", "account_id": "rival", "principal_type": "runtime"})
	s.Create("principals", Object{"id": "alice", "account_id": "acme", "principal_type": "human"})
	s.Create("principals", Object{"id": "off", "account_id": "acme", "principal_type": "runtime", "enabled": false})
	for _, bearer := range []string{"", s.AdminToken()} {
		for principal, says := range map[string]string{"rival-vm": "not in the account", "alice": "not of type runtime", "off": "disabled"} {
			s.Assume(s.Attest(Healthy), Object{"principal_id": principal, "bearer": bearer}).Want(401, "unauthenticated", says)
		}
		s.Assume("", Object{"bearer": bearer}).Want(401, "unauthenticated", "neither an attestation_token nor")
	}
	s.Assume("junk", Object{"principal_id": "nobody", "role_id": "none"}).Want(404, `no principal "nobody"`)
	s.Assume("junk", Object{"role_id": "none"}).Want(404, `no role "none"`)
	s.Assume(s.Attest(Healthy), Object{"bearer": "junk"}).Want(401, "unauthenticated", "bearer token is not valid")
	s.Assume(s.Attest(Healthy), Object{"principal_id": "root"}).Want(401, "unauthenticated")

	s.Create("roles", Object{"id": "anywhere", "trust_policy": Pin, "accept_risks": []string{"simulated"}})
	s.Session(Object{"principal_id": "rival-vm", "role_id": "anywhere"})
	s.Create("roles", Object{"id": "bound-only"})
	s.Assume(s.Attest(Healthy), Object{"role_id": "bound-only"}).Want(401, "risk_not_accepted")
	s.Assume("", Object{"principal_id": nil, "role_id": "bound-only", "bearer": s.AdminToken()}).Want(401, "trust_denied", "no trust policy")
}

func TestOnlyItsOwnTokenAuthenticatesAPrincipal(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("roles", Object{"id": "signed-in", "trust_policy": "principal.authenticated", "accept_risks": []string{"simulated"}})
	role := Object{"role_id": "signed-in"}
	s.Assume("", role, Object{"principal_id": "root", "bearer": s.AdminToken()}).Want(200)
	s.Assume(s.Attest(Healthy), role, Object{"bearer": s.AdminToken()}).Want(401, "trust_denied")

	roleToken := s.Session(Object{"audience": "iam"})
	s.Assume("", Object{"bearer": roleToken}).Want(401, "unauthenticated")
	s.Assume(s.Attest(Healthy), role, Object{"bearer": roleToken}).Want(401, "trust_denied")

	narrow := s.Call("POST", "/token", Object{"aud": "iam", "scopes": []string{"iam:GetRole"}}, s.RootKey).Text("access_token")
	s.Assume("", role, Object{"principal_id": "root", "bearer": narrow}).Want(401, "unauthenticated")
}

func TestBareClaimsNeedTheRightToAssert(t *testing.T) {
	s := Start(t).Tenant()
	s.Patch("/roles/reader", Object{"accept_risks": []string{"simulated", "asserted"}})
	bare := Bare(Object{"measurement": strings.Repeat("12", 48)})
	narrow := s.Call("POST", "/token", Object{"aud": "iam", "scopes": []string{"iam:GetRole"}}, s.RootKey).Text("access_token")
	for _, bearer := range []string{"", narrow, s.Session(Object{"audience": "iam"})} {
		s.Assume(bare, Object{"bearer": bearer}).Want(401, "unauthenticated", "sts:AssertEnv")
	}
	s.Evaluate(s.Assume(bare, Object{"bearer": s.AdminToken()}).Text("token")).Allowed()
	s.Patch("/roles/reader", Object{"accept_risks": []string{"simulated"}})
	s.Assume(bare, Object{"bearer": s.AdminToken()}).Want(401, "risk_not_accepted", `"asserted"`)
}

func TestTrustPolicies(t *testing.T) {
	s := Start(t).Tenant()
	for resource, status := range map[string]int{"reader": 200, "role/reader": 200, "arn:trustee::acme:iam/role/*": 200, "role/other": 401} {
		s.Patch("/roles/reader", Object{"trust_policy": policy(Object{"effect": "Allow", "actions": []string{"sts:AssumeRole"}, "resources": []string{resource}, "when": Pin})})
		s.Assume(s.Attest(Healthy)).Want(status)
	}
	s.Patch("/roles/reader", Object{"trust_policy": Pin + ` && principal.attributes.wanted == "top-secret"`})
	refusal := s.Assume(s.Attest(Healthy)).Want(401, "trust_denied")
	if detail := s.Admin("GET", fmt.Sprint("/decisions/", refusal.Body["decision_id"]), nil).Raw; strings.Contains(refusal.Raw, "wanted") || !strings.Contains(detail, "principal.attributes.wanted is absent") {
		t.Errorf("the caller got %s, and the log %q", refusal.Raw, detail)
	}
}

func TestLimitsOfAssumeRole(t *testing.T) {
	s := Start(t).Tenant()
	pad := func(n int) Object { return Object{"context": Object{"p": strings.Repeat("x", n-len(`{"p":""}`))}} }
	s.Assume("", pad(4097)).Want(400, "limit_exceeded", "4 KiB")
	s.Assume(s.Attest(Healthy), pad(4096), Object{"session_name": strings.Repeat("n", 256)}).Want(400, "limit_exceeded", "8 KiB")
	s.Evaluate(s.Session(pad(3000))).Allowed()
	s.Assume("", Object{"session_name": "a\nb"}).Want(400, "session_name holds a character")
	s.Assume("", Object{"role_id": nil}).Want(400, "role_id is required")
	s.Assume("!").Want(400, "neither a JWT nor base64")

	deep := any("x")
	for range 62 {
		deep = []any{deep}
	}
	s.Evaluate(s.Session(Object{"context": Object{"deep": deep}})).Allowed()
	s.Assume("", Object{"context": Object{"deep": []any{deep}}}).Want(400, "nesting limit of 64")
}

func TestSigningAlgorithms(t *testing.T) {
	s := Start(t, func(c *config.Config) { c.Crypto.Issuer = "trustee-iam" }).Tenant()
	var tokens []string
	for _, algorithm := range []string{"ES256", "EdDSA", "RS256"} {
		s.Config.Crypto.SigningAlgorithm = algorithm
		NoError(t, s.Restart())
		s.Clock.Advance(keyring.DefaultDelay)
		if tokens = append(tokens, s.Session(Object{"requested_duration_seconds": 3600})); Must(jose.ParseJWS(tokens[len(tokens)-1])).Header.Algorithm != algorithm {
			t.Errorf("not signed with %s", algorithm)
		}
		for _, token := range tokens {
			s.Evaluate(token).Allowed()
		}
	}
	s.Config.Crypto.Issuer = "other"
	NoError(t, s.Restart())
	s.Evaluate(tokens[0]).Want(401, `its issuer is "trustee-iam"`)
}

func TestAFloodIsSlowedAndGoodGuestsAreNot(t *testing.T) {
	s := Start(t).Tenant()
	bad := s.Attest(simulator.Spec{TEE: "tdx", Revoked: true})
	for range 1000 {
		s.Assume(bad).Want(401, "revoked")
	}
	recorded := len(AuditText(s.Config.Server.DataDir))
	if a := s.Assume(bad).Want(429, "rate_limited", "failed attestations"); a.Header.Get("Retry-After") == "" {
		t.Error("there is no Retry-After")
	}
	for tries := 0; !strings.Contains(s.Assume(bad).Want(429).Raw, "are waiting"); tries++ {
		if tries == 1000 {
			t.Fatal("each is still verified")
		}
	}
	var verified atomic.Int32
	var copies sync.WaitGroup
	for range 10 {
		copies.Go(func() {
			if strings.Contains(s.Assume("e30.e30.e30").Want(429).Raw, "failed attestations") {
				verified.Add(1)
			}
		})
	}
	if copies.Wait(); verified.Load() != 1 {
		t.Errorf("%d copies of one attestation got a turn", verified.Load())
	}
	s.Assume("e30.e30.e31").Want(429, "are waiting")
	if len(AuditText(s.Config.Server.DataDir)) != recorded {
		t.Error("the flood fills the audit log")
	}
	for range 3 {
		s.Evaluate(s.Session()).Allowed()
	}
	s.Clock.Advance(time.Second)
	s.Assume(bad).Want(401, "revoked")
}
