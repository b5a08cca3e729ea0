package iam_test

import (
	"testing"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

func TestADenyIsNotGivenToSomeoneStronger(t *testing.T) {
	s := Start(t).Tenant()
	owner := s.User("owner", "acme", "AccountAdmin account/acme")
	owner.Do("POST /roles", Object{"id": "no", "account_id": "acme", "access_policy": Deny("true", "iam:*")}).Want(201)
	owner.Do("POST /bindings", Object{"principal_id": "root", "role_id": "no", "scope": "account/acme"}).
		Want(403, "holds more than you")
	owner.Do("POST /bindings", Object{"principal_id": "vm", "role_id": "no", "scope": "account/acme"}).Want(201)
	s.Admin("POST", "/bindings", Object{"principal_id": "root", "role_id": "no", "scope": "system"}).
		Want(409, "only administrator")

	owner.Do("POST /roles", Object{"id": "later", "account_id": "acme", "access_policy": "true"}).Want(201)
	owner.Do("POST /bindings", Object{"principal_id": "root", "role_id": "later", "scope": "account/acme"}).Want(201)
	owner.Do("PATCH /roles/later", Object{"access_policy": Deny("true", "*")}).Want(403, "holds more than you")
}

func TestARoleThatCanBeAssumedCountsAsHeld(t *testing.T) {
	s := Start(t).Tenant()
	lead := s.User("lead", "acme", "ProjectAdmin account/acme/project/web")
	s.Create("roles", Object{
		"id":            "deploy",
		"account_id":    "acme",
		"access_policy": Allow("iam:*"),
		"trust_policy":  `principal.id == "deployer" || "ops" in principal.groups`,
	})
	s.Create("principals", Object{"id": "deployer", "account_id": "acme", "project": "web"})
	lead.Do("POST /api-keys", Object{"principal_id": "deployer"}).Want(403, "could assume a role")
	lead.Do("POST /api-keys", Object{"principal_id": "deployer", "scopes": []string{"kbs:GetKey"}}).Want(201)
	lead.Do("POST /principals", Object{"account_id": "acme", "project": "web", "groups": []string{"ops"}}).
		Want(403, "could assume a role")
	lead.Do("POST /principals", Object{"account_id": "acme", "project": "web"}).Want(201)
}

func TestTheLastAdministratorIsNotLockedOutIndirectly(t *testing.T) {
	s := Start(t).Tenant()
	s.Patch("/principals/root", Object{
		"identities": []Object{{"issuer": "https://no-such-provider.example", "subject": "x"}},
	})
	s.Admin("DELETE", "/api-keys/key-root", nil).Want(409, "only administrator")
	owner := s.User("owner", "acme", "AccountAdmin account/acme")
	op := s.User("op", "acme", "SystemAdmin system")
	op.Do("DELETE /bindings/bind-root").Want(204)
	owner.Do("PATCH /accounts/acme", Object{"guardrails": Deny(`principal.id == "op"`, "iam:*")}).
		Want(409, "only administrator")
	owner.Do("PATCH /api-keys/op-key", Object{"scopes": []string{"x:Nothing"}}).Want(403, "holds more than you")
	soon := Object{"effect": "Deny", "not_before": s.Clock.Now().Add(time.Minute), "expires_at": "2099-01-01T00:00:00Z"}
	owner.Do("PATCH /accounts/acme", Object{"guardrails": Object{"statements": []Object{soon}}}).
		Want(400, "lock you out")
}

func TestAnEditWidensNothingAsASideEffect(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("api-keys", Object{"id": "k", "principal_id": "vm", "scopes": []string{"kbs:GetKey"}})
	scopes := s.Admin("PUT", "/api-keys/k", Object{"name": "n"}).Want(200).Body["scopes"].([]any)
	if scopes[0] != "kbs:GetKey" {
		t.Errorf("leaving the scopes out changed them to %v", scopes)
	}
	s.Create("resources", Object{"arn": Key, "project": "db"})
	s.Create("roles", Object{"id": "editor", "access_policy": Allow("iam:*Resource")})
	s.User("u", "acme", "editor account/acme").Do("PATCH /resources/"+Key, Object{"project": "web"}).
		Want(403, "policy or project")
}
