package servertest

import (
	"net/http"
	"strings"
)

// Tenant makes the account "acme", its runtime principal "vm", and the role
// "reader", which lets a [Healthy] guest do anything in the account.
func (s *Server) Tenant() *Server {
	s.tb.Helper()
	s.Create("accounts", Object{"id": "acme"})
	s.Create("principals", Object{"id": "vm", "account_id": "acme", "principal_type": "runtime"})
	s.Create("roles", Object{
		"id":            "reader",
		"account_id":    "acme",
		"trust_policy":  Pin,
		"access_policy": "true",
		"accept_risks":  []string{"simulated"},
	})
	return s
}

// A User is a principal with an API key.
type User struct {
	ID, Key string

	server *Server
	scopes []string
}

// User makes a service principal in an account, with a key, and a binding for each "role scope".
// Its tokens are for Vouchsafe's own API, and for kbs:GetKey and secret:Get.
func (s *Server) User(id, account string, bindings ...string) *User {
	s.tb.Helper()
	u := &User{ID: id, server: s, scopes: []string{"iam", "kbs:GetKey", "secret:Get"}}
	s.Create("principals", Object{"id": id, "account_id": account, "principal_type": "service"})
	key := s.Create("api-keys", Object{"id": id + "-key", "principal_id": id, "scopes": u.scopes})
	u.Key, _ = key.Body["secret"].(string)
	for _, b := range bindings {
		role, scope, _ := strings.Cut(b, " ")
		s.Create("bindings", Object{"id": id + "-" + role, "principal_id": id, "role_id": role, "scope": scope})
	}
	return u
}

// Token returns a new token of the user.
func (u *User) Token() string {
	u.server.tb.Helper()
	request := Object{"aud": "iam", "scopes": u.scopes}
	return u.server.Call(http.MethodPost, "/token", request, u.Key).Text("access_token")
}

// Do makes a request, such as "GET /roles", as the user.
func (u *User) Do(request string, body ...any) Answer {
	u.server.tb.Helper()
	method, path, _ := strings.Cut(request, " ")
	var content any
	if len(body) > 0 {
		content = body[0]
	}
	return u.server.Call(method, path, content, u.Token(), "Content-Type", "application/json")
}

// GetKey asks whether the user may get a key.
func (u *User) GetKey(resource string) Answer {
	u.server.tb.Helper()
	return u.server.Evaluate(u.Token(), Object{"resource": resource, "audience": "iam"})
}

// IDs returns the ids of the objects in a list, with spaces between them.
func (a Answer) IDs() string {
	a.tb.Helper()
	var ids []string
	for _, field := range a.Want(http.StatusOK).Body {
		objects, _ := field.([]any)
		for _, o := range objects {
			ids = append(ids, o.(Object)["id"].(string))
		}
	}
	return strings.Join(ids, " ")
}

// Allow returns a policy that allows some actions.
func Allow(actions ...string) Object {
	return Object{"statements": []Object{{"sid": "Some", "effect": "Allow", "actions": actions}}}
}

// Deny returns a policy that denies some actions when an expression is true.
func Deny(when string, actions ...string) Object {
	return Object{"statements": []Object{{"effect": "Deny", "actions": actions, "when": when}}}
}
