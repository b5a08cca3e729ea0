package console_test

import (
	"encoding/csv"
	"fmt"
	"html"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// A visitor is a browser with no script.
type visitor struct {
	tb     testing.TB
	server *Server
	cookie *http.Cookie
	csrf   string
	status int
	header http.Header
}

func signedIn(tb testing.TB, s *Server, key string) *visitor {
	v := &visitor{tb: tb, server: s}
	v.do("sign-in", nil)
	v.do("sign-in", url.Values{"api_key": {key}})
	v.do("", nil)
	return v
}

var csrfField = regexp.MustCompile(`name="csrf" value="(\w+)"`)

// do gets a page, or posts a form with the last token that it has seen.
func (v *visitor) do(page string, form url.Values, headers ...string) string {
	if form != nil && !form.Has("csrf") {
		form.Set("csrf", v.csrf)
	}
	req := Must(http.NewRequestWithContext(v.tb.Context(), map[bool]string{true: "GET", false: "POST"}[form == nil], v.server.URL+"/api/iam/console/"+page, strings.NewReader(form.Encode())))
	if req.Header.Set("Content-Type", "application/x-www-form-urlencoded"); v.cookie != nil {
		req.AddCookie(v.cookie)
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	resp, err := v.server.HTTP.Do(req)
	NoError(v.tb, err)
	defer resp.Body.Close()
	body := string(Must(io.ReadAll(resp.Body)))
	if v.status, v.header = resp.StatusCode, resp.Header; len(resp.Cookies()) > 0 {
		v.cookie = resp.Cookies()[0]
	}
	if found := csrfField.FindStringSubmatch(body); found != nil {
		v.csrf = found[1]
	}
	return body
}

func TestOnlyTheConsoleItselfCanActWithItsCookie(t *testing.T) {
	s := Start(t)
	v, other := signedIn(t, s, s.RootKey), signedIn(t, s, s.RootKey)
	if policy := v.header.Get("Content-Security-Policy"); !strings.Contains(policy, "default-src 'none'") || strings.Contains(policy, "unsafe-") {
		t.Error(policy)
	}
	if c := v.cookie; !c.HttpOnly || c.SameSite != http.SameSiteStrictMode || c.Secure {
		t.Errorf("on loopback the cookie is %v", c)
	}
	for _, attempt := range [][]string{{""}, {other.csrf}, {v.csrf, "Sec-Fetch-Site", "cross-site"}, {v.csrf, "Origin", "https://elsewhere.example"}} {
		if page := v.do("edit", url.Values{"csrf": attempt[:1], "kind": {"account"}, "do": {"save"}}, attempt[1:]...); v.status != 403 || !strings.Contains(page, "did not come from this console") {
			t.Errorf("%q: %d", attempt, v.status)
		}
	}
	stranger := &visitor{tb: t, server: s}
	if stranger.do("sign-in", url.Values{"api_key": {s.RootKey}}); stranger.status != 403 || s.Admin("GET", "/accounts", nil).IDs() != "" {
		t.Error("a form without a token has worked")
	}
	s.Call("GET", "/accounts", nil, "", "Cookie", v.cookie.String()).Want(401, "bearer token")
	s.Call("GET", "/accounts", nil, v.cookie.Value).Want(401, "not valid")
	if stranger.do("list?view=role", nil, "Authorization", "Bearer "+s.AdminToken()); stranger.header.Get("Location") != "./sign-in?next=list%3Fview%3Drole" {
		t.Errorf("a bearer token leads to %q", stranger.header.Get("Location"))
	}
	for next, want := range map[string]string{"list?view=role": "./list?view=role", "//elsewhere.example": "./", "https://elsewhere.example": "./", "../x": "./"} {
		stranger.do("sign-in", nil)
		if stranger.do("sign-in", url.Values{"api_key": {s.RootKey}, "next": {next}}); stranger.header.Get("Location") != want {
			t.Errorf("%s leads to %q", next, stranger.header.Get("Location"))
		}
	}
	stolen := *v
	v.do("sign-out", url.Values{})
	if stolen.do("", nil); stolen.status != http.StatusSeeOther {
		t.Error("the cookie has outlived signing out")
	}

	s.Config.Server.PublicURL = "https://vouchsafe.example"
	if NoError(t, s.Restart()); !signedIn(t, s, s.RootKey).cookie.Secure {
		t.Error("behind a gateway the cookie is not Secure")
	}
	Start(t, func(c *config.Config) { c.Server.Console = false }).Call("GET", "/console/", nil, "").Want(404)
}

func TestASessionIsRenewedAndItsEndLosesNothing(t *testing.T) {
	s := Start(t)
	v := signedIn(t, s, s.RootKey)
	for range 3 {
		s.Clock.Advance(45 * time.Minute)
		if v.do("", nil); v.status != 200 {
			t.Fatal("a session in use has ended")
		}
	}
	s.Clock.Advance(2 * time.Hour)
	page := v.do("edit", url.Values{"kind": {"account"}, "do": {"save"}, "description": {"an hour's work"}})
	draft := html.UnescapeString(regexp.MustCompile(`name="draft" value="([^"]+)"`).FindStringSubmatch(page)[1])
	if page = v.do("sign-in", url.Values{"api_key": {s.RootKey}, "draft": {draft}}); !strings.Contains(page, "an hour&#39;s work") || s.Admin("GET", "/accounts", nil).IDs() != "" {
		t.Errorf("after signing in again:\n%s", page)
	}
}

func TestATenantSeesOnlyItsOwn(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "other"})
	s.Create("resources", Object{"arn": Key})
	s.Create("reference-sets", Object{"id": "images", "account_id": "acme"})
	token := s.Session()
	decision := s.Evaluate(token, Object{"resource": "opaque"}).Text("decision_id")
	pages := []string{
		"", "audit", "audit.csv", "decision?id=" + decision, fmt.Sprint("trail?token=", Claims(token)["jti"]), "release?set=images&decision=" + decision,
		"object?kind=role&id=reader", "edit?kind=role&of=reader", "object?kind=principal&id=vm",
		"list?view=role", "list?view=resource", "list?view=reference-set", "list?view=guardrails", "list?view=account", "list?view=principal",
	}
	root, neighbour := signedIn(t, s, s.RootKey), signedIn(t, s, s.User("n", "other", "AccountAdmin account/other").Key)
	theirs := regexp.MustCompile(`acme|1212121212`)
	for _, page := range pages {
		if text := neighbour.do(page, nil); theirs.MatchString(text) || !theirs.MatchString(root.do(page, nil)) {
			t.Errorf("%s: a neighbour sees %q, and root gets %d", page, theirs.FindString(text), root.status)
		}
	}
	neighbour.do("object", url.Values{"kind": {"role"}, "id": {"reader"}, "do": {"delete"}})
	if s.Admin("GET", "/roles/reader", nil).Want(200); theirs.MatchString(strings.ReplaceAll(neighbour.do("inspect", url.Values{"evidence": {token}}), token, "")) {
		t.Error("a neighbour can inspect the token")
	}
}

func TestAnExportHasNoFormula(t *testing.T) {
	s := Start(t).Tenant()
	s.Evaluate(s.Session(Object{"session_name": "=1+1"}), Object{"resource": ` @SUM("a,b")`, "action": "-x"})
	rows := Must(csv.NewReader(strings.NewReader(signedIn(t, s, s.RootKey).do("audit.csv", nil))).ReadAll())
	for _, want := range []string{"'=1+1", `' @SUM("a,b")`, "'-x"} {
		if !slices.Contains(rows[1], want) {
			t.Errorf("want %s in %q", want, rows[1])
		}
	}
}

func TestListsHavePagesAndAnUntouchedFieldStays(t *testing.T) {
	s := Start(t).Tenant()
	load(s, 120)
	v, seen := signedIn(t, s, s.RootKey), 0
	for page := "list?view=resource"; ; {
		text := v.do(page, nil)
		seen += strings.Count(text, ">"+Key)
		next := regexp.MustCompile(`rel="next" href="\./([^"]+)"`).FindStringSubmatch(text)
		if next == nil {
			break
		}
		page = html.UnescapeString(next[1])
	}
	s.Patch("/accounts/acme", Object{"name": " two\nlines "})
	form := url.Values{"kind": {"account"}, "of": {"acme"}, "do": {"save"}, "name": {" twolines "}, "description": {"new"}}
	form.Set("etag", s.Admin("GET", "/accounts/acme", nil).Header.Get("ETag"))
	v.do("edit", form)
	if account := s.Admin("GET", "/accounts/acme", nil).Body; seen != 120 || account["name"] != " two\nlines " || account["description"] != "new" {
		t.Errorf("the pages have %d, and the account is %v", seen, account)
	}
}

func load(s *Server, count int) {
	for from := 0; from < count; from += 20_000 {
		var resources []Object
		for i := from; i < min(from+20_000, count); i++ {
			resources = append(resources, Object{"arn": fmt.Sprint(Key, i)})
		}
		s.Admin("POST", "/apply", Object{"manifest": Object{"resources": resources}}).Want(200)
	}
}

// BenchmarkPages compares a thousand resources and records with 100,000 and a million.
func BenchmarkPages(b *testing.B) {
	for _, size := range []struct{ resources, records int }{{1000, 1000}, {100_000, 1_000_000}} {
		s := Start(b).Tenant()
		load(s, size.resources)
		batch := Object{"token": s.Session(), "action": "kbs:GetKey", "requests": append(slices.Repeat([]Object{{"resource": Key}}, 900), slices.Repeat([]Object{{"resource": "other"}}, 100)...)}
		for range size.records / 1000 {
			s.Call("POST", "/authz/evaluate-batch", batch, "").Want(200)
		}
		v := signedIn(b, s, s.RootKey)
		for _, page := range []string{"", "list?view=resource", "audit?kind="} {
			b.Run(fmt.Sprint(strings.Split(page+"overview", "?")[0], "/", size.records), func(b *testing.B) {
				for b.Loop() {
					if v.do(page, nil); v.status != 200 {
						b.Fatal(v.status)
					}
				}
			})
		}
		s.Close()
	}
}
