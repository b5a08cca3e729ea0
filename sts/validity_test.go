package sts_test

import (
	"fmt"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// sharedApp returns a member of acme's group "team" that is bound to a role at acme, and to others at lab.
func sharedApp(t *testing.T) (*Server, *User) {
	t.Helper()
	s := withLab(Start(t).Tenant(), nil)
	s.Create("principals", Object{"id": "team", "account_id": "acme", "principal_type": "group"})
	s.Create("roles", Object{"id": "keys", "account_id": "acme", "access_policy": "true"})
	s.Create("roles", Object{"id": "labs", "account_id": "lab", "access_policy": "true"})
	app := s.User("app", "acme", "keys account/acme", "labs account/lab", "ReadOnly account/lab")
	s.Patch("/principals/app", Object{"groups": []string{"team"}})
	s.Patch("/roles/reader", Object{"trust_policy": "principal.authenticated"})
	s.Patch("/resources/"+labKey, Object{"policy": allowFor("acme")})
	return s, app
}

// A revocationTarget is what a revocation names, and in which account. An empty account is the system.
type revocationTarget struct {
	account string
	claim   string
	value   string // for the claim "jti", the ID of the token under test is used
}

func (r revocationTarget) revoke(s *Server, token string) {
	if r.claim == "jti" {
		r.value = tokenID(token)
	}
	s.Create("revocations", Object{"account_id": r.account, "claim": r.claim, "value": r.value})
}

func renew(s *Server, token string) string {
	return s.Call("POST", "/auth/renew", nil, token).Text("access_token")
}

func TestARevocationByTheSystemOrTheOwnAccountAppliesEverywhere(t *testing.T) {
	Slow(t)
	s, app := sharedApp(t)
	for _, account := range []string{"", "acme"} {
		for _, target := range []revocationTarget{
			{account: account, claim: "jti"},
			{account: account, claim: "principal", value: "app"},
			{account: account, claim: "principal", value: "team"},
			{account: account, claim: "role", value: "keys"},
		} {
			t.Logf("revoking %+v", target)
			token := app.Token()
			s.Evaluate(token, forIAM, atLab).Allowed()
			target.revoke(s, token)

			s.Evaluate(token, forIAM, atLab).Want(401, "revoked")
			s.Call("GET", "/auth/me", nil, token).Want(401, "revoked")
			s.Call("POST", "/auth/renew", nil, token).Want(401, "revoked")
			s.Assume("", Object{"principal_id": "app", "bearer": token}).Want(401, "revoked")
		}
	}
}

func TestAnotherAccountsRevocationSurvivesAnExchangeWithoutBlockingIt(t *testing.T) {
	s, app := sharedApp(t)
	for _, target := range []revocationTarget{
		{account: "lab", claim: "jti"},
		{account: "lab", claim: "principal", value: "app"},
		{account: "lab", claim: "principal", value: "team"},
		{account: "lab", claim: "role", value: "labs"},
		// Lab made the bindings of these roles, which must not give it a way to revoke the token at acme.
		{claim: "role", value: "labs"},
		{claim: "role", value: "ReadOnly"},
	} {
		t.Logf("revoking %+v", target)
		token := app.Token()
		s.Evaluate(token, forIAM, atLab).Allowed()
		target.revoke(s, token)

		s.Evaluate(token, forIAM).Allowed()
		s.Evaluate(token, forIAM, atLab).Want(401, "revoked")
		assumed := s.Assume("", forIAM, Object{"principal_id": "app", "bearer": token}).Text("token")
		renewedTwice := renew(s, renew(s, token))
		for _, exchanged := range []string{assumed, renewedTwice} {
			s.Evaluate(exchanged, forIAM).Allowed()
			s.Evaluate(exchanged, forIAM, atLab).Want(401, "revoked", "sign in again")
		}
	}
}

func TestARevokedTokenIsNotExchangedForTheRevokersRole(t *testing.T) {
	Slow(t)
	s, app := sharedApp(t)
	s.Create("roles", Object{"id": "guest", "account_id": "lab", "trust_policy": allowFor("acme")})
	assume := func(token string) Answer {
		return s.Assume("", Object{"principal_id": "app", "role_id": "guest", "bearer": token})
	}
	token := app.Token()
	assume(token).Want(200)
	s.Create("revocations", Object{"account_id": "lab", "claim": "principal", "value": "app"})
	assume(token).Want(401, "revoked")
	assume(renew(s, token)).Want(401, "revoked")
	assume(app.Token()).Want(200)
}

func TestManyAccountsCannotMakeATokenTooLargeToRenew(t *testing.T) {
	Slow(t)
	const maxListedAccounts = 16
	s, app := sharedApp(t)
	token := app.Token()
	for i := range maxListedAccounts + 1 {
		account := fmt.Sprint("tenant-", i)
		s.Create("accounts", Object{"id": account})
		s.Create("revocations", Object{"account_id": account, "claim": "principal", "value": "app"})
	}
	renewed := renew(s, token)
	if got := fmt.Sprint(Claims(renewed)["revoked_in"]); got != "[*]" {
		t.Errorf("revoked_in is %s, want a wildcard instead of the list of accounts", got)
	}
	s.Evaluate(renewed, forIAM).Allowed()
	s.Evaluate(renewed, forIAM, atLab).Want(401, "revoked")
}

// The name in app's groups is the ID of a principal that is no group, and that belongs to another account.
func TestAGroupNameThatIsNoMembershipIsNotRevoked(t *testing.T) {
	Slow(t)
	s, app := sharedApp(t)
	s.User("ops", "lab")
	s.Patch("/principals/app", Object{"groups": []string{"ops"}})
	token := app.Token()
	s.Create("revocations", Object{"claim": "principal", "value": "ops"})
	s.Evaluate(token, forIAM).Allowed()
}

func TestARoleTokenIsValidOnlyWhileItsAPIKeyIs(t *testing.T) {
	s, _ := sharedApp(t)
	rotate := func(s *Server) {
		s.Admin("POST", "/api-keys/c-key/rotate", Object{"overlap_seconds": 0}).Want(200)
	}
	narrowScopes := patching("/api-keys/d-key", Object{"scopes": []string{"kbs:GetKey"}})
	for _, test := range []struct {
		user          string
		invalidateKey func(*Server)
		wantText      string
	}{
		{user: "a", invalidateKey: deleting("/api-keys/a-key"), wantText: "deleted"},
		{user: "b", invalidateKey: patching("/api-keys/b-key", Object{"enabled": false}), wantText: "disabled"},
		{user: "c", invalidateKey: rotate, wantText: "rotated"},
		{user: "d", invalidateKey: narrowScopes, wantText: "scope"},
	} {
		user := s.User(test.user, "acme")
		token := s.Assume("", Object{"principal_id": user.ID, "bearer": user.Token()}).Text("token")
		s.Evaluate(token).Allowed()
		test.invalidateKey(s)
		s.Evaluate(token).Want(401, "invalid_token", test.wantText)
	}
}

func TestAPreviewCountsTheSessionsOfGroupsAndBoundRoles(t *testing.T) {
	Slow(t)
	s, app := sharedApp(t)
	s.Evaluate(app.Token(), forIAM, atLab).Allowed()
	for _, revocation := range []Object{
		{"account_id": "acme", "claim": "principal", "value": "app"},
		{"account_id": "acme", "claim": "principal", "value": "team"},
		{"account_id": "acme", "claim": "role", "value": "keys"},
	} {
		preview := s.Admin("POST", "/revocations/preview", revocation).Want(200)
		if preview.Body["live"] != int64(1) {
			t.Errorf("the preview of %v is %s, want one live session", revocation, preview.Raw)
		}
	}
}
