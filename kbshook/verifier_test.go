package kbshook_test

import (
	"net/url"
	"testing"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/kbshook"
)

// federatedToken exchanges a role token for one that is meant for another service.
func federatedToken(s *Server, roleToken, audience string) string {
	s.Patch("/roles/reader", Object{"federated_audiences": []string{audience}})
	form := url.Values{
		"grant_type":         {"urn:ietf:params:oauth:grant-type:token-exchange"},
		"audience":           {audience},
		"subject_token_type": {"urn:ietf:params:oauth:token-type:jwt"},
		"subject_token":      {roleToken},
	}
	return s.Call("POST", "/oauth/token", form.Encode(), "").Text("access_token")
}

func TestVerifyingOffline(t *testing.T) {
	s := Start(t).Tenant()
	v := Must(kbshook.NewVerifier(kbshook.VerifierConfig{URL: s.URL, Audience: "db", Issuer: s.URL, Now: s.Clock.Now}))
	request := Object{"aud": "db", "scopes": []string{"iam:GetRole"}}
	scoped := s.Call("POST", "/token", request, s.RootKey).Text("access_token")
	claims, err := v.Verify(t.Context(), scoped, "iam:GetRole")
	if err != nil || claims.Principal != "root" {
		t.Fatalf("a token with the scope: got %+v, %v", claims, err)
	}

	session := s.Session(Object{"audience": "db"})
	for _, c := range []struct{ token, says string }{
		{token: scoped, says: `the scope "db:Write"`},
		{token: session, says: "does not have the scope"},
		{token: federatedToken(s, session, "db"), says: "not an access token"},
		{token: s.Session(), says: `audience "kbs"`},
		{token: Must(NewIssuer().Key.Sign("at+jwt", Claims(scoped))), says: "no configured key"},
	} {
		_, err := v.Verify(t.Context(), c.token, "db:Write")
		WantError(t, err, c.says)
	}

	s.Close()
	claims, err = v.Verify(t.Context(), session)
	if err != nil || claims.Role != "reader" || claims.Env.TEEType != "TDX" {
		t.Errorf("a role token, with the server stopped: got %+v, %v", claims, err)
	}
	s.Clock.Advance(15 * time.Minute)
	_, err = v.Verify(t.Context(), session)
	WantError(t, err, "expired")
}
