package sts_test

import (
	"fmt"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

// sharedApp returns a member of acme's group "team" that holds a role at acme, and another at lab.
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

var forIAM = Object{"audience": "iam"}

func TestARevocationByTheSystemOrTheOwnAccountEndsATokenEverywhere(t *testing.T) {
	s, app := sharedApp(t)
	for _, account := range []string{"", "acme"} {
		for _, named := range [][2]string{{"jti"}, {"principal", "app"}, {"principal", "team"}, {"role", "keys"}} {
			token := app.Token()
			s.Evaluate(token, forIAM, atLab).Allowed()
			if named[0] == "jti" {
				named[1] = fmt.Sprint(Claims(token)["jti"])
			}
			s.Create("revocations", Object{"account_id": account, "claim": named[0], "value": named[1]})

			s.Evaluate(token, forIAM, atLab).Want(401, "revoked")
			s.Call("GET", "/auth/me", nil, token).Want(401, "revoked")
			s.Call("POST", "/auth/renew", nil, token).Want(401, "revoked")
			s.Assume("", Object{"principal_id": "app", "bearer": token}).Want(401, "revoked")
		}
	}
}

func TestAnotherAccountsRevocationOutlastsAnExchangeWithoutBlockingIt(t *testing.T) {
	s, app := sharedApp(t)
	for _, named := range [][3]string{
		{"lab", "jti"}, {"lab", "principal", "app"}, {"lab", "principal", "team"}, {"lab", "role", "labs"},
		// Lab has bound these, so revoking them must not let it end the token at acme.
		{"", "role", "labs"}, {"", "role", "ReadOnly"},
	} {
		token := app.Token()
		s.Evaluate(token, forIAM, atLab).Allowed()
		if named[1] == "jti" {
			named[2] = fmt.Sprint(Claims(token)["jti"])
		}
		s.Create("revocations", Object{"account_id": named[0], "claim": named[1], "value": named[2]})

		s.Evaluate(token, forIAM).Allowed()
		s.Evaluate(token, forIAM, atLab).Want(401, "revoked")
		assumed := s.Assume("", forIAM, Object{"principal_id": "app", "bearer": token}).Text("token")
		renewed := s.Call("POST", "/auth/renew", nil, token).Text("access_token")
		renewed = s.Call("POST", "/auth/renew", nil, renewed).Text("access_token")
		for _, exchanged := range []string{assumed, renewed} {
			s.Evaluate(exchanged, forIAM).Allowed()
			s.Evaluate(exchanged, forIAM, atLab).Want(401, "revoked", "sign in again")
		}
	}
}

func TestARevokedTokenIsNotExchangedForTheRevokersRole(t *testing.T) {
	s, app := sharedApp(t)
	s.Create("roles", Object{"id": "guest", "account_id": "lab", "trust_policy": allowFor("acme")})
	assume := func(token string) Answer {
		return s.Assume("", Object{"principal_id": "app", "role_id": "guest", "bearer": token})
	}
	token := app.Token()
	assume(token).Want(200)
	s.Create("revocations", Object{"account_id": "lab", "claim": "principal", "value": "app"})
	assume(token).Want(401, "revoked")
	assume(s.Call("POST", "/auth/renew", nil, token).Text("access_token")).Want(401, "revoked")
	assume(app.Token()).Want(200)
}

func TestManyAccountsCannotMakeATokenTooLargeToRenew(t *testing.T) {
	s, app := sharedApp(t)
	token := app.Token()
	for i := range 17 {
		s.Create("accounts", Object{"id": fmt.Sprint("tenant-", i)})
		s.Create("revocations", Object{"account_id": fmt.Sprint("tenant-", i), "claim": "principal", "value": "app"})
	}
	renewed := s.Call("POST", "/auth/renew", nil, token).Text("access_token")
	if got := fmt.Sprint(Claims(renewed)["revoked_in"]); got != "[*]" {
		t.Errorf("revoked_in is %s", got)
	}
	s.Evaluate(renewed, forIAM).Allowed()
	s.Evaluate(renewed, forIAM, atLab).Want(401, "revoked")
}

func TestAWordInGroupsThatIsNoMembershipIsNotRevoked(t *testing.T) {
	s, app := sharedApp(t)
	s.User("ops", "lab")
	s.Patch("/principals/app", Object{"groups": []string{"ops"}})
	token := app.Token()
	s.Create("revocations", Object{"claim": "principal", "value": "ops"})
	s.Evaluate(token, forIAM).Allowed()
}

func TestARoleTokenEndsWithItsAPIKey(t *testing.T) {
	for says, end := range map[string]func(*Server){
		"deleted":  func(s *Server) { s.Admin("DELETE", "/api-keys/app-key", nil).Want(204) },
		"disabled": func(s *Server) { s.Patch("/api-keys/app-key", Object{"enabled": false}) },
		"rotated":  func(s *Server) { s.Admin("POST", "/api-keys/app-key/rotate", Object{"overlap_seconds": 0}).Want(200) },
		"scope":    func(s *Server) { s.Patch("/api-keys/app-key", Object{"scopes": []string{"kbs:GetKey"}}) },
	} {
		s, app := sharedApp(t)
		token := s.Assume("", Object{"principal_id": "app", "bearer": app.Token()}).Text("token")
		s.Evaluate(token).Allowed()
		end(s)
		s.Evaluate(token).Want(401, "invalid_token", says)
	}
}

func TestAPreviewCountsTheSessionsOfGroupsAndBoundRoles(t *testing.T) {
	s, app := sharedApp(t)
	s.Evaluate(app.Token(), forIAM, atLab).Allowed()
	for _, named := range [][2]string{{"principal", "app"}, {"principal", "team"}, {"role", "keys"}} {
		impact := s.Admin("POST", "/revocations/preview", Object{"account_id": "acme", "claim": named[0], "value": named[1]}).Want(200)
		if impact.Body["live"] != int64(1) {
			t.Errorf("revoking %v: the preview is %s", named, impact.Raw)
		}
	}
}
