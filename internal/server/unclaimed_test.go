package server_test

import (
	"regexp"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/bolt"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestAFreeIDInAPolicyOfTheFirstReleaseNamesNobody(t *testing.T) {
	s := twoTenants(t)
	partner := s.User("partner", "south")
	const trustPolicy = `principal.id in ["partner", "deployer"]`
	s.Create("roles", Object{"id": "deploy", "account_id": "north", "trust_policy": trustPolicy})
	s.Close()

	// The first release stored no links for a role.
	state := Must(bolt.Open(s.Path(server.DatabaseFile), s.Clock.Now))
	role := Must(state.Get(t.Context(), "object/role/deploy"))
	asReleased := regexp.MustCompile(`,"links":\{[^}]*\}`).ReplaceAll(role.Value, nil)
	if len(asReleased) == len(role.Value) {
		t.Fatalf("the stored role has no links to remove: %s", role.Value)
	}
	Must(state.Commit(t.Context(), store.Txn{Then: []store.Op{
		{Key: role.Key, Value: asReleased},
		{Key: "upgraded/unclaimed-ids", Delete: true},
	}}))
	NoError(t, state.Close())
	NoError(t, s.Restart())

	assume := func(u *User) Answer {
		return s.Call("POST", "/sts/assume-role", Object{"role_id": "deploy"}, u.Token())
	}
	assume(partner).Want(200)
	assume(s.User("deployer", "south")).Want(401, "trust_denied")
}
