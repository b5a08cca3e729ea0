package iam_test

import (
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

func TestABindingToAnotherAccountsPrincipalEndsWithItUntilItIsMadeAgain(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "host"})
	s.Create("roles", Object{"id": "keys", "account_id": "acme", "access_policy": "true"})
	admin := s.User("admin", "acme", "AccountAdmin account/acme")
	binding := Object{"id": "shared", "principal_id": "host/app", "role_id": "keys", "scope": "account/acme"}
	apply := func() Answer {
		return admin.Do("POST /apply", Object{"manifest": Object{"bindings": []Object{binding}}})
	}
	first := s.User("app", "host")
	apply().Want(200)
	first.GetKey(Key).Allowed()

	s.Admin("DELETE", "/api-keys/app-key", nil).Want(204)
	s.Admin("DELETE", "/principals/app", nil).Want(204)
	second := s.User("app", "host")
	plan := apply().Want(200)
	if !strings.Contains(plan.Raw, `"changes":[]`) {
		t.Errorf("the plan tells that the principal is a new one: %s", plan.Raw)
	}
	second.GetKey(Key).Denied("holds no role")

	admin.Do("DELETE /bindings/shared").Want(204)
	apply().Want(200)
	second.GetKey(Key).Allowed()
}
