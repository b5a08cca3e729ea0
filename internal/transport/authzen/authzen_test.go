package authzen_test

import (
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// decisions returns the decision of an answer, or those of a batch, separated by spaces.
func decisions(a Answer) string {
	items, isBatch := a.Want(200).Body["evaluations"].([]any)
	if !isBatch {
		return fmt.Sprint(a.Body["decision"])
	}
	var all []string
	for _, item := range items {
		all = append(all, fmt.Sprint(item.(Object)["decision"]))
	}
	return strings.Join(all, " ")
}

// createTodoRoles creates the roles of the AuthZEN working group's to-do application.
func createTodoRoles(s *Server) {
	editOwnTodos := Object{
		"effect":  "Allow",
		"actions": []string{"can_update_todo", "can_delete_todo"},
		"when":    "request.context.resource.ownerID == principal.attributes.email",
	}
	for role, actions := range map[string][]string{
		"viewer":      nil,
		"editor":      {"can_create_todo"},
		"admin":       {"can_create_todo", "can_delete_todo"},
		"evil_genius": {"can_create_todo", "can_update_todo"},
	} {
		statements := []Object{{"effect": "Allow", "actions": append(actions, "can_read_*")}}
		if actions != nil {
			statements = append(statements, editOwnTodos)
		}
		s.Create("roles", Object{"id": role, "account_id": "todo", "access_policy": Object{"statements": statements}})
	}
}

// createTodoUsers creates the users in the README beside the vectors. Its table has their id, email and roles.
func createTodoUsers(t *testing.T, s *Server) {
	readme := Must(os.ReadFile(Shared(t, "authzen", "README.md")))
	isSeparator := func(r rune) bool { return strings.ContainsRune("|`, \n", r) }
	for line := range strings.Lines(string(readme)) {
		cells := strings.FieldsFunc(line, isSeparator)
		if len(cells) <= 2 || !strings.Contains(cells[1], "@") {
			continue
		}
		s.Create("principals", Object{
			"id":             cells[0],
			"account_id":     "todo",
			"principal_type": "human",
			"attributes":     Object{"email": cells[1]},
		})
		for _, role := range cells[2:] {
			s.Create("bindings", Object{"principal_id": cells[0], "role_id": role, "scope": "account/todo"})
		}
	}
}

func TestTheInteropScenario(t *testing.T) {
	var vectors map[string][]struct{ Request, Expected json.RawMessage }
	file := Must(os.ReadFile(Shared(t, "authzen", "decisions-authorization-api-1_0-02.json")))
	NoError(t, json.Unmarshal(file, &vectors))
	s := Start(t)
	s.Create("accounts", Object{"id": "todo"})
	app := s.User("app", "todo", "KeyBroker account/todo")
	createTodoRoles(s)
	createTodoUsers(t, s)

	boolean := regexp.MustCompile("true|false")
	count := 0
	for route, cases := range vectors {
		for _, c := range cases {
			expected := boolean.FindAllString(string(c.Expected), -1)
			want := strings.Join(expected, " ")
			got := decisions(app.Do("POST /access/v1/"+route, string(c.Request)))
			if got != want {
				t.Errorf("%s: got %s, want %s", c.Request, got, want)
			}
			count += len(expected)
		}
	}
	if count != 46 {
		t.Errorf("the vectors have %d decisions, want 46", count)
	}
}

const (
	evaluateOne = "POST /access/v1/evaluation"
	evaluateAll = "POST /access/v1/evaluations"
)

// startWithUsers returns a server on which bob of acme, and eve of another account, may use their own account's
// resources that are named "a". app may ask about acme's.
func startWithUsers(t *testing.T) (s *Server, app *User) {
	s = Start(t).Tenant()
	s.Create("accounts", Object{"id": "other"})
	s.Create("roles", Object{"id": "r", "access_policy": `resource.name == "a"`})
	app = s.User("app", "acme", "KeyBroker account/acme")
	s.User("bob", "acme", "r account/acme")
	s.User("eve", "other", "r account/other")
	return s, app
}

func doc(id string) Object {
	return Object{"resource": Object{"type": "doc", "id": id}}
}

// ask adds a subject and the action "read" to a request.
func ask(subjectType, subjectID string, request Object) Object {
	request["subject"] = Object{"type": subjectType, "id": subjectID}
	request["action"] = Object{"name": "read"}
	return request
}

func TestABatchStopsAsItsSemanticSays(t *testing.T) {
	_, app := startWithUsers(t)
	items := []Object{doc("b"), doc("a"), {}, doc("arn:trustee::other:doc/a"), doc("a")}
	for semantic, want := range map[string]string{
		"execute_all":            "false true false false true",
		"deny_on_first_deny":     "false",
		"permit_on_first_permit": "false true",
	} {
		batch := Object{"evaluations": items, "options": Object{"evaluations_semantic": semantic}}
		answer := app.Do(evaluateAll, ask("user", "bob", batch))
		got := decisions(answer)
		if got != want || answer.Body["evaluations"] == nil {
			t.Errorf("%s: got %s, want a list of %s", semantic, answer.Raw, want)
		}
	}
}

func TestOnlyASubjectWithPermissionIsAllowed(t *testing.T) {
	s, app := startWithUsers(t)
	for _, c := range []struct{ subjectType, id, want string }{
		{subjectType: "user", id: "bob", want: "true"},
		{subjectType: "user", id: "eve", want: "false"},
		{subjectType: "user", id: "nobody", want: "false"},
		{subjectType: "user", id: "vm", want: "false"},
		{subjectType: "token", id: s.Session(), want: "true"},
		{subjectType: "token", id: "junk", want: "false"},
	} {
		got := decisions(app.Do(evaluateAll, ask(c.subjectType, c.id, doc("a"))))
		if got != c.want {
			t.Errorf("%s %.20s: got %s, want %s", c.subjectType, c.id, got, c.want)
		}
	}

	native := Object{"principal_id": "bob", "action": "read", "resource": "arn:trustee::acme:doc/a"}
	app.Do("POST /authz/evaluate", native).Allowed()
	s.Call("POST", "/authz/evaluate", native, "").Want(401)

	s.Patch("/principals/bob", Object{"enabled": false})
	if decisions(app.Do(evaluateOne, ask("user", "bob", doc("a")))) != "false" {
		t.Error("a disabled principal is allowed")
	}
}

func TestBadRequestsAreRefused(t *testing.T) {
	s, app := startWithUsers(t)
	app.Do(evaluateOne, ask("user", "eve", doc("arn:trustee::other:doc/a"))).Want(403, "sts:EvaluatePrincipal")
	app.Do(evaluateOne, doc("a")).Want(400, "subject")
	unknownSemantic := Object{"options": Object{"evaluations_semantic": "any"}}
	app.Do(evaluateAll, ask("user", "bob", unknownSemantic)).Want(400, "evaluations_semantic")
	s.Call("POST", "/access/v1/evaluation", ask("user", "bob", doc("a")), app.Token()).Want(400, "Content-Type")
}

func TestDiscoveryNamesTheEndpoint(t *testing.T) {
	s := Start(t)
	found := s.Call("GET", "/.well-known/authzen-configuration", nil, "")
	if found.Text("access_evaluation_endpoint") != s.URL+"/access/v1/evaluation" {
		t.Errorf("discovery names another endpoint: %s", found.Raw)
	}
}
