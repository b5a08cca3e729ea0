package auditquery_test

import (
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

// kindsFound returns the kinds of the records that a query finds. It asks for one record a page.
func kindsFound(s *Server, query string) string {
	values, _ := url.ParseQuery(query + "&page_size=1")
	var kinds []string
	for {
		page := decode[auditquery.Records](s.Admin("GET", "/audit?"+values.Encode(), nil))
		for _, r := range page.Records {
			kinds = append(kinds, r.Kind)
		}
		if page.NextToken == "" {
			return strings.Join(kinds, " ")
		}
		values.Set("page_token", page.NextToken)
	}
}

func TestSearchTracesAKeyReleaseBack(t *testing.T) {
	s := Start(t).Tenant()
	bearer := s.User("service", "acme").Token()
	s.Clock.Advance(time.Minute)
	token := s.Session(Object{"principal_id": "service", "bearer": bearer})
	const traceID = "4bf92f3577b34da6a3ce929d0e0e4736"
	const parent = "00-" + traceID + "-00f067aa0ba902b7-01"
	release := Object{"token": token, "action": "kbs:GetKey", "resource": Key}
	s.Call("POST", "/authz/evaluate", release, "", "Traceparent", parent).Allowed()
	s.Evaluate(token, Object{"resource": "opaque"}).Denied()

	tokenID := fmt.Sprint(Claims(token)["jti"])
	bearerID := fmt.Sprint(Claims(bearer)["jti"])
	for query, want := range map[string]string{
		"request_id=" + parent:              "evaluate",
		"request_id=" + traceID:             "evaluate",
		"token=" + tokenID:                  "evaluate evaluate assume-role",
		"order=asc&token_id=" + bearerID:    "mint assume-role",
		"api_key=service-key":               "evaluate evaluate assume-role mint",
		"result=deny":                       "evaluate",
		"role=reader&result=allow":          "evaluate assume-role",
		"resource=arn:trustee::acme:kbs/*":  "evaluate",
		"principal=service&until=30s":       "mint",
		"account=acme&since=30s":            "evaluate evaluate assume-role",
		"account=acm":                       "",
		"kind=change&action=iam:CreateRole": "change",
	} {
		if got := kindsFound(s, query); got != want {
			t.Errorf("%s finds %q, want %q", query, got, want)
		}
	}
	wantText(t, s.Admin("GET", "/audit?request_id="+parent, nil), digest(0x12), `"revision":`)
	change := s.Admin("GET", "/audit?action=iam:CreateRole&kind=change", nil)
	wantText(t, change, `"caller":"root"`, `"caller_api_key_id":"key-root"`, `"after":`)

	for query, wantError := range map[string]string{
		"rol=x":          `did you mean "role"`,
		"since=then":     "since must be",
		"result=no":      "one of",
		"page_token=x":   "page_token",
		"token=" + token: "give its jti",
	} {
		s.Admin("GET", "/audit?"+query, nil).Want(400, wantError)
	}
}
