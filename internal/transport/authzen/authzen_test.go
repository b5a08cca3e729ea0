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

func decisions(a Answer) (text string) {
	items, isBatch := a.Want(200).Body["evaluations"].([]any)
	if !isBatch {
		return fmt.Sprint(a.Body["decision"])
	}
	for _, item := range items {
		text += fmt.Sprint(item.(Object)["decision"], " ")
	}
	return text
}

func TestTheInteropScenario(t *testing.T) {
	var vectors map[string][]struct{ Request, Expected json.RawMessage }
	NoError(t, json.Unmarshal(Must(os.ReadFile(Shared(t, "authzen", "decisions-authorization-api-1_0-02.json"))), &vectors))
	s := Start(t)
	s.Create("accounts", Object{"id": "todo"})
	app := s.User("app", "todo", "KeyBroker account/todo")
	own := Object{"effect": "Allow", "actions": []string{"can_update_todo", "can_delete_todo"}, "when": "request.context.resource.ownerID == principal.attributes.email"}
	for role, actions := range map[string][]string{"viewer": nil, "editor": {"can_create_todo"}, "admin": {"can_create_todo", "can_delete_todo"}, "evil_genius": {"can_create_todo", "can_update_todo"}} {
		statements := []Object{{"effect": "Allow", "actions": append(actions, "can_read_*")}}
		if actions != nil {
			statements = append(statements, own)
		}
		s.Create("roles", Object{"id": role, "account_id": "todo", "access_policy": Object{"statements": statements}})
	}
	// The users are in the README beside the vectors.
	for line := range strings.Lines(string(Must(os.ReadFile(Shared(t, "authzen", "README.md"))))) {
		if user := strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune("|`, \n", r) }); len(user) > 2 && strings.Contains(user[1], "@") {
			s.Create("principals", Object{"id": user[0], "account_id": "todo", "principal_type": "human", "attributes": Object{"email": user[1]}})
			for _, role := range user[2:] {
				s.Create("bindings", Object{"principal_id": user[0], "role_id": role, "scope": "account/todo"})
			}
		}
	}
	count := 0
	for route, cases := range vectors {
		for _, c := range cases {
			want := strings.Join(regexp.MustCompile("true|false").FindAllString(string(c.Expected), -1), " ")
			if got := strings.TrimSpace(decisions(app.Do("POST /access/v1/"+route, string(c.Request)))); got != want {
				t.Errorf("%s: got %s, want %s", c.Request, got, want)
			}
			count += len(strings.Fields(want))
		}
	}
	if count != 46 {
		t.Errorf("%d decisions", count)
	}
}

func TestBatchesSubjectsAndErrors(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "other"})
	s.Create("roles", Object{"id": "r", "access_policy": `resource.name == "a"`})
	app := s.User("app", "acme", "KeyBroker account/acme")
	s.User("bob", "acme", "r account/acme")
	s.User("eve", "other", "r account/other")
	doc := func(id string) Object { return Object{"resource": Object{"type": "doc", "id": id}} }
	ask := func(kind, subject string, more Object) Object {
		return Set(Set(more, "subject", Object{"type": kind, "id": subject}), "action", Object{"name": "read"})
	}
	const one, many = "POST /access/v1/evaluation", "POST /access/v1/evaluations"
	items := []Object{doc("b"), doc("a"), {}, doc("arn:trustee::other:doc/a"), doc("a")}
	for semantic, want := range map[string]string{"execute_all": "false true false false true ", "deny_on_first_deny": "false ", "permit_on_first_permit": "false true "} {
		if got := decisions(app.Do(many, ask("user", "bob", Object{"evaluations": items, "options": Object{"evaluations_semantic": semantic}}))); got != want {
			t.Errorf("%s: %s", semantic, got)
		}
	}
	for subject, want := range map[[2]string]string{
		{"user", "bob"}: "true", {"user", "eve"}: "false", {"user", "nobody"}: "false", {"user", "vm"}: "false", {"token", s.Session()}: "true", {"token", "junk"}: "false",
	} {
		if got := decisions(app.Do(many, ask(subject[0], subject[1], doc("a")))); got != want {
			t.Errorf("%.20s: %s", subject, got)
		}
	}
	app.Do(one, ask("user", "eve", doc("arn:trustee::other:doc/a"))).Want(403, "sts:EvaluatePrincipal")
	app.Do(one, doc("a")).Want(400, "subject")
	app.Do(many, ask("user", "bob", Object{"options": Object{"evaluations_semantic": "any"}})).Want(400, "evaluations_semantic")
	s.Call("POST", "/access/v1/evaluation", ask("user", "bob", doc("a")), app.Token()).Want(400, "Content-Type")
	app.Do("POST /authz/evaluate", Object{"principal_id": "bob", "action": "read", "resource": "arn:trustee::acme:doc/a"}).Allowed()
	s.Call("POST", "/authz/evaluate", Object{"principal_id": "bob", "action": "read", "resource": "arn:trustee::acme:doc/a"}, "").Want(401)
	if s.Patch("/principals/bob", Object{"enabled": false}); decisions(app.Do(one, ask("user", "bob", doc("a")))) != "false" {
		t.Error("a disabled principal is allowed")
	}
	if found := s.Call("GET", "/.well-known/authzen-configuration", nil, ""); found.Text("access_evaluation_endpoint") != s.URL+"/access/v1/evaluation" {
		t.Errorf("got %s", found.Raw)
	}
}
