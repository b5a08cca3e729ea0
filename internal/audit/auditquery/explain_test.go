package auditquery_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

func decode[T any](a Answer) (v T) {
	err := strictjson.UnmarshalOwn([]byte(a.Want(200).Raw), &v)
	return Must(v, err)
}

func pathOf(a Answer) string { return fmt.Sprint("/decisions/", a.Body["decision_id"]) }

func has(t *testing.T, a Answer, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if text, absent := strings.CutPrefix(part, "!"); strings.Contains(a.Raw, text) == absent {
			t.Errorf("want %q in %s", part, a.Raw)
		}
	}
}

func digest(b byte) string { return strings.Repeat(fmt.Sprintf("%02x", b), 48) }

func withKernel(b byte) simulator.Spec {
	spec := Healthy
	for i := range spec.RTMRs[1] {
		spec.RTMRs[1][i] = b
	}
	return spec
}

func set(kernels ...byte) Object {
	releases := []Object{{"name": "other", "claims": Object{"measurement": digest(0x77), "tdx.rtmr1": digest(0x77)}}}
	for _, k := range kernels {
		releases = append(releases, Object{"name": fmt.Sprint("v", k), "claims": Object{"measurement": digest(0x12), "tdx.rtmr1": digest(k)}})
	}
	return Object{"id": "images", "account_id": "acme", "releases": releases}
}

func approving(t *testing.T) *Server {
	s := Start(t).Tenant()
	s.Create("reference-sets", set(1))
	s.Patch("/roles/reader", Object{"trust_policy": `approved("images") && env.tee_type == "TDX"`})
	return s
}

func TestADenialIsExplainedAsThePolicyStoodThen(t *testing.T) {
	s := approving(t)
	refusal := s.Assume(s.Attest(withKernel(2))).Want(401, "trust_denied")
	has(t, refusal, "!images", "!"+digest(1))
	before := s.Admin("GET", pathOf(refusal), nil)
	has(t, before, `"release":"v1"`, fmt.Sprintf(`"differences":[{"claim":"tdx.rtmr1","wanted":[%q],"seen":%q}]`, digest(1), digest(2)),
		`"holds":true,"unneeded":true,"operator":"==","wanted":"TDX"`, "add this release", `"decisive":true`)

	s.Patch("/reference-sets/images", set(2))
	s.Admin("DELETE", "/roles/reader", nil).Want(204)
	s.Admin("DELETE", "/reference-sets/images", nil).Want(204)
	s.Create("roles", Object{"id": "reader", "account_id": "acme", "trust_policy": "true"})
	NoError(t, s.Restart())
	if after := s.Admin("GET", pathOf(refusal), nil); after.Raw != before.Raw {
		t.Errorf("was %s\nis  %s", before.Raw, after.Raw)
	}
}

func TestEachKindOfDenialHasAWayOut(t *testing.T) {
	s := approving(t)
	token, debug := s.Assume(s.Attest(withKernel(1))).Text("token"), withKernel(1)
	debug.Debug = true
	u := s.User("u", "acme")
	denials := map[string]Answer{
		`accept this risk: add \"debug\"`: s.Assume(s.Attest(debug)), "get a new token": s.Evaluate("junk"), "bind a role": u.GetKey(Key),
		"must register it": s.Evaluate(token, Object{"resource": "arn:trustee::other:kbs/key/k"}), "attest again": s.Assume(s.AttestWith(Healthy, Object{"nonce": "x"})),
		"in a scope that contains": u.Do("POST /roles", Object{"account_id": "acme"}),
	}
	s.Patch("/accounts/acme", Object{"guardrails": Deny("request.context.zone != 'a'", "kbs:GetKey")})
	denials["guard it with has()"], denials["narrow or remove"] = s.Evaluate(token), s.Evaluate(token, Object{"context": Object{"zone": "b"}})
	s.Patch("/roles/reader", Object{"access_policy": `resource.name in ["a", "b"]`})
	denials[`if resource.name may be \"model\"`] = s.Evaluate(token)
	s.Patch("/reference-sets/images", Object{"releases": []Object{{"name": "v1", "revoked": true, "claims": Object{"measurement": digest(0x12)}}}})
	denials["it is revoked: move the guest"] = s.Evaluate(token)
	for way, denial := range denials {
		has(t, s.Admin("GET", pathOf(denial), nil), way, `!"note"`)
	}
}

func TestEachOwnerSeesOnlyItsOwnPolicy(t *testing.T) {
	s := Start(t).Tenant()
	const theirs = "arn:trustee::vault:kbs/key/k"
	s.Create("accounts", Object{"id": "vault"})
	s.Create("accounts", Object{"id": "third"})
	s.Patch("/roles/reader", Object{"access_policy": Object{"statements": []Object{{"sid": "AcmesSid", "effect": "Allow", "when": `resource.tags.tier != "acmes-value"`}}}})
	s.Create("resources", Object{"arn": theirs, "tags": Object{"tier": "vaults-tag"}, "accept_risks": []string{"simulated"}, "policy": Object{"statements": []Object{
		{"sid": "VaultsSid", "effect": "Deny", "when": `principal.name == "vaults-value"`},
		{"effect": "Allow", "accounts": []string{"acme"}, "when": `principal.project == "vaults-project"`},
	}}})
	acme, vault, third := s.User("a", "acme", "Auditor account/acme"), s.User("v", "vault", "Auditor "+theirs), s.User("t", "third", "AccountAdmin account/third")
	token, ask := s.Session(), Object{"resource": theirs}
	denial := s.Evaluate(token, ask).Denied("resource_denied")
	for _, answer := range []Answer{acme.Do("GET " + pathOf(denial)), s.Evaluate(token, ask, Object{"explain": true, "bearer": acme.Token()})} {
		has(t, answer, "env.measurement", "!AcmesSid", `ask an administrator of account \"vault\"`, "!vaults-", "!VaultsSid")
	}
	has(t, vault.Do("GET "+pathOf(denial)), "vaults-value", "VaultsSid", "!acmes-", "!AcmesSid", "!env.measurement")
	has(t, acme.Do("GET /audit"), theirs, "!VaultsSid", "!vaults-")
	has(t, acme.Do("GET /denials"), "resource_denied", "!VaultsSid", "!vaults-")
	has(t, vault.Do("GET "+pathOf(denial)+"/proof"), "checkpoint", digest(0x12), "!AcmesSid")

	third.Do("GET "+pathOf(denial)).Want(404, "no such record")
	third.Do("GET "+pathOf(denial)+"/proof").Want(404, "no such record")
	has(t, third.Do("GET /audit").Want(200), "!acme", "!vault")
	has(t, s.Evaluate(token, ask, Object{"explain": true, "bearer": third.Token()}).Denied(), "!explanation")
	s.Evaluate(token, ask, Object{"explain": true}).Want(401, "bearer token")
	s.Evaluate(token, ask, Object{"explain": true, "bearer": s.User("r", "acme", "ReadOnly account/acme").Token()}).Want(403, "iam:ExplainDecision")
}

// The steps are found by deciding again, over the objects of that time. A note says that this went otherwise.
func TestAnExplanationsVerdictIsTheDecision(t *testing.T) {
	s, random := approving(t), rand.New(rand.NewPCG(6, 1))
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	atom := func() string {
		return pick(`approved("images")`, "true", "true", Pin, "!env.debug", `request.context.zone == "a"`, `(request.context.n ?? 0) < 2`, `resource.tags.tier == "model"`,
			`principal.attributes.level > 1`, `timeBetween("12:00", "12:05")`, `"team" in principal.groups`, `has(env.owner)`, `resource.registered`, `request.source_ip == "127.0.0.1"`)
	}
	policy := func(effects ...string) Object {
		var statements []Object
		for range 1 + random.IntN(2) {
			statements = append(statements, Object{"effect": pick(effects...), "actions": []string{"kbs:*", "sts:AssumeRole"}, "when": atom() + pick(" && ", " || ", " || ") + atom()})
		}
		return Object{"statements": statements}
	}
	mostly := []string{"Allow", "Allow", "Allow", "Allow", "Allow", "Deny"}
	s.Create("principals", Object{"id": "team", "account_id": "acme", "principal_type": "group"})
	s.Create("roles", Object{"id": "bound", "account_id": "acme", "access_policy": "true"})
	s.Create("bindings", Object{"id": "b", "principal_id": "team", "role_id": "bound", "scope": "account/acme"})
	s.Create("resources", Object{"arn": Key, "accept_risks": []string{"simulated"}})
	u, token := s.User("u", "acme"), s.Assume(s.Attest(withKernel(1))).Text("token")
	changes := []func(){
		func() { s.Patch("/roles/reader", Object{"trust_policy": policy(mostly...)}) },
		func() { s.Patch("/roles/reader", Object{"trust_policy": Pin}) },
		func() { s.Patch("/roles/"+pick("reader", "bound"), Object{"access_policy": policy(mostly...)}) },
		func() {
			s.Patch("/resources/"+Key, Object{"policy": policy(mostly...), "tags": Object{"tier": pick("model", "x")}})
		},
		func() {
			s.Patch("/accounts/"+pick("acme", "system"), Object{"guardrails": []any{policy("Deny"), nil, nil, nil}[random.IntN(4)]})
		},
		func() {
			s.Patch("/principals/"+pick("u", "vm"), Object{"groups": []string{pick("team", "team", "x")}, "attributes": Object{"level": random.IntN(4)}})
		},
		func() { s.Patch("/bindings/b", Object{"when": atom(), "enabled": random.IntN(4) > 0}) },
		func() { s.Patch("/reference-sets/images", set(byte(1+random.IntN(2)))) },
	}
	var answers []Answer
	for range 150 {
		changes[random.IntN(len(changes))]()
		s.Clock.Advance(4 * time.Second)
		context := Object{"context": Object{pick("zone", "n"): []any{"a", 1, 5}[random.IntN(3)]}}
		assumed := s.Assume(s.Attest(withKernel(byte(1+random.IntN(2)))), context)
		if assumed.Status == 200 {
			token = assumed.Text("token")
		}
		answers = append(answers, assumed, s.Evaluate(token, context, Object{"resource": Key + pick("", "", "2")}), u.GetKey(Key))
	}
	seen := map[string]int{}
	for _, answer := range answers {
		e := decode[auditquery.Decision](s.Admin("GET", pathOf(answer), nil)).Explanation
		allowed, step := answer.Status == 200 && answer.Body["allowed"] != false, e.Decisive()
		if seen[step.Name+fmt.Sprint(" ", allowed)]++; e.Note != "" || e.Allowed != allowed || step.Passed != allowed || allowed != (e.WayOut == nil) {
			t.Fatalf("%s is explained as %+v", answer.Raw, e)
		}
	}
	for _, kind := range []string{"trust true", "trust false", "access true", "access false", "resource false", "guardrail false", "bindings false", "risks false"} {
		if seen[kind] == 0 {
			t.Errorf("no case of %s among %v", kind, seen)
		}
	}
}

func TestNoSecretInAContextIsRecorded(t *testing.T) {
	s := Start(t).Tenant()
	s.Patch("/roles/reader", Object{"access_policy": `request.context.password == "hunter2" + "hunter2"`})
	context := Object{"password": "hunter2hunter2", "nested": []any{Object{"x": s.RootKey}}, "jwt": s.AdminToken(), "zone": "eu-1"}
	answer := s.Evaluate(s.Session(Object{"context": context}), Object{"context": context}).Allowed()
	has(t, Answer{Raw: AuditText(s.Path())}, "eu-1", "!hunter2hunter2", "!vsk_", "!eyJ")
	has(t, s.Admin("GET", pathOf(answer), nil), `"allowed":true`, "cannot be retraced")
}
