package sts_test

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// Each change comes after the token has been seen, so that no cache can hide it.
func TestEveryEvaluationLooksAfresh(t *testing.T) {
	remake := func(s *Server, kinds, id string) {
		object := s.Admin("GET", "/"+kinds+"/"+id, nil).Body
		s.Admin("DELETE", "/"+kinds+"/"+id, nil).Want(204)
		s.Create(kinds, object)
	}
	for name, c := range map[string]struct {
		change func(*Server)
		status int
		says   string
	}{
		"expiry":              {func(s *Server) { s.Clock.Advance(time.Second) }, 401, "expired at 2026-03-01T12:15:00Z"},
		"principal disabled":  {func(s *Server) { s.Patch("/principals/vm", Object{"enabled": false}) }, 401, "is disabled"},
		"principal deleted":   {func(s *Server) { s.Admin("DELETE", "/principals/vm", nil) }, 401, `principal "vm" was deleted`},
		"principal made anew": {func(s *Server) { remake(s, "principals", "vm") }, 401, `principal "vm" was deleted`},
		"role deleted":        {func(s *Server) { s.Admin("DELETE", "/roles/reader", nil) }, 401, `role "reader" was deleted`},
		"role made anew":      {func(s *Server) { remake(s, "roles", "reader") }, 401, `role "reader" was deleted`},
		"no longer a runtime": {func(s *Server) { s.Patch("/principals/vm", Object{"principal_type": "human"}) }, 200, "not of type runtime"},
		"trust narrowed":      {func(s *Server) { s.Patch("/roles/reader", Object{"trust_policy": Pin + ` && env.tee_type == "SNP"`}) }, 200, "trust_denied"},
		"trust removed":       {func(s *Server) { s.Patch("/roles/reader", Object{"trust_policy": nil}) }, 200, "trust_denied"},
		"trust lapsed": {func(s *Server) {
			s.Patch("/roles/reader", Object{"trust_policy": policy(Object{"effect": "Allow", "when": Pin, "expires_at": "2026-03-01T12:10:00Z"})})
		}, 200, "trust_denied"},
		"risk withdrawn":  {func(s *Server) { s.Patch("/roles/reader", Object{"accept_risks": nil}) }, 200, "risk_not_accepted"},
		"access narrowed": {func(s *Server) { s.Patch("/roles/reader", Object{"access_policy": `resource.name == "other"`}) }, 200, "access_denied"},
		"access removed":  {func(s *Server) { s.Patch("/roles/reader", Object{"access_policy": nil}) }, 200, "access_denied"},
		"owner objects": {func(s *Server) {
			s.Create("resources", Object{"arn": Key, "policy": `principal.id == "other"`, "accept_risks": []string{"simulated"}})
		}, 200, "resource_denied"},
		"owner's risks": {func(s *Server) { s.Create("resources", Object{"arn": Key, "policy": "true"}) }, 200, `resource "` + Key + `" does not accept the risk "simulated"`},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := Start(t).Tenant()
			token := s.Session()
			s.Clock.Advance(899 * time.Second)
			s.Evaluate(token).Allowed()
			c.change(s)
			answer := s.Evaluate(token).Want(c.status, c.says)
			if record := s.Record(answer); answer.Body["allowed"] == true || record.Allowed || record.TokenID != Claims(token)["jti"] {
				t.Errorf("answer %s, record %+v", answer.Raw, record)
			}
		})
	}
}

func TestTrustSeesTheRequestAsItWas(t *testing.T) {
	s := Start(t, func(c *config.Config) { c.Server.TrustedProxies = []string{"127.0.0.1"} }).Tenant()
	s.Patch("/roles/reader", Object{
		"trust_policy":  Pin + ` && timeBetween("12:00", "12:01") && request.context.zone == "a" && request.source_ip == "10.0.0.7"`,
		"access_policy": `timeBetween("12:05", "12:10") && request.context.zone == "b" && request.source_ip == "127.0.0.1"`,
	})
	token := s.Call("POST", "/sts/assume-role", Object{"principal_id": "vm", "role_id": "reader", "attestation_token": s.Attest(Healthy), "context": Object{"zone": "a"}},
		"", "X-Forwarded-For", "10.9.9.9, 10.0.0.7").Text("token")
	s.Evaluate(token, Object{"context": Object{"zone": "b"}}).Denied("access_denied")
	s.Clock.Advance(5 * time.Minute)
	s.Evaluate(token, Object{"context": Object{"zone": "b"}}).Allowed()
}

func TestForgedTokens(t *testing.T) {
	s := Start(t).Tenant()
	token := s.Session()
	s.Evaluate(token).Allowed()
	parts, encode := strings.Split(token, "."), base64.RawURLEncoding.EncodeToString
	header, payload := string(Must(base64.RawURLEncoding.DecodeString(parts[0]))), string(Must(base64.RawURLEncoding.DecodeString(parts[1])))
	for forged, says := range map[string]string{
		"junk":                            "three parts",
		token[:len(token)-6]:              "does not verify",
		token + strings.Repeat("A", 9000): "longer than 8192",
		Start(t).Tenant().Session():       "did not issue",
		parts[0] + "." + encode([]byte(strings.Replace(payload, `"exp":1`, `"exp":2`, 1))) + "." + parts[2]: "does not verify",
		encode([]byte(strings.Replace(header, "ES256", "none", 1))) + "." + parts[1] + ".":                  `algorithm "none"`,
		s.AdminToken(): `its audience is "iam", not "kbs"`,
		s.RootKey:      "three parts",
	} {
		s.Evaluate(forged).Want(401, "invalid_token", says)
	}
	s.Evaluate(token, Object{"audience": "vault"}).Want(401, `not "vault"`)
	s.Evaluate(s.Session(Object{"audience": "vault"}), Object{"audience": "vault"}).Allowed()
	for _, secret := range []string{parts[2], s.RootKey} {
		if strings.Contains(AuditText(s.Path()), secret) {
			t.Error("a credential reached the audit log")
		}
	}
}

func TestAccountsAreBoundaries(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "owner"})
	s.Create("roles", Object{"id": "operator", "trust_policy": Pin, "access_policy": "true", "accept_risks": []string{"simulated"}})
	tenant, system := s.Session(), s.Session(Object{"role_id": "operator"})
	const theirs = "arn:trustee::owner:kbs/key/data"
	on := func(resource string) Object { return Object{"resource": resource} }

	for _, resource := range []string{theirs, "arn:trustee::nobody:kbs/key/k", "opaque-name", "ARN:trustee::acme:kbs/key/k"} {
		s.Evaluate(tenant, on(resource)).Denied("cross_account_denied")
		s.Evaluate(system, on(resource)).Allowed()
	}
	s.Create("resources", Object{"arn": theirs})
	s.Evaluate(tenant, on(theirs)).Denied("cross_account_denied", "its owner must")

	s.Patch("/resources/"+theirs, Object{"policy": `principal.role == "reader" && ` + Pin, "accept_risks": []string{"simulated"}})
	s.Evaluate(tenant, on(theirs)).Allowed()
	s.Evaluate(system, on(theirs)).Denied("resource_denied")
	s.Patch("/roles/reader", Object{"access_policy": `resource.account == "acme"`})
	s.Evaluate(tenant, on(theirs)).Denied("access_denied")
}

func TestWhatPoliciesSee(t *testing.T) {
	s := Start(t).Tenant()
	s.Patch("/principals/vm", Object{"name": "VM", "project": "p", "attributes": Object{"big": 9007199254740993}})
	s.Create("resources", Object{"arn": Key, "project": "p", "tags": Object{"tier": "model"}, "attributes": Object{"values": Object{"n": 1}}})
	s.Patch("/roles/reader", Object{"access_policy": `
		[principal.id, principal.account, principal.name, principal.type, principal.role] == ["vm", "acme", "VM", "runtime", "reader"]
		&& !principal.authenticated && "x" not in principal.groups && principal.attributes.big == 9007199254740993
		&& [resource.account, resource.type, request.audience, request.resource] == ["acme", "kbs/key", "kbs", resource.arn]
		&& (resource.registered ? resource.project == principal.project && resource.tags.tier == "model" && resource.attributes.n == 1 : !has(resource.tags))
		&& env.risks == ["simulated"] && env.attested_at == request.time`})
	token := s.Session()
	s.Evaluate(token).Allowed()
	s.Evaluate(token, Object{"resource": Key + "2"}).Allowed()
}

func TestARoleIsNoAdministratorUnlessItSaysSo(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "rival"})
	token := s.Session(Object{"audience": "iam"})
	s.Call("GET", "/roles/reader", nil, s.Session()).Want(401, `its audience is "kbs"`)
	s.Call("GET", "/roles/reader", nil, token).Want(403, "forbidden", "iam:GetRole")

	s.Patch("/roles/reader", Object{"access_policy": policy(Object{"effect": "Allow", "actions": []string{"iam:*"}})})
	s.Call("GET", "/roles/reader", nil, token).Want(200)
	s.Call("GET", "/roles?account_id=acme", nil, token).Want(200)
	if list := s.Call("GET", "/accounts", nil, token).IDs(); list != "acme" {
		t.Errorf("the list shows %s", list)
	}
	for _, path := range []string{"/accounts/rival", "/accounts/none", "/principals/root", "/roles/none"} {
		s.Call("GET", path, nil, token).Want(404, "that you may see")
	}
	s.Call("POST", "/roles", Object{"access_policy": "true"}, token).Want(403, "another account")
	s.Call("POST", "/resources", Object{"arn": "arn:trustee::rival:kbs/key/k"}, token).Want(403, "another account")
}

func TestMint(t *testing.T) {
	s := Start(t).Tenant()
	mint := func(key string, body Object) Answer { return s.Call("POST", "/token", body, key) }
	iam := Object{"aud": "iam", "scopes": []string{"iam"}}
	for _, key := range []string{"", s.RootKey + "x", s.AdminToken()} {
		mint(key, iam).Want(401, "unauthenticated", "API key")
	}
	s.Call("GET", "/roles", nil, s.RootKey).Want(401, "POST /token")
	mint(s.RootKey, Object{"scopes": []string{"iam"}}).Want(400, "aud is required")
	mint(s.RootKey, Object{"aud": "iam"}).Want(400, "scopes must list")
	mint(s.RootKey, Object{"aud": "iam", "scopes": []string{"iam:*"}}).Want(400, "one action")
	mint(s.RootKey, Object{"aud": "kbs", "scopes": []string{"kbs:GetKey"}}).Want(403, "does not have the scope")
	mint(s.RootKey, Object{"aud": "iam", "scopes": []string{"iam"}, "ttl_seconds": 3601}).Want(400, "limit is 3600")

	s.Evaluate(mint(s.RootKey, Object{"aud": "kbs", "scopes": []string{"iam"}}).Text("access_token")).Denied("scope_denied")
	answer := mint(s.RootKey, Object{"aud": "iam", "scopes": []string{"iam:GetRole"}, "ttl_seconds": 60})
	token := answer.Text("access_token")
	s.Call("GET", "/roles/reader", nil, token).Want(200)
	s.Call("DELETE", "/roles/reader", nil, token).Want(403, "scopes do not include iam:DeleteRole")
	s.Clock.Advance(time.Minute)
	s.Call("GET", "/roles/reader", nil, token).Want(401, "expired")
	if answer.Body["expires_in"] != int64(60) || !strings.Contains(AuditText(s.Path()), `"token_id":"`+answer.Text("jti")+`","api_key_id":"key-root"`) {
		t.Errorf("answer %s, or no record of it", answer.Raw)
	}
}

func TestBatch(t *testing.T) {
	s := Start(t).Tenant()
	s.Patch("/roles/reader", Object{"access_policy": `request.action == "kbs:GetKey" && request.context.ok`})
	token := s.Session()
	batch := func(requests ...Object) Answer {
		return s.Call("POST", "/authz/evaluate-batch", Object{"token": token, "action": "kbs:GetKey", "context": Object{"ok": true}, "requests": requests}, "")
	}
	var got []string
	for _, result := range batch(Object{"resource": Key}, Object{"resource": Key, "action": "kbs:Put"}, Object{"resource": "opaque"},
		Object{"resource": Key, "context": Object{"ok": false}}, Object{"resource": Key + "2"}).Want(200).Body["results"].([]any) {
		record := s.Record(Answer{Body: result.(Object)})
		got = append(got, fmt.Sprint(result.(Object)["allowed"], record.Allowed, ":", record.Code))
	}
	if want := "[true true: false false:access_denied false false:cross_account_denied false false:access_denied true true:]"; fmt.Sprint(got) != want {
		t.Errorf("got %v", got)
	}
	batch().Want(400, "at least one")
	batch(Object{"resource": Key}, Object{"resource": Key + "/../x"}).Want(400, "requests[1]: resource: invalid ARN")
	batch(slices.Repeat([]Object{{"resource": Key}}, 1000)...).Want(200)
	batch(slices.Repeat([]Object{{"resource": Key}}, 1001)...).Want(400, "limit is 1000")
	s.Patch("/principals/vm", Object{"enabled": false})
	batch(Object{"resource": Key}).Want(401, "disabled")
}

func TestMalformedEvaluations(t *testing.T) {
	s := Start(t).Tenant()
	token := s.Session()
	for says, more := range map[string]Object{
		"token is required": {"token": ""}, "action is required": {"action": nil}, "resource is required": {"resource": ""},
		"one action": {"action": "kbs:*"}, "holds '*'": {"resource": "arn:trustee::acme:kbs/key/*"}, "the form is": {"resource": "arn:aws:s3:::x"},
		"does not print": {"resource": "a\x00"}, "context must be an object": {"context": []any{}}, "64 KiB": {"context": Object{"p": strings.Repeat("x", 64<<10)}},
	} {
		s.Evaluate(token, more).Want(400, says)
	}
	s.Evaluate(token, Object{"unknown": 1, "context": nil}).Allowed()
}

func TestRequireBrokerAuth(t *testing.T) {
	s := Start(t, func(c *config.Config) { c.Server.RequireBrokerAuth = true }).Tenant()
	token := s.Session()
	s.Evaluate(token).Want(401, "unauthenticated")
	s.Evaluate(token, Object{"bearer": s.Session(Object{"audience": "iam"})}).Want(403, "sts:Evaluate")
	if record := s.Record(s.Evaluate(token, Object{"bearer": s.AdminToken()}).Allowed()); record.Caller != "root" {
		t.Errorf("the record names the caller %q", record.Caller)
	}
}

func TestAttestationAtEvaluation(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("roles", Object{"id": "later", "trust_policy": "principal.authenticated", "access_policy": Pin, "accept_risks": []string{"simulated"}})
	without := s.Assume("", Object{"principal_id": "root", "role_id": "later", "bearer": s.AdminToken()}).Text("token")
	with, debug := s.Session(), guest(func(g *simulator.Spec) { g.Debug = true })
	attested := func(token string) Object { return Object{"attestation_token": token} }
	bare := Object{"context": Object{"env": Object{"measurement": strings.Repeat("12", 48)}}}

	s.Evaluate(without).Denied("access_denied")
	once := s.Attest(Healthy)
	if record := s.Record(s.Evaluate(without, attested(once)).Allowed()); record.Shown == nil {
		t.Error("the claims that decided are in no record")
	}
	s.Evaluate(without, attested(once)).Want(401, "already spent")
	s.Evaluate(without, attested(s.Attest(debug))).Denied("risk_not_accepted", `"debug"`)
	s.Evaluate(without).Denied("access_denied") // nothing stuck to the cached token

	s.Evaluate(with, attested(s.Attest(Healthy))).Allowed()
	s.Evaluate(with, attested(s.AttestWith(Healthy, nil))).Denied("risk_not_accepted", `"unfresh"`)
	s.Evaluate(with).Allowed()
	s.Evaluate(with, attested(s.Attest(guest(func(g *simulator.Spec) { g.Measurement[0]++ })))).Want(401, "attestation_invalid", "measurement differs")
	s.Evaluate(with, attested(s.Attest(guest(func(g *simulator.Spec) { g.RTMRs[2][0]++ })))).Want(401, "tdx.rtmr2 differs")
	s.Evaluate(with, Object{"context": Object{"env": Object{"rack": "r7"}}, "bearer": s.AdminToken()}).Want(401, "it has no measurement")

	s.Evaluate(without, bare).Want(401, "sts:AssertEnv")
	s.Evaluate(without, bare, Object{"bearer": s.AdminToken()}).Denied("risk_not_accepted", `"asserted"`)
	s.Patch("/roles/later", Object{"accept_risks": []string{"asserted"}})
	s.Evaluate(without, bare, Object{"bearer": s.AdminToken()}).Allowed()
	s.Evaluate(without, bare, attested(once)).Want(400, "not both")
	s.Evaluate(with, Object{"context": Object{"env": "prod"}}).Allowed()
}
