package sts_test

import (
	"fmt"
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

func TestAGuardrailAgainstOneBoundRoleDeniesInEitherOrder(t *testing.T) {
	for _, bindings := range [][]string{
		{"foreign system", "plain system"},
		{"plain system", "foreign system"},
	} {
		s := withLab(Start(t).Tenant(), allowFor("acme"))
		s.Create("roles", Object{"id": "plain", "access_policy": "true"})
		s.Create("roles", Object{"id": "foreign", "account_id": "acme", "access_policy": "true"})
		app := s.User("app", "acme", bindings...)
		app.GetKey(labKey).Allowed()

		s.Patch("/accounts/lab", Object{"guardrails": Deny(`principal.role == "foreign"`, "kbs:*")})
		app.GetKey(labKey).Denied("guardrail_denied")
	}
}

func TestARevokedPrincipalCannotGuessTagsThroughABoundDeny(t *testing.T) {
	s := withLab(Start(t).Tenant(), allowFor("acme"))
	s.Create("roles", Object{"id": "probe", "account_id": "acme", "access_policy": "true"})
	token := s.User("app", "acme", "probe system").Token()
	auditor := s.User("auditor", "acme", "Auditor account/acme")
	s.Create("revocations", Object{"account_id": "lab", "claim": "principal", "value": "app"})

	var seen []string
	for _, guess := range []string{"gold", "silver"} {
		guessing := Deny(fmt.Sprintf("resource.tags.tier == %q", guess), "kbs:*")
		s.Patch("/roles/probe", Object{"access_policy": guessing})
		refusal := s.Evaluate(token, atLab, Object{"audience": "iam"}).Want(401, "revoked")
		id := fmt.Sprint(refusal.Body["decision_id"])
		explanation := auditor.Do("GET /decisions/" + id).Want(200).Body["explanation"]
		seen = append(seen, strings.ReplaceAll(fmt.Sprint(explanation), id, ""))
	}
	if seen[0] != seen[1] {
		t.Errorf("the explanation shows which guess is right:\n%s\n%s", seen[0], seen[1])
	}
}
