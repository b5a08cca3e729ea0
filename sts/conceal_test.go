package sts_test

import (
	"encoding/json"
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// explainedTo returns the explanation of a decision as a user gets it.
func explainedTo(reader *User, decision Answer) string {
	explanation := reader.Do("GET /decisions/" + decision.Text("decision_id")).Want(200).Body["explanation"]
	return strings.ReplaceAll(string(Must(json.Marshal(explanation))), decision.Text("decision_id"), "")
}

func TestAnExplanationDoesNotDependOnAnotherAccountsValues(t *testing.T) {
	const probe = `(int(VALUE) == 1 || VALUE startsWith "7" || true) && false`
	probing := func(value string) Object {
		return Object{"statements": []Object{
			{"effect": "Allow", "accounts": []string{"acme"}},
			{"effect": "Allow", "accounts": []string{"acme"}, "when": strings.ReplaceAll(probe, "VALUE", value)},
		}}
	}
	s := withLab(Start(t).Tenant(), probing("principal.attributes.code"))
	s.Patch("/roles/reader", Object{"access_policy": probing("resource.tags.tier")})
	s.Create("roles", Object{"id": "labs", "account_id": "lab", "access_policy": "true"})
	app := s.User("app", "acme", "labs account/lab")
	s.Create("bindings", Object{"principal_id": "app", "role_id": "labs", "scope": "account/lab", "when": `principal.attributes.code == "7"`})
	lab, acme := s.User("l", "lab", "Auditor account/lab"), s.User("a", "acme", "Auditor account/acme")

	seen := func(value string) (byLab, byAcme string) {
		s.Patch("/principals/vm", Object{"attributes": Object{"code": value}})
		s.Patch("/principals/app", Object{"attributes": Object{"code": value}})
		s.Patch("/resources/"+labKey, Object{"tags": Object{"tier": value}})
		decision := s.Evaluate(s.Session(), atLab).Allowed()
		return explainedTo(lab, decision) + explainedTo(lab, app.GetKey(labKey).Allowed()), explainedTo(acme, decision)
	}
	labFirst, acmeFirst := seen("7")
	labSecond, acmeSecond := seen("secret")
	if labFirst != labSecond || !strings.Contains(labFirst, "principal.attributes is another account's") {
		t.Errorf("the resource's owner sees:\n%s\n%s", labFirst, labSecond)
	}
	if acmeFirst != acmeSecond || !strings.Contains(acmeFirst, "resource.tags is another account's") {
		t.Errorf("the role's owner sees:\n%s\n%s", acmeFirst, acmeSecond)
	}
}
