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

// private is a label on each of acme's objects. An answer that contains it has shown one of them.
const private = "acmes-private-label"

// An attempt is a request on a route that would succeed for acme's administrator, or the system's.
type attempt struct {
	id   string
	body any
}

func (a attempt) pathOn(route httpapi.Route) string {
	return strings.NewReplacer(":id", a.id, "*", a.id).Replace(route.Path)
}

func nameOf(route httpapi.Route) string { return route.Method + " " + route.Path }

// An acme is a server on which the account acme has an object of each kind.
type acme struct {
	*Server
	t *testing.T
	// objects are by the name of their collection.
	objects map[string]Object
	// special has the attempts that do not follow from objects, by the route's name.
	special map[string]attempt
}

func startAcme(t *testing.T) *acme {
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
	for collection, o := range objects {
		o["labels"] = Object{"l": private}
		if collection == "accounts" {
			s.Patch("/accounts/acme", o)
		} else {
			s.Create(collection, o)
		}
	}
	s.Admin("PUT", "/secrets/"+Key, Object{"value": private}).Want(204)
	return &acme{Server: s, t: t, objects: objects, special: specialAttempts(s)}
}

func specialAttempts(s *Server) map[string]attempt {
	authZEN := Object{
		"subject":  Object{"type": "user", "id": "vm"},
		"action":   Object{"name": "a"},
		"resource": Object{"type": "key", "id": Key},
	}
	decisionID := s.Evaluate(s.Session()).Text("decision_id")
	draft := Object{"manifest": Object{"roles": []Object{{"id": "drafted", "account_id": "acme"}}}}
	return map[string]attempt{
		"GET /decisions/:id":            {id: decisionID},
		"GET /decisions/:id/proof":      {id: decisionID},
		"GET /audit":                    {},
		"GET /audit/checkpoints":        {},
		"GET /denials":                  {},
		"GET /overview":                 {},
		"POST /trial":                   {body: Object{"decision_id": decisionID}},
		"POST /policies/check":          {body: Object{"account_id": "acme", "policy": "true"}},
		"POST /evidence/inspect":        {body: Object{"evidence": s.Attest(Healthy)}},
		"POST /replay":                  {body: draft},
		"POST /apply":                   {body: draft},
		"GET /reach/*":                  {id: Key},
		"POST /access/v1/evaluation":    {body: authZEN},
		"POST /access/v1/evaluations":   {body: authZEN},
		"POST /oauth/introspect":        {body: "token=" + s.Session()},
		"POST /oauth/revoke":            {body: "token=" + s.Session()},
		"GET /backup":                   {},
		"GET /nodes":                    {},
		"DELETE /nodes/:id":             {id: "x"},
		"GET /keys":                     {},
		"POST /keys/rotate":             {body: Object{}},
		"POST /keys/retire":             {body: Object{"kid": "x"}},
		"GET /collateral":               {},
		"POST /collateral":              {body: Object{}},
		"POST /registrations":           {body: Object{"arn": Key + "-2"}},
		"POST /revocations/preview":     {body: Object{"account_id": "acme", "claim": "role", "value": "reader"}},
		"POST /accounts/:id/principals": {id: "acme", body: Object{}},
		"POST /accounts":                {body: Object{"id": "new"}},
		"POST /resources":               {body: Object{"arn": Key + "-3"}},
		"POST /api-keys/:id/rotate":     {id: "k"},
		"PUT /principals/:id/password":  {id: "p", body: Object{"password": "a long enough password"}},
		"GET /secrets/*":                {id: Key},
		"PUT /secrets/*":                {id: Key, body: Object{"value": "x"}},
		"DELETE /secrets/*":             {id: Key},
	}
}

func (s *acme) attemptOn(route httpapi.Route) attempt {
	if a, found := s.special[nameOf(route)]; found {
		return a
	}
	collection, _, hasID := strings.Cut(route.Path[1:], "/")
	o := s.objects[collection]
	if o == nil {
		s.t.Fatalf("this test has no request for %s; add one to specialAttempts", nameOf(route))
	}
	if hasID {
		return attempt{id: o["id"].(string), body: o}
	}
	if route.Method == http.MethodPost {
		fresh := maps.Clone(o)
		fresh["id"] = "new"
		return attempt{body: fresh}
	}
	return attempt{}
}

// The users who try each route, by id.
const (
	stranger  = "stranger"  // of acme, with no binding
	neighbour = "neighbour" // the administrator of another account
	viewer    = "viewer"    // of acme, with ReadOnly
)

// mayBePublic matches the names of the only routes that may be public.
var mayBePublic = regexp.MustCompile(`^\S+ /(sts/|authz/|\.well-known/|` +
	`token$|auth/login$|oauth/token$|health$|ready$|metrics$|openapi.json$)`)

// isRightAnswer reports whether a user got a refusal, or else only what that user may have.
func isRightAnswer(route httpapi.Route, user string, answer Answer) bool {
	succeeded := answer.Status == 200
	showsAcme := strings.Contains(answer.Raw, private)
	isRead := strings.HasPrefix(route.Action, "iam:Get") || strings.HasPrefix(route.Action, "iam:List")
	isOperators := slices.Contains([]string{"/keys", "/collateral", "/nodes"}, route.Path)
	switch {
	case user == viewer && route.Path == "/policies/check", user != stranger && route.Path == "/evidence/inspect":
		return succeeded // these change nothing
	case user == viewer && isRead && !isOperators:
		return succeeded && (showsAcme || route.Path == "/reach/*")
	case user == neighbour && route.Method == http.MethodGet && succeeded:
		// This is a list of its own account's.
		traceOfAcme := "acme"
		if route.Path == "/audit" {
			traceOfAcme = `"account":"acme"` // its own attempts on acme are in its log
		}
		return !showsAcme && !strings.Contains(answer.Raw, traceOfAcme)
	default:
		return isRefusal(route, user, answer)
	}
}

func isRefusal(route httpapi.Route, user string, answer Answer) bool {
	action := route.Action
	if action == httpapi.EachObject || (route.Path == "/replay" && user == neighbour) {
		action = "iam:CreateRole" // what the draft manifest needs
	}
	forbidden := answer.Status == 403 && strings.Contains(answer.Raw, action+" is not allowed")
	hidden := user == neighbour && answer.Status == 404
	refusedByOAuth := answer.Body["active"] == false || answer.Body["error"] == "unauthorized_client"
	return forbidden || hidden || refusedByOAuth
}

// checkRoute tries a route without a token, and as each of the users.
func (s *acme) checkRoute(route httpapi.Route, users []*User) {
	switch route.Action {
	case httpapi.Public:
		if !mayBePublic.MatchString(nameOf(route)) {
			s.t.Errorf("%s is public", nameOf(route))
		}
		return
	case httpapi.Self, httpapi.Peer:
		s.Call(route.Method, route.Path, Object{}, "").Want(401)
		return
	case httpapi.EachObject, "secret:Get":
	default:
		if !policyengine.OwnAction(route.Action) {
			s.t.Errorf("%s has no action", nameOf(route))
			return
		}
	}
	a := s.attemptOn(route)
	s.Call(route.Method, a.pathOn(route), a.body, "", "Content-Type", "application/json").Want(401)
	request := route.Method + " " + a.pathOn(route)
	for _, u := range users {
		answer := u.Do(request, a.body)
		if !isRightAnswer(route, u.ID, answer) {
			s.t.Errorf("%s as %s does not keep to %s: %d %.300s",
				request, u.ID, route.Action, answer.Status, answer.Raw)
		}
	}
}

func TestEveryRouteKeepsToItsAction(t *testing.T) {
	s := startAcme(t)
	s.Create("accounts", Object{"id": "other"})
	users := []*User{
		s.User(stranger, "acme"),
		s.User(neighbour, "other", "AccountAdmin account/other"),
		s.User(viewer, "acme", "ReadOnly account/acme"),
	}
	countChanges := func() int { return strings.Count(AuditText(s.Path()), `"kind":"change"`) }
	before := countChanges()
	for _, route := range httpapi.Routes() {
		s.checkRoute(route, users)
	}
	if made := countChanges() - before; made != 0 {
		t.Errorf("users without permission made %d changes", made)
	}

	// The same requests work for someone with permission, so the refusals above mean something.
	skippedActions := []string{httpapi.Public, httpapi.Self, httpapi.Peer, "secret:Get"}
	skippedPaths := []string{"/keys/retire", "/collateral"}
	for _, route := range httpapi.Routes() {
		skipped := slices.Contains(skippedActions, route.Action) || slices.Contains(skippedPaths, route.Path)
		if skipped || route.Method == http.MethodDelete {
			continue
		}
		a := s.attemptOn(route)
		answer := s.Admin(route.Method, a.pathOn(route), a.body, "Content-Type", "application/json")
		if answer.Status >= 300 {
			t.Errorf("%s fails even for root: %s", nameOf(route), answer.Raw)
		}
	}
}

func TestAnotherTenantsObjectIsLikeNone(t *testing.T) {
	s := startAcme(t)
	s.Create("accounts", Object{"id": "other"})
	u := s.User("neighbour", "other", "AccountAdmin account/other")
	for _, request := range []string{"GET /roles/", "DELETE /roles/", "PATCH /roles/"} {
		theirs := u.Do(request+"r", Object{})
		none := u.Do(request+"q", Object{})
		if theirs.Raw != strings.ReplaceAll(none.Raw, `"q\"`, `"r\"`) {
			t.Errorf("%s tells another's role from none: %s, and %s", request, theirs.Raw, none.Raw)
		}
	}
	for _, filter := range []string{"account_id=acme", "label=l", "search=read", "account_id=system"} {
		if ids := u.Do("GET /roles?"+filter).IDs() + u.Do("GET /principals?"+filter).IDs(); ids != "" {
			t.Errorf("%s shows %s", filter, ids)
		}
	}
	binding := Object{"principal_id": "neighbour", "role_id": "r", "scope": "account/other"}
	u.Do("POST /bindings", binding).Want(404, `no role "r"`)
	u.Do("POST /api-keys", Object{"principal_id": "vm", "account_id": "other"}).Want(404, `no principal "vm"`)
	principal := Object{"id": "mole", "account_id": "other", "groups": []string{"p"}}
	u.Do("POST /principals", principal).Want(201, "has no group")
}
