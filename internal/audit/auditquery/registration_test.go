package auditquery_test

import (
	"fmt"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

const readsRegistration = "a policy reads what another account has registered about its resource, which you may not see"

// visitor returns the role of crossingRequests with another access policy.
func visitor(access any) Object {
	return Object{
		"id": "visitor", "account_id": "other", "accept_risks": []string{"simulated"},
		"trust_policy": `principal.account == "other"`, "access_policy": access,
	}
}

func trial(u *User, decision, list string, object Object) Answer {
	return u.Do("POST /trial", Object{"decision_id": decision, "manifest": manifestOf(list, object)})
}

// amongManyPatterns returns a Deny that has more pairs of an action and a resource than a policy's reach lists.
func amongManyPatterns(pattern string) Object {
	resources := []string{pattern}
	for i := range 300 {
		resources = append(resources, fmt.Sprint("padding-", i))
	}
	return Object{"effect": "Deny", "actions": []string{"kbs:*"}, "resources": resources}
}

func TestADraftIsNoWayToGuessAnotherTenantsRegistration(t *testing.T) {
	Slow(t)
	s := startTenants(t)
	released := crossingRequests(s)
	isRegistered := Object{"operator": "stringLike", "key": "resource.arn", "values": []string{"*"}}
	for _, guess := range []Object{
		statement("Right", "Deny", `resource.tags.customer startsWith "acmes"`),
		statement("Wrong", "Deny", `resource.tags.customer startsWith "wrong"`),
		statement("Alias", "Deny", `let r = resource; r["attributes"].bucket == "x"`),
		statement("Project", "Deny", `resource.project == "x"`),
		statement("Creator", "Deny", `resource.created_by == "root"`),
		statement("Registered", "Deny", `resource.registered`),
		{"effect": "Deny", "conditions": []Object{isRegistered}},
		amongManyPatterns("*${resource.tags.customer}*"),
	} {
		guess["actions"] = []string{"kbs:*"}
		for list, draft := range map[string]Object{
			"roles":    visitor(policy(statement("All", "Allow", "true"), guess)),
			"accounts": {"id": "other", "guardrails": policy(guess)},
		} {
			wantReplay(t, s.other, list, draft, readsRegistration)
			trial(s.other, released, list, draft).Want(400, readsRegistration)
		}
	}

	byName := visitor(`resource.name == "another"`)
	wantReplay(t, s.other, "roles", byName, "locks out bob: access_denied")
	wantText(t, trial(s.other, released, "roles", byName).Want(200), `"code":"access_denied"`)

	// The operator may see the tags.
	manifest := Object{"roles": []Object{visitor(`resource.tags.customer startsWith "acmes"`)}}
	byOperator := s.Admin("POST", "/trial", Object{"decision_id": released, "manifest": manifest})
	wantText(t, byOperator.Want(200), `{"allowed":true`)
}

func TestTheGapDoesNotTellWhetherAResourceIsRegistered(t *testing.T) {
	s := startTenants(t)
	released := crossingRequests(s)
	draft := visitor("resource.registered")
	answers := func() string {
		tried := trial(s.other, released, "roles", draft).Want(400, readsRegistration)
		replay := s.other.Do("POST /replay", Object{"manifest": Object{"roles": []Object{draft}}}).Want(200)
		return fmt.Sprint(tried.Body["error"], replay.Body["not_replayed"], replay.Body["flips"])
	}
	registered := answers()
	s.Admin("DELETE", "/resources/"+sharedKey, nil).Want(204)
	unregistered := answers()
	if registered != unregistered {
		t.Errorf("registered: %s\nunregistered: %s", registered, unregistered)
	}
}

func TestAnotherAccountsDraftOfTheOwnersBindingIsNoWayToGuess(t *testing.T) {
	s := startTenants(t)
	s.Create("resources", Object{"arn": Key, "tags": Object{"customer": "initech"}})
	s.Create("roles", Object{"id": "keys", "account_id": "acme", "access_policy": Allow("kbs:GetKey")})
	editsBindings := Allow("iam:*Binding", "iam:GetRole")
	s.Create("roles", Object{"id": "binder", "account_id": "acme", "access_policy": editsBindings})
	guest := s.User("guest", "other", "Auditor account/other", "binder account/acme", "keys account/acme")
	released := guest.GetKey(Key).Allowed().Text("decision_id")
	draft := Object{
		"id": "guest-keys", "principal_id": "guest", "role_id": "keys", "scope": "account/acme",
		"when": `resource.tags.customer == "initech"`,
	}
	wantReplay(t, guest, "bindings", draft, readsRegistration)
	trial(guest, released, "bindings", draft).Want(400, readsRegistration)
}
