package sts_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestAClosedResourceLooksLikeOneThatIsNotRegistered(t *testing.T) {
	s := withLab(Start(t).Tenant(), "true")
	s.Patch("/roles/reader", Object{"access_policy": `resource.tags.tier == "gold"`})
	token := s.Session()
	auditor := s.User("auditor", "acme", "Auditor account/acme")
	explainedDenial := func() string {
		explain := Object{"explain": true, "bearer": auditor.Token()}
		answer := s.Evaluate(token, atLab, explain).Denied("cross_account_denied")
		return strings.ReplaceAll(answer.Raw, answer.Text("decision_id"), "")
	}

	withPolicy := explainedDenial()
	if !strings.Contains(withPolicy, `\"accounts\": [\"acme\"]`) {
		t.Errorf("the denial does not show the line that the owner must add: %s", withPolicy)
	}
	if strings.Contains(withPolicy, "resource.tags") {
		t.Errorf("the access policy ran on another account's tags: %s", withPolicy)
	}

	s.Patch("/resources/"+labKey, Object{"policy": Deny("true", "*"), "accept_risks": []string{}})
	withDeny := explainedDenial()
	s.Admin("DELETE", "/resources/"+labKey, nil).Want(204)
	unregistered := explainedDenial()
	if withPolicy != unregistered || withDeny != unregistered {
		t.Errorf("the denials reveal the resource's state:\n%s\n%s\n%s", withPolicy, withDeny, unregistered)
	}
}

func TestABlockedAccountCannotGuessTags(t *testing.T) {
	Slow(t)
	guardrails := Object{"guardrails": Deny(`principal.account == "acme"`, "kbs:*")}
	revocation := Object{"account_id": "lab", "claim": "measurement", "value": healthyMeasurement}
	for _, test := range []struct {
		name     string
		block    func(*Server)
		wantCode string
	}{
		{
			name:     "by the owner's guardrail",
			block:    func(s *Server) { s.Patch("/accounts/lab", guardrails) },
			wantCode: "guardrail_denied",
		},
		{
			name:     "by the system's guardrail",
			block:    func(s *Server) { s.Patch("/accounts/system", guardrails) },
			wantCode: "guardrail_denied",
		},
		{
			name:     "by the owner's revocation",
			block:    func(s *Server) { s.Create("revocations", revocation) },
			wantCode: "revoked",
		},
	} {
		t.Run(test.name, func(t *testing.T) {
			s := withLab(Start(t).Tenant(), allowFor("acme"))
			token := s.Session()
			s.Evaluate(token, atLab).Allowed()
			test.block(s)
			for _, guess := range []string{"gold", "silver"} {
				s.Patch("/roles/reader", Object{"access_policy": fmt.Sprintf("resource.tags.tier == %q", guess)})
				if got := s.Evaluate(token, atLab).Body["code"]; got != test.wantCode {
					t.Errorf("the guess %q gets %q; every guess must get %q", guess, got, test.wantCode)
				}
			}
		})
	}
}

func TestNamingAPrincipalDoesNotRevealItsState(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "other"})
	for _, account := range []string{"acme", "other"} {
		id := "person-of-" + account
		s.Create("principals", Object{"id": id, "account_id": account, "principal_type": "human"})
		refusal := func() any {
			answer := s.Assume(s.Attest(Healthy), Object{"principal_id": id})
			return answer.Want(401, "its own bearer token").Body["error"]
		}
		enabled := refusal()
		s.Patch("/principals/"+id, Object{"enabled": false})
		if disabled := refusal(); disabled != enabled {
			t.Errorf("an anonymous caller can tell that %s is disabled: %q, then %q", id, enabled, disabled)
		}
	}
}

func TestAskingAboutAnotherAccountsPrincipalRevealsNothingOfIt(t *testing.T) {
	Slow(t)
	s := withLab(Start(t).Tenant(), nil)
	s.Create("roles", Object{"id": "probe", "account_id": "lab", "access_policy": `principal.type == "runtime"`})
	binding := Object{"principal_id": "vm", "role_id": "probe", "scope": "account/lab"}
	s.Admin("POST", "/bindings", binding).Want(201, `belongs to account "acme"`)
	question := Object{"principal_id": "vm", "action": "kbs:GetKey", "resource": labKey}
	owner := s.User("owner", "lab", "AccountAdmin account/lab")

	// The principal's type is hidden from lab's administrator, and not from root.
	owner.Do("POST /authz/evaluate", question).Denied("access_denied")
	s.Admin("POST", "/authz/evaluate", question).Allowed()

	// Its account is not hidden.
	s.Patch("/roles/probe", Object{"access_policy": `principal.account == "acme"`})
	owner.Do("POST /authz/evaluate", question).Allowed()

	// A Deny that reads a hidden field applies, whatever the field's value.
	s.Patch("/accounts/lab", Object{"guardrails": Deny(`principal.type == "human"`, "kbs:*")})
	owner.Do("POST /authz/evaluate", question).Denied("guardrail_denied")
}

// explainedTo returns the explanation of a decision as a user gets it.
func explainedTo(reader *User, decision Answer) string {
	id := decision.Text("decision_id")
	explanation := reader.Do("GET /decisions/" + id).Want(200).Body["explanation"]
	return strings.ReplaceAll(string(Must(json.Marshal(explanation))), id, "")
}

// probingPolicy returns a policy that allows acme, with a second statement that never applies.
// A full trace of that statement would depend on the field's value.
func probingPolicy(field string) Object {
	probe := fmt.Sprintf(`(int(%[1]s) == 1 || %[1]s startsWith "7" || true) && false`, field)
	return policy(
		Object{"effect": "Allow", "accounts": []string{"acme"}},
		Object{"effect": "Allow", "accounts": []string{"acme"}, "when": probe},
	)
}

func TestAnExplanationDoesNotDependOnAnotherAccountsValues(t *testing.T) {
	s := withLab(Start(t).Tenant(), probingPolicy("principal.attributes.code"))
	s.Patch("/roles/reader", Object{"access_policy": probingPolicy("resource.tags.tier")})
	s.Create("roles", Object{"id": "labs", "account_id": "lab", "access_policy": "true"})
	app := s.User("app", "acme", "labs account/lab")
	s.Create("bindings", Object{
		"principal_id": "app",
		"role_id":      "labs",
		"scope":        "account/lab",
		"when":         `principal.attributes.code == "7"`,
	})
	labAuditor := s.User("l", "lab", "Auditor account/lab")
	acmeAuditor := s.User("a", "acme", "Auditor account/acme")

	explanationsWith := func(value string) (toLab, toAcme string) {
		s.Patch("/principals/vm", Object{"attributes": Object{"code": value}})
		s.Patch("/principals/app", Object{"attributes": Object{"code": value}})
		s.Patch("/resources/"+labKey, Object{"tags": Object{"tier": value}})
		byRole := s.Evaluate(s.Session(), atLab).Allowed()
		byBinding := app.GetKey(labKey).Allowed()
		toLab = explainedTo(labAuditor, byRole) + explainedTo(labAuditor, byBinding)
		return toLab, explainedTo(acmeAuditor, byRole)
	}
	labFirst, acmeFirst := explanationsWith("7")
	labSecond, acmeSecond := explanationsWith("secret")
	if labFirst != labSecond || !strings.Contains(labFirst, "principal.attributes is another account's") {
		t.Errorf("the principal's attributes are not hidden from the resource's owner:\n%s\n%s", labFirst, labSecond)
	}
	if acmeFirst != acmeSecond || !strings.Contains(acmeFirst, "resource.tags is another account's") {
		t.Errorf("the resource's tags are not hidden from the role's owner:\n%s\n%s", acmeFirst, acmeSecond)
	}
}
