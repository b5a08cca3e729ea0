package iam_test

import (
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

func TestAGuestAssumesARoleByItsQualifiedName(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "other"})
	s.Patch("/roles/reader", Object{"name": "inference"})
	s.Patch("/principals/vm", Object{"name": "pool/a"})
	assume := func(role, principal string) Answer {
		return s.Assume(s.Attest(Healthy), Object{"role_id": role, "principal_id": principal})
	}

	for role, principal := range map[string]string{"acme/reader": "acme/vm", "acme/inference": "acme/pool/a"} {
		claims := Claims(assume(role, principal).Want(200).Text("token"))
		if claims["role"] != "reader" || claims["sub"] != "vm" {
			t.Errorf("%s and %s gave the token %v", role, principal, claims)
		}
	}
	for _, role := range []string{"inference", "other/reader", "other/inference", "/reader", "acme/"} {
		assume(role, "vm").Want(404, "no role")
	}

	s.Create("roles", Object{"id": "twin", "name": "inference", "account_id": "acme"})
	assume("acme/inference", "vm").Want(404, "no role", "ambiguous")
	s.Patch("/roles/twin", Object{"name": "reader"})
	assume("acme/inference", "vm").Want(200)
	assume("acme/reader", "vm").Want(200) // the id comes before the twin's name
	s.Patch("/roles/twin", Object{"name": "inference"})
	s.Admin("DELETE", "/roles/twin", nil).Want(204)
	assume("acme/inference", "vm").Want(200)
}
