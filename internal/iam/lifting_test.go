package iam_test

import (
	"testing"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

func TestATemporaryAdministratorLiftsNoLastingDeny(t *testing.T) {
	s := Start(t).Tenant()
	owner := s.User("owner", "acme", "AccountAdmin account/acme")
	temp := s.User("temp", "acme", "AccountAdmin account/acme")
	s.Patch("/bindings/temp-AccountAdmin", Object{"expires_at": s.Clock.Now().Add(time.Hour)})
	s.Create("roles", Object{"id": "no-keys", "account_id": "acme", "access_policy": Deny("true", "kbs:*")})
	for _, group := range []string{"fenced", "staff"} {
		s.Create("principals", Object{"id": group, "account_id": "acme", "principal_type": "group"})
	}
	s.Patch("/principals/vm", Object{"groups": []string{"fenced", "staff"}})
	s.Create("bindings", Object{"id": "fence", "principal_id": "fenced", "role_id": "no-keys", "scope": "account/acme"})

	temp.Do("DELETE /bindings/fence").Want(403, "for as long")
	temp.Do("PATCH /bindings/fence", Object{"expires_at": s.Clock.Now().Add(time.Minute)}).Want(403, "for as long")
	temp.Do("PATCH /principals/vm", Object{"groups": []string{"staff"}}).Want(403, "lifts a Deny")

	// What only takes rights away stays open to it, and so does a Deny that ends before its own rights do.
	temp.Do("PATCH /principals/vm", Object{"groups": []string{"fenced"}}).Want(200)
	owner.Do("PATCH /bindings/fence", Object{"expires_at": s.Clock.Now().Add(time.Minute)}).Want(200)
	temp.Do("PATCH /principals/vm", Object{"groups": []string{}}).Want(200)
	temp.Do("DELETE /bindings/fence").Want(204)
}

func TestATemporaryAdministratorGetsNoKeyOfALastingOne(t *testing.T) {
	s := Start(t).Tenant()
	s.User("lead", "acme", "ProjectAdmin account/acme/project/db")
	s.User("viewer", "acme", "ReadOnly account/acme")
	temp := s.User("temp", "acme", "AccountAdmin account/acme")
	s.Patch("/bindings/temp-AccountAdmin", Object{"expires_at": s.Clock.Now().Add(time.Hour)})
	shortKey := func(principal, scope string) Answer {
		key := Object{
			"principal_id": principal,
			"scopes":       []string{scope},
			"expires_at":   s.Clock.Now().Add(time.Minute),
		}
		return temp.Do("POST /api-keys", key)
	}

	shortKey("lead", "iam").Want(403, "holds more than you")
	shortKey("lead", "iam:CreateApiKey").Want(403, "holds more than you")
	shortKey("lead", "iam:GetResource").Want(201)
	shortKey("viewer", "iam").Want(201)
	shortKey("temp", "iam").Want(201)
	temp.Do("PATCH /api-keys/lead-key", Object{"enabled": false}).Want(200)
}
