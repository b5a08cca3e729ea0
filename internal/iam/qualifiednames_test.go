package iam_test

import (
	"net/url"
	"strings"
	"testing"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// withNames starts a server on which acme's objects have names that are not their ids.
func withNames(t *testing.T) (s *Server, acme, other *User) {
	s = Start(t).Tenant()
	s.Create("accounts", Object{"id": "other"})
	acme = s.User("acme-admin", "acme", "AccountAdmin account/acme")
	other = s.User("other-admin", "other", "AccountAdmin account/other")
	s.Create("principals", Object{"id": "p1", "name": "alice", "account_id": "acme", "principal_type": "human"})
	s.Create("principals", Object{"id": "g1", "name": "ml", "account_id": "acme", "principal_type": "group"})
	s.Create("roles", Object{"id": "r1", "name": "getter", "account_id": "acme", "access_policy": Allow("kbs:GetKey")})
	s.Create("reference-sets", Object{"id": "s1", "name": "images", "account_id": "acme"})
	s.Create("api-keys", Object{"id": "k1", "name": "ci", "principal_id": "p1"})
	return s, acme, other
}

// createdField returns a field of the object that an answer has created.
func createdField(a Answer, kind, name string) any { return a.Want(201).Body[kind].(Object)[name] }

func wantSame(t *testing.T, got, want any) {
	t.Helper()
	if got != want {
		t.Errorf("got %v, want %v", got, want)
	}
}

// wantInBody requires that an answer has a status, and some text in its JSON.
func wantInBody(t *testing.T, a Answer, status int, text string) {
	t.Helper()
	if a.Status != status || !strings.Contains(a.Raw, text) {
		t.Fatalf("got %d %s, want %d with %s", a.Status, a.Raw, status, text)
	}
}

func TestQualifiedNamesInPaths(t *testing.T) {
	s, acme, _ := withNames(t)
	acme.Do("POST /api-keys/acme/ci/rotate").Want(200)
	acme.Do("POST /api-keys/acme%2Fci/rotate").Want(200)
	acme.Do("PUT /principals/acme/alice/password", Object{"password": "correct horse battery"}).Want(204)
	wantSame(t, acme.Do("GET /roles/system/ReadOnly").Text("id"), "ReadOnly")
	wantSame(t, s.Admin("GET", "/principals/system/root", nil).Text("id"), "root")
	acme.Do("DELETE /roles/system/ReadOnly").Want(403, "built-in")
	acme.Do("PATCH /roles/acme/getter", Object{"id": "acme/reader"}).Want(400, "an id never changes")

	for _, o := range []struct{ kinds, name, id string }{
		{kinds: "api-keys", name: "ci", id: "k1"},
		{kinds: "principals", name: "alice", id: "p1"},
		{kinds: "roles", name: "getter", id: "r1"},
		{kinds: "reference-sets", name: "images", id: "s1"},
	} {
		path := "/" + o.kinds + "/"
		for _, given := range []string{"acme/" + o.name, "acme%2F" + o.name, "acme/" + o.id} {
			wantSame(t, acme.Do("GET /v1"+path+given).Text("id"), o.id)
			wantSame(t, acme.Do("PATCH "+path+given, Object{"id": "acme/" + o.name}).Text("id"), o.id)
		}
		acme.Do("GET " + path + o.name).Want(404)
		s.Admin("GET", path+"other/"+o.id, nil).Want(404)
		acme.Do("PUT "+path+"acme/"+o.name, acme.Do("GET "+path+o.id).Body).Want(200)
		acme.Do("DELETE " + path + "acme/" + o.name).Want(204)
		acme.Do("GET " + path + o.id).Want(404)
	}

	s.Create("roles", Object{"id": "odd", "name": "a/b 100%", "account_id": "acme"})
	wantSame(t, acme.Do("GET /roles/"+url.PathEscape("acme/a/b 100%")).Text("id"), "odd")
}

func TestQualifiedNamesAreStoredAsIDs(t *testing.T) {
	s, acme, _ := withNames(t)
	bound := acme.Do("POST /bindings", bind("acme/ml", "acme/getter", "account/acme"))
	wantSame(t, createdField(bound, "binding", "principal_id"), "g1")
	wantSame(t, createdField(bound, "binding", "role_id"), "r1")
	builtIn := acme.Do("POST /bindings", bind("p1", "system/ReadOnly", "account/acme"))
	wantSame(t, createdField(builtIn, "binding", "role_id"), "ReadOnly")
	key := acme.Do("POST /api-keys", Object{"principal_id": "acme/alice"})
	wantSame(t, createdField(key, "api_key", "principal_id"), "p1")
	acme.Do("PATCH /api-keys/k1", Object{"principal_id": "acme/alice"}).Want(200)

	s.Create("principals", Object{"id": "g2", "name": "ml", "account_id": "other", "principal_type": "group"})
	joined := s.Admin("PATCH", "/principals/p1", Object{"groups": []string{"acme/ml", "other/ml", "acme/vm"}})
	wantInBody(t, joined, 200, `"groups":["g1","other/ml","acme/vm"]`)

	for _, c := range []struct{ claim, name, id string }{
		{claim: "principal", name: "acme/alice", id: "p1"},
		{claim: "role", name: " acme/getter", id: "r1"},
	} {
		revoked := acme.Do("POST /revocations", Object{"account_id": "acme", "claim": c.claim, "value": c.name})
		wantSame(t, createdField(revoked, "revocation", "value"), c.id)
		listed := acme.Do("GET /revocations?claim=" + c.claim + "&value=" + url.QueryEscape(c.name))
		wantSame(t, listed.IDs(), createdField(revoked, "revocation", "id"))
	}
	acme.Do("POST /revocations", Object{"account_id": "acme", "claim": "role", "value": "acme/x"}).Want(404, "no role")

	byNames := acme.Do("GET /bindings?principal_id=acme/ml&role_id=acme/getter")
	wantSame(t, byNames.IDs(), createdField(bound, "binding", "id"))
	wantSame(t, acme.Do("GET /principals?groups=acme/ml").IDs(), "p1")
	wantSame(t, acme.Do("GET /principals?groups=other/ml").IDs(), "p1") // a label, whatever other has
	wantSame(t, acme.Do("GET /bindings?principal_id=acme/nobody").IDs(), "")
}

func TestSearchingTheAuditLogByQualifiedName(t *testing.T) {
	s, acme, _ := withNames(t)
	s.Patch("/roles/reader", Object{"name": "inference"})
	decision := s.Assume(s.Attest(Healthy)).Text("decision_id")
	wantSame(t, acme.Do("GET /audit?kind=assume-role&role=acme/inference&principal=acme/vm").IDs(), decision)
	acme.Do("DELETE /principals/vm").Want(204)
	wantSame(t, acme.Do("GET /audit?kind=assume-role&principal=acme/vm").IDs(), decision)
	wantSame(t, acme.Do("GET /audit?kind=assume-role&principal=other/vm").IDs(), "")
}

func TestApprovedTakesAQualifiedName(t *testing.T) {
	s, acme, other := withNames(t)
	release := []Object{{"name": "v1", "claims": Object{"measurement": []string{strings.Repeat("12", 48)}}}}
	s.Create("reference-sets", Object{"name": "images", "releases": release})
	s.Create("reference-sets", Object{"name": "system/images", "account_id": "acme"})
	trust := func(set string) Object { return Object{"trust_policy": `approved("` + set + `")`} }

	acme.Do("PATCH /roles/reader", trust("system/images")).Want(200)
	s.Assume(s.Attest(Healthy)).Want(200)
	acme.Do("PATCH /roles/reader", trust("acme/images")).Want(200)
	s.Assume(s.Attest(Healthy)).Want(401, "trust_denied")
	other.Do("POST /roles", Object{"account_id": "other", "trust_policy": `approved("acme/images")`}).
		Want(400, "no reference set")
}

// A stranger gets one answer, whether acme has no object of a name, one, or several.
func TestAmbiguityIsToldOnlyToThoseWhoSeeIt(t *testing.T) {
	s, acme, other := withNames(t)
	requests := func(u *User, account string) []Answer {
		scope := "account/" + account
		return []Answer{
			u.Do("GET /roles/acme/x"),
			u.Do("DELETE /principals/acme/x"),
			u.Do("PUT /principals/acme/x/password", Object{"password": "correct horse battery"}),
			u.Do("POST /bindings", bind(u.ID, "acme/x", scope)),
			u.Do("POST /api-keys", Object{"principal_id": "acme/x"}),
			u.Do("POST /api-keys", Object{"principal_id": "acme/x", "account_id": account}),
			u.Do("GET /bindings?role_id=acme/x"),
			u.Do("POST /apply", Object{"manifest": Object{"roles": []Object{{"id": "acme/x"}}}}),
		}
	}
	unknown := requests(other, "other")
	for range 2 {
		s.Create("roles", Object{"name": "x", "account_id": "acme"})
		s.Create("principals", Object{"name": "x", "account_id": "acme", "principal_type": "human"})
		for i, got := range requests(other, "other") {
			if got.Status != unknown[i].Status || got.Body["error"] != unknown[i].Body["error"] {
				t.Errorf("request %d gets %s, and for an unknown name %s", i, got.Raw, unknown[i].Raw)
			}
		}
	}
	other.Do("POST /bindings", bind("acme/x", "ReadOnly", "account/other")).Want(404, `no principal "acme/x"`)
	for _, got := range requests(acme, "acme") {
		got.Want(400, "ambiguous", "acme/x")
	}

	// Whoever sees one of the two learns nothing of the other, and gets neither.
	s.Create("principals", Object{"name": "x", "account_id": "acme", "project": "web"})
	s.User("lead", "acme", "ProjectAdmin "+web).Do("GET /principals/acme/x").Want(404)
}

func TestAResetByQualifiedNameStillNeedsThePrincipalsRights(t *testing.T) {
	s, acme, _ := withNames(t)
	// The administrator holds as much as alice, but not for as long.
	s.Create("bindings", bind("p1", "AccountAdmin", "account/acme"))
	s.Patch("/bindings/acme-admin-AccountAdmin", Object{"expires_at": s.Clock.Now().Add(time.Hour)})
	acme.Do("PUT /principals/acme/alice/password", Object{"password": "correct horse battery"}).Want(403, holdsMore)
	acme.Do("POST /api-keys", Object{"principal_id": "acme/alice"}).Want(403, holdsMore)
}

func TestAProjectsAdministratorMakesAKeyByQualifiedName(t *testing.T) {
	s, _, _ := withNames(t)
	s.Patch("/principals/p1", Object{"project": "web"})
	lead := s.User("lead", "acme", "ProjectAdmin "+web)
	key := lead.Do("POST /api-keys", Object{"principal_id": "acme/alice"})
	wantSame(t, createdField(key, "api_key", "principal_id"), "p1")
	lead.Do("POST /api-keys", Object{"principal_id": "acme/vm"}).Want(404, "no principal")
}

func TestSigningInByQualifiedName(t *testing.T) {
	Slow(t)
	s, acme, _ := withNames(t)
	const password = "correct horse battery"
	login := func(name, password string) Answer {
		return s.Call("POST", "/auth/login", Object{"username": name, "password": password}, "")
	}
	acme.Do("PUT /principals/acme/alice/password", Object{"password": password}).Want(204)
	token := login("acme/alice", password).Text("access_token")
	wantSame(t, Claims(token)["sub"], "p1")
	login("alice", password).Want(401, "is wrong")
	login("other/p1", password).Want(401, "is wrong")

	form := url.Values{"token": {token}, "client_id": {"acme/alice"}}
	s.Call("POST", "/oauth/revoke", form.Encode(), "").Want(200)
	s.Call("GET", "/auth/me", nil, token).Want(401, "revoked")

	// The three ways to write the name share one count of failures.
	for i := range 10 {
		login([]string{"p1", "acme/p1", "acme/alice"}[i%3], "a wrong password").Want(401)
	}
	login("acme/alice", password).Want(429, "locked")
	acme.Do("PUT /principals/acme/alice/password", Object{"password": password}).Want(204)
	login("p1", password).Want(200)
}
