package console_test

import (
	"encoding/csv"
	"fmt"
	"html"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestTheConsoleCanBeSwitchedOff(t *testing.T) {
	s := Start(t, func(c *config.Config) { c.Server.Console = false })
	s.Call("GET", "/console/", nil, "").Want(404)
}

func TestATenantSeesOnlyItsOwn(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "other"})
	s.Create("resources", Object{"arn": Key})
	s.Create("reference-sets", Object{"id": "images", "account_id": "acme"})
	token := s.Session()
	decision := s.Evaluate(token, Object{"resource": "opaque"}).Text("decision_id")
	pages := []string{
		"",
		"audit",
		"audit.csv",
		"decision?id=" + decision,
		fmt.Sprint("trail?token=", Claims(token)["jti"]),
		"release?set=images&decision=" + decision,
		"object?kind=role&id=reader",
		"edit?kind=role&of=reader",
		"object?kind=principal&id=vm",
		"list?view=role",
		"list?view=resource",
		"list?view=reference-set",
		"list?view=guardrails",
		"list?view=account",
		"list?view=principal",
	}
	root := signedIn(t, s, s.RootKey)
	neighbour := signedIn(t, s, s.User("n", "other", "AccountAdmin account/other").Key)
	// This matches the tenant's name, and its guest's measurement.
	tenantData := regexp.MustCompile(`acme|1212121212`)
	for _, page := range pages {
		if leaked := tenantData.FindString(neighbour.get(page)); leaked != "" {
			t.Errorf("%s: another tenant sees %q", page, leaked)
		}
		if !tenantData.MatchString(root.get(page)) {
			t.Errorf("%s: not even root sees the tenant's data; the status is %d", page, root.status)
		}
	}

	neighbour.post("object", url.Values{"kind": {"role"}, "id": {"reader"}, "do": {"delete"}})
	s.Admin("GET", "/roles/reader", nil).Want(200)

	inspected := neighbour.post("inspect", url.Values{"evidence": {token}})
	if tenantData.MatchString(strings.ReplaceAll(inspected, token, "")) {
		t.Error("another tenant can inspect the token")
	}
}

func TestAnExportHasNoFormula(t *testing.T) {
	s := Start(t).Tenant()
	s.Evaluate(s.Session(Object{"session_name": "=1+1"}), Object{"resource": ` @SUM("a,b")`, "action": "-x"})
	export := signedIn(t, s, s.RootKey).get("audit.csv")
	rows := Must(csv.NewReader(strings.NewReader(export)).ReadAll())
	for _, want := range []string{"'=1+1", `' @SUM("a,b")`, "'-x"} {
		if !slices.Contains(rows[1], want) {
			t.Errorf("a formula is not escaped: want %s in %q", want, rows[1])
		}
	}
}

func TestThePagesOfAListShowEveryObject(t *testing.T) {
	const count = 120
	s := Start(t).Tenant()
	createResources(s, count)
	b := signedIn(t, s, s.RootKey)
	nextLink := regexp.MustCompile(`rel="next" href="\./([^"]+)"`)
	seen := 0
	page := "list?view=resource"
	for {
		text := b.get(page)
		seen += strings.Count(text, ">"+Key)
		next := nextLink.FindStringSubmatch(text)
		if next == nil {
			break
		}
		page = html.UnescapeString(next[1])
	}
	if seen != count {
		t.Errorf("the pages have %d resources, want %d", seen, count)
	}
}

func TestTheEditorKeepsAnUntouchedFieldExactly(t *testing.T) {
	const name = " two\nlines "
	s := Start(t).Tenant()
	s.Patch("/accounts/acme", Object{"name": name})
	signedIn(t, s, s.RootKey).post("edit", url.Values{
		"kind":        {"account"},
		"of":          {"acme"},
		"etag":        {s.Admin("GET", "/accounts/acme", nil).Header.Get("ETag")},
		"do":          {"save"},
		"name":        {" twolines "}, // A browser drops the line break.
		"description": {"new"},
	})
	account := s.Admin("GET", "/accounts/acme", nil).Body
	if account["name"] != name {
		t.Errorf("the untouched name has become %q", account["name"])
	}
	if account["description"] != "new" {
		t.Errorf("the edited description is %q", account["description"])
	}
}

func createResources(s *Server, count int) {
	const perManifest = 20_000
	for from := 0; from < count; from += perManifest {
		var resources []Object
		for i := from; i < min(from+perManifest, count); i++ {
			resources = append(resources, Object{"arn": fmt.Sprint(Key, i)})
		}
		s.Admin("POST", "/apply", Object{"manifest": Object{"resources": resources}}).Want(200)
	}
}

// createRecords makes decisions, of which a tenth are denials.
func createRecords(s *Server, count int) {
	requests := slices.Concat(
		slices.Repeat([]Object{{"resource": Key}}, 900),
		slices.Repeat([]Object{{"resource": "other"}}, 100),
	)
	batch := Object{"token": s.Session(), "action": "kbs:GetKey", "requests": requests}
	for range count / len(requests) {
		s.Call("POST", "/authz/evaluate-batch", batch, "").Want(200)
	}
}

// BenchmarkPages compares a thousand resources and records with 100,000 and a million.
func BenchmarkPages(b *testing.B) {
	sizes := []struct{ resources, records int }{
		{resources: 1000, records: 1000},
		{resources: 100_000, records: 1_000_000},
	}
	pages := []struct{ name, path string }{
		{name: "overview", path: ""},
		{name: "list", path: "list?view=resource"},
		{name: "audit", path: "audit?kind="},
	}
	for _, size := range sizes {
		s := Start(b).Tenant()
		createResources(s, size.resources)
		createRecords(s, size.records)
		root := signedIn(b, s, s.RootKey)
		for _, page := range pages {
			b.Run(fmt.Sprint(page.name, "/", size.records), func(b *testing.B) {
				for b.Loop() {
					root.get(page.path)
					if root.status != http.StatusOK {
						b.Fatalf("the status is %d", root.status)
					}
				}
			})
		}
		s.Close()
	}
}
