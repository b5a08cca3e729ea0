package auditquery_test

import (
	"fmt"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestADenialIsExplainedByThePolicyOfItsTime(t *testing.T) {
	s := startWithImageSet(t)
	refusal := s.Assume(s.Attest(withKernel(2))).Want(401, "trust_denied")
	wantNoText(t, refusal, "images", digest(1))
	before := s.Admin("GET", pathOf(refusal), nil)
	wantText(t, before,
		`"release":"v1"`,
		fmt.Sprintf(`"differences":[{"claim":"tdx.rtmr1","wanted":[%q],"seen":%q}]`, digest(1), digest(2)),
		`"holds":true,"unneeded":true,"operator":"==","wanted":"TDX"`,
		"add this release",
		`"decisive":true`,
	)

	s.Patch("/reference-sets/images", imageSet(2))
	s.Admin("DELETE", "/roles/reader", nil).Want(204)
	s.Admin("DELETE", "/reference-sets/images", nil).Want(204)
	s.Create("roles", Object{"id": "reader", "account_id": "acme", "trust_policy": "true"})
	NoError(t, s.Restart())
	if after := s.Admin("GET", pathOf(refusal), nil); after.Raw != before.Raw {
		t.Errorf("the explanation changed with the policy:\nwas %s\nis  %s", before.Raw, after.Raw)
	}
}

func TestEachKindOfDenialSaysHowToFixIt(t *testing.T) {
	s := startWithImageSet(t)
	token := s.Assume(s.Attest(withKernel(1))).Text("token")
	debug := withKernel(1)
	debug.Debug = true
	u := s.User("u", "acme")

	// Each denial is under the advice that its explanation must give.
	denials := map[string]Answer{
		`accept this risk: add \"debug\"`: s.Assume(s.Attest(debug)),
		"get a new token":                 s.Evaluate("junk"),
		"bind a role":                     u.GetKey(Key),
		"must register it":                s.Evaluate(token, Object{"resource": "arn:trustee::other:kbs/key/k"}),
		"attest again":                    s.Assume(s.AttestWith(Healthy, Object{"nonce": "x"})),
		"in a scope that contains":        u.Do("POST /roles", Object{"account_id": "acme"}),
	}
	s.Patch("/accounts/acme", Object{"guardrails": Deny("request.context.zone != 'a'", "kbs:GetKey")})
	denials["guard it with has()"] = s.Evaluate(token)
	denials["narrow or remove"] = s.Evaluate(token, Object{"context": Object{"zone": "b"}})
	s.Patch("/roles/reader", Object{"access_policy": `resource.name in ["a", "b"]`})
	denials[`if resource.name may be \"model\"`] = s.Evaluate(token)
	revoked := Object{"name": "v1", "revoked": true, "claims": Object{"measurement": digest(0x12)}}
	s.Patch("/reference-sets/images", Object{"releases": []Object{revoked}})
	denials["it is revoked: move the guest"] = s.Evaluate(token)

	for advice, denial := range denials {
		explanation := s.Admin("GET", pathOf(denial), nil)
		wantText(t, explanation, advice)
		wantNoText(t, explanation, `"note"`)
	}
}

func TestEachOwnerSeesOnlyItsOwnPolicy(t *testing.T) {
	s := Start(t).Tenant()
	const theirs = "arn:trustee::vault:kbs/key/k"
	s.Create("accounts", Object{"id": "vault"})
	s.Create("accounts", Object{"id": "third"})
	s.Patch("/roles/reader", Object{
		"access_policy": policy(statement("AcmesSid", "Allow", `resource.tags.tier != "acmes-value"`)),
	})
	s.Create("resources", Object{
		"arn":          theirs,
		"tags":         Object{"tier": "vaults-tag"},
		"accept_risks": []string{"simulated"},
		"policy": policy(
			statement("VaultsSid", "Deny", `principal.name == "vaults-value"`),
			Object{"effect": "Allow", "accounts": []string{"acme"}, "when": `principal.project == "vaults-project"`},
		),
	})
	acme := s.User("a", "acme", "Auditor account/acme")
	vault := s.User("v", "vault", "Auditor "+theirs)
	third := s.User("t", "third", "AccountAdmin account/third")
	token := s.Session()
	ask := Object{"resource": theirs}
	denial := s.Evaluate(token, ask).Denied("resource_denied")

	for _, answer := range []Answer{
		acme.Do("GET " + pathOf(denial)),
		s.Evaluate(token, ask, Object{"explain": true, "bearer": acme.Token()}),
	} {
		wantText(t, answer, "env.measurement", `ask an administrator of account \"vault\"`)
		wantNoText(t, answer, "AcmesSid", "vaults-", "VaultsSid")
	}
	explanation := vault.Do("GET " + pathOf(denial))
	wantText(t, explanation, "vaults-value", "VaultsSid")
	wantNoText(t, explanation, "acmes-", "AcmesSid", "env.measurement")
	records := acme.Do("GET /audit")
	wantText(t, records, theirs)
	wantNoText(t, records, "VaultsSid", "vaults-")
	denials := acme.Do("GET /denials")
	wantText(t, denials, "resource_denied")
	wantNoText(t, denials, "VaultsSid", "vaults-")
	proof := vault.Do("GET " + pathOf(denial) + "/proof")
	wantText(t, proof, "checkpoint", digest(0x12))
	wantNoText(t, proof, "AcmesSid")

	third.Do("GET "+pathOf(denial)).Want(404, "no such record")
	third.Do("GET "+pathOf(denial)+"/proof").Want(404, "no such record")
	wantNoText(t, third.Do("GET /audit").Want(200), "acme", "vault")
	wantNoText(t, s.Evaluate(token, ask, Object{"explain": true, "bearer": third.Token()}).Denied(), "explanation")
	s.Evaluate(token, ask, Object{"explain": true}).Want(401, "bearer token")
	readOnly := s.User("r", "acme", "ReadOnly account/acme")
	s.Evaluate(token, ask, Object{"explain": true, "bearer": readOnly.Token()}).Want(403, "iam:ExplainDecision")
}

func TestNoSecretInAContextIsRecorded(t *testing.T) {
	s := Start(t).Tenant()
	s.Patch("/roles/reader", Object{"access_policy": `request.context.password == "hunter2" + "hunter2"`})
	context := Object{
		"password": "hunter2hunter2",
		"nested":   []any{Object{"x": s.RootKey}},
		"jwt":      s.AdminToken(),
		"zone":     "eu-1",
	}
	answer := s.Evaluate(s.Session(Object{"context": context}), Object{"context": context}).Allowed()
	logged := Answer{Raw: AuditText(s.Path())}
	wantText(t, logged, "eu-1")
	wantNoText(t, logged, "hunter2hunter2", "vsk_", "eyJ")
	wantText(t, s.Admin("GET", pathOf(answer), nil), `"allowed":true`, "cannot be retraced")
}
