package httpapi_test

import (
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	"github.com/vouchsafe-sts/vouchsafe/internal/transport/httpapi"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

const private = "acmes-private-label"

// An attempt is a request on a route that would succeed for acme's administrator, or the system's.
type attempt struct {
	id   string
	body any
}

func acme(t *testing.T) (*Server, func(httpapi.Route) attempt) {
	s := Start(t).Tenant()
	objects := map[string]Object{
		"accounts":       {"id": "acme"},
		"principals":     {"id": "p", "account_id": "acme", "principal_type": "human"},
		"roles":          {"id": "r", "account_id": "acme", "access_policy": "true"},
		"resources":      {"id": Key},
		"reference-sets": {"id": "s", "account_id": "acme"},
		"revocations":    {"id": "v", "account_id": "acme", "claim": "owner", "value": "x"},
		"bindings":       {"id": "b", "principal_id": "vm", "role_id": "ReadOnly", "scope": "account/acme"},
		"api-keys":       {"id": "k", "principal_id": "vm"},
	}
	for kinds, o := range objects {
		if o["labels"] = (Object{"l": private}); kinds == "accounts" {
			s.Patch("/accounts/acme", o)
		} else {
			s.Create(kinds, o)
		}
	}
	s.Admin("PUT", "/secrets/"+Key, Object{"value": private}).Want(204)
	zen := Object{"subject": Object{"type": "user", "id": "vm"}, "action": Object{"name": "a"}, "resource": Object{"type": "key", "id": Key}}
	decision := attempt{s.Evaluate(s.Session()).Text("decision_id"), nil}
	draft := attempt{"", Object{"manifest": Object{"roles": []Object{{"id": "drafted", "account_id": "acme"}}}}}
	special := map[string]attempt{
		"GET /decisions/:id": decision, "GET /decisions/:id/proof": decision, "GET /audit": {}, "GET /audit/checkpoints": {}, "GET /denials": {},
		"GET /overview": {}, "POST /trial": {"", Object{"decision_id": decision.id}},
		"POST /policies/check": {"", Object{"account_id": "acme", "policy": "true"}}, "POST /evidence/inspect": {"", Object{"evidence": s.Attest(Healthy)}},
		"POST /replay": draft, "POST /apply": draft, "GET /reach/*": {Key, nil},
		"POST /access/v1/evaluation": {"", zen}, "POST /access/v1/evaluations": {"", zen},
		"POST /oauth/introspect": {"", "token=" + s.Session()}, "POST /oauth/revoke": {"", "token=" + s.Session()},
		"GET /backup": {}, "GET /nodes": {}, "DELETE /nodes/:id": {"x", nil}, "GET /keys": {}, "POST /keys/rotate": {"", Object{}}, "POST /keys/retire": {"", Object{"kid": "x"}}, "GET /collateral": {}, "POST /collateral": {"", Object{}},
		"POST /registrations":           {"", Object{"arn": Key + "-2"}},
		"POST /revocations/preview":     {"", Object{"account_id": "acme", "claim": "role", "value": "reader"}},
		"POST /accounts/:id/principals": {"acme", Object{}}, "POST /accounts": {"", Object{"id": "new"}}, "POST /resources": {"", Object{"arn": Key + "-3"}},
		"POST /api-keys/:id/rotate":    {"k", nil},
		"PUT /principals/:id/password": {"p", Object{"password": "a long enough password"}},
		"GET /secrets/*":               {Key, nil}, "PUT /secrets/*": {Key, Object{"value": "x"}}, "DELETE /secrets/*": {Key, nil},
	}
	return s, func(route httpapi.Route) attempt {
		if a, found := special[route.Method+" "+route.Path]; found {
			return a
		}
		kinds, _, one := strings.Cut(route.Path[1:], "/")
		switch o := objects[kinds]; {
		case o == nil:
			t.Fatalf("this test has no request for %s %s", route.Method, route.Path)
		case one:
			return attempt{o["id"].(string), o}
		case route.Method == http.MethodPost:
			fresh := maps.Clone(o)
			fresh["id"] = "new"
			return attempt{"", fresh}
		}
		return attempt{}
	}
}

func TestEveryRouteKeepsToItsAction(t *testing.T) {
	s, attemptOn := acme(t)
	s.Create("accounts", Object{"id": "other"})
	stranger, neighbour, reader := s.User("stranger", "acme"), s.User("neighbour", "other", "AccountAdmin account/other"), s.User("viewer", "acme", "ReadOnly account/acme")
	changes := func() int { return strings.Count(AuditText(s.Path()), `"kind":"change"`) }
	before := changes()
	for _, route := range httpapi.Routes() {
		name := route.Method + " " + route.Path
		switch {
		case route.Action == httpapi.Public:
			if !regexp.MustCompile(`^\S+ /(sts/|authz/|\.well-known/|token$|auth/login$|oauth/token$|health$|ready$|metrics$|openapi.json$)`).MatchString(name) {
				t.Errorf("%s is public", name)
			}
			continue
		case route.Action == httpapi.Self, route.Action == httpapi.Peer:
			s.Call(route.Method, route.Path, Object{}, "").Want(401)
			continue
		case !policyengine.OwnAction(route.Action) && route.Action != "secret:Get" && route.Action != httpapi.EachObject:
			t.Errorf("%s has no action", name)
			continue
		}
		a := attemptOn(route)
		request := route.Method + " " + strings.NewReplacer(":id", a.id, "*", a.id).Replace(route.Path)
		s.Call(route.Method, strings.Fields(request)[1], a.body, "", "Content-Type", "application/json").Want(401)
		reads := regexp.MustCompile(`^iam:(Get|List)`).MatchString(route.Action) && !slices.Contains([]string{"/keys", "/collateral", "/nodes"}, route.Path)
		for _, u := range []*User{stranger, neighbour, reader} {
			answer := u.Do(request, a.body)
			action := route.Action
			if action == httpapi.EachObject || route.Path == "/replay" && u == neighbour {
				action = "iam:CreateRole"
			}
			refused := answer.Status == 403 && strings.Contains(answer.Raw, action+" is not allowed") || u == neighbour && answer.Status == 404 ||
				answer.Body["active"] == false || answer.Body["error"] == "unauthorized_client"
			switch shown := strings.Contains(answer.Raw, private); {
			case u == reader && route.Path == "/policies/check", u != stranger && route.Path == "/evidence/inspect": // these change nothing
				refused = answer.Status == 200
			case u == reader && reads:
				refused = answer.Status == 200 && (shown || route.Path == "/reach/*")
			case u == neighbour && route.Method == http.MethodGet && answer.Status == 200: // a list of its own
				refused = !shown && !strings.Contains(answer.Raw, map[bool]string{true: `"account":"acme"`, false: "acme"}[route.Path == "/audit"]) // which has its own attempts
			}
			if !refused {
				t.Errorf("%s as %s: %d %.300s", request, u.ID, answer.Status, answer.Raw)
			}
		}
	}
	if changes() != before {
		t.Errorf("%d changes were made", changes()-before)
	}

	// The same requests work for someone with the right, so the refusals above mean something.
	for _, route := range httpapi.Routes() {
		if route.Action != httpapi.Public && route.Action != httpapi.Self && route.Action != httpapi.Peer && route.Method != http.MethodDelete && route.Action != "secret:Get" && !slices.Contains([]string{"/keys/retire", "/collateral"}, route.Path) {
			a := attemptOn(route)
			if answer := s.Admin(route.Method, strings.NewReplacer(":id", a.id, "*", a.id).Replace(route.Path), a.body, "Content-Type", "application/json"); answer.Status >= 300 {
				t.Errorf("%s %s as root: %s", route.Method, route.Path, answer.Raw)
			}
		}
	}
}

func TestAnotherTenantsObjectIsLikeNone(t *testing.T) {
	s, _ := acme(t)
	s.Create("accounts", Object{"id": "other"})
	u := s.User("neighbour", "other", "AccountAdmin account/other")
	for _, request := range []string{"GET /roles/", "DELETE /roles/", "PATCH /roles/"} {
		if theirs, none := u.Do(request+"r", Object{}), u.Do(request+"q", Object{}); theirs.Raw != strings.ReplaceAll(none.Raw, `"q\"`, `"r\"`) {
			t.Errorf("%s: %s, and %s", request, theirs.Raw, none.Raw)
		}
	}
	for _, filter := range []string{"account_id=acme", "label=l", "search=read", "account_id=system"} {
		if ids := u.Do("GET /roles?"+filter).IDs() + u.Do("GET /principals?"+filter).IDs(); ids != "" {
			t.Errorf("%s shows %s", filter, ids)
		}
	}
	u.Do("POST /bindings", Object{"principal_id": "neighbour", "role_id": "r", "scope": "account/other"}).Want(404, `no role "r"`)
	u.Do("POST /api-keys", Object{"principal_id": "vm", "account_id": "other"}).Want(404, `no principal "vm"`)
	u.Do("POST /principals", Object{"id": "mole", "account_id": "other", "groups": []string{"p"}}).Want(201, "has no group")
}
