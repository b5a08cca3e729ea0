package sts_test

import (
	"strings"
	"testing"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// mint exchanges an API key for a token.
func mint(s *Server, apiKey string, request Object) Answer {
	return s.Call("POST", "/token", request, apiKey)
}

func TestAPIKeysAndTokensAreNotInterchangeable(t *testing.T) {
	Slow(t)
	s := Start(t)
	request := Object{"aud": "iam", "scopes": []string{"iam"}}
	for _, notAKey := range []string{"", s.RootKey + "x", s.AdminToken()} {
		mint(s, notAKey, request).Want(401, "unauthenticated", "API key")
	}
	s.Call("GET", "/roles", nil, s.RootKey).Want(401, "POST /token")
}

func TestInvalidMintRequestsAreRefused(t *testing.T) {
	Slow(t)
	s := Start(t)
	mint(s, s.RootKey, Object{"scopes": []string{"iam"}}).Want(400, "aud is required")
	mint(s, s.RootKey, Object{"aud": "iam"}).Want(400, "scopes must list")
	mint(s, s.RootKey, Object{"aud": "iam", "scopes": []string{"iam:*"}}).Want(400, "one action")
	mint(s, s.RootKey, Object{"aud": "kbs", "scopes": []string{"kbs:GetKey"}}).Want(403, "does not have the scope")
	mint(s, s.RootKey, Object{"aud": "iam", "scopes": []string{"iam"}, "ttl_seconds": 3601}).Want(400, "limit is 3600")
}

func TestAMintedTokenIsLimitedToItsScopes(t *testing.T) {
	s := Start(t).Tenant()
	forKBS := mint(s, s.RootKey, Object{"aud": "kbs", "scopes": []string{"iam"}}).Text("access_token")
	s.Evaluate(forKBS).Denied("scope_denied")

	narrow := narrowRootToken(s)
	s.Call("GET", "/roles/reader", nil, narrow).Want(200)
	s.Call("DELETE", "/roles/reader", nil, narrow).Want(403, "scopes do not include iam:DeleteRole")
}

func TestAMintedTokenIsAuditedAndExpires(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	answer := mint(s, s.RootKey, Object{"aud": "iam", "scopes": []string{"iam:GetRole"}, "ttl_seconds": 60})
	token := answer.Text("access_token")
	if got := answer.Body["expires_in"]; got != int64(60) {
		t.Errorf("expires_in is %v, want the requested 60", got)
	}
	wantLogged := `"token_id":"` + answer.Text("jti") + `","api_key_id":"key-root"`
	if !strings.Contains(AuditText(s.Path()), wantLogged) {
		t.Errorf("no audit record contains %s", wantLogged)
	}

	s.Call("GET", "/roles/reader", nil, token).Want(200)
	s.Clock.Advance(time.Minute)
	s.Call("GET", "/roles/reader", nil, token).Want(401, "expired")
}
