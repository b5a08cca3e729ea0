package console_test

import (
	"html"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestPagesForbidForeignAndInlineContent(t *testing.T) {
	s := Start(t)
	policy := signedIn(t, s, s.RootKey).header.Get("Content-Security-Policy")
	if !strings.Contains(policy, "default-src 'none'") || strings.Contains(policy, "unsafe-") {
		t.Errorf("the content security policy is too loose: %s", policy)
	}
}

func TestTheCookieIsSecureExceptOnLoopback(t *testing.T) {
	s := Start(t)
	cookie := signedIn(t, s, s.RootKey).cookie
	if !cookie.HttpOnly || cookie.SameSite != http.SameSiteStrictMode || cookie.Secure {
		t.Errorf("on loopback the cookie is %v, want HttpOnly, SameSite=Strict and not Secure", cookie)
	}
	s.Config.Server.PublicURL = "https://vouchsafe.example"
	NoError(t, s.Restart())
	if !signedIn(t, s, s.RootKey).cookie.Secure {
		t.Error("behind a gateway the cookie is not Secure")
	}
}

func TestAFormFromElsewhereIsRefused(t *testing.T) {
	s := Start(t)
	b := signedIn(t, s, s.RootKey)
	other := signedIn(t, s, s.RootKey)
	for _, c := range []struct {
		name    string
		csrf    string
		headers []string
	}{
		{name: "no token"},
		{name: "another session's token", csrf: other.csrf},
		{name: "another site", csrf: b.csrf, headers: []string{"Sec-Fetch-Site", "cross-site"}},
		{name: "another origin", csrf: b.csrf, headers: []string{"Origin", "https://elsewhere.example"}},
	} {
		page := b.post("edit", url.Values{"csrf": {c.csrf}, "kind": {"account"}, "do": {"save"}}, c.headers...)
		if b.status != http.StatusForbidden || !strings.Contains(page, "did not come from this console") {
			t.Errorf("a form with %s is not refused as forged: the status is %d", c.name, b.status)
		}
	}
	if s.Admin("GET", "/accounts", nil).IDs() != "" {
		t.Error("a forged form has created an account")
	}
	stranger := &browser{tb: t, server: s}
	stranger.post("sign-in", url.Values{"api_key": {s.RootKey}})
	if stranger.status != http.StatusForbidden {
		t.Errorf("signing in without a CSRF token has the status %d", stranger.status)
	}
}

func TestTheConsoleAndTheAPIRefuseEachOthersCredentials(t *testing.T) {
	s := Start(t)
	cookie := signedIn(t, s, s.RootKey).cookie
	s.Call("GET", "/accounts", nil, "", "Cookie", cookie.String()).Want(401, "bearer token")
	s.Call("GET", "/accounts", nil, cookie.Value).Want(401, "not valid")

	stranger := &browser{tb: t, server: s}
	stranger.get("list?view=role", "Authorization", "Bearer "+s.AdminToken())
	if location := stranger.header.Get("Location"); location != "./sign-in?next=list%3Fview%3Drole" {
		t.Errorf("a bearer token leads to %q, want the sign-in page", location)
	}
}

func TestSigningInRedirectsOnlyWithinTheConsole(t *testing.T) {
	s := Start(t)
	b := &browser{tb: t, server: s}
	for next, want := range map[string]string{
		"list?view=role":            "./list?view=role",
		"//elsewhere.example":       "./",
		"https://elsewhere.example": "./",
		"../x":                      "./",
	} {
		b.get("sign-in")
		b.post("sign-in", url.Values{"api_key": {s.RootKey}, "next": {next}})
		if location := b.header.Get("Location"); location != want {
			t.Errorf("%s leads to %q, want %q", next, location, want)
		}
	}
}

func TestACopyOfTheCookieIsUselessAfterSigningOut(t *testing.T) {
	s := Start(t)
	b := signedIn(t, s, s.RootKey)
	copied := *b
	b.post("sign-out", url.Values{})
	copied.get("")
	if copied.status != http.StatusSeeOther {
		t.Error("the cookie has outlived signing out")
	}
}

func TestASessionIsRenewedAndItsEndLosesNothing(t *testing.T) {
	s := Start(t)
	b := signedIn(t, s, s.RootKey)
	for range 3 {
		s.Clock.Advance(45 * time.Minute)
		b.get("")
		if b.status != http.StatusOK {
			t.Fatal("a session in use has ended")
		}
	}
	s.Clock.Advance(2 * time.Hour)
	page := b.post("edit", url.Values{"kind": {"account"}, "do": {"save"}, "description": {"an hour's work"}})
	draftField := regexp.MustCompile(`name="draft" value="([^"]+)"`)
	draft := html.UnescapeString(draftField.FindStringSubmatch(page)[1])
	page = b.post("sign-in", url.Values{"api_key": {s.RootKey}, "draft": {draft}})
	if !strings.Contains(page, "an hour&#39;s work") {
		t.Errorf("the draft is lost after signing in again:\n%s", page)
	}
	if s.Admin("GET", "/accounts", nil).IDs() != "" {
		t.Error("signing in again has saved the draft")
	}
}
