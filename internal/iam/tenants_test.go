package iam_test

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/guestclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

const (
	inWeb     = "arn:trustee::acme:kbs/key/web"
	inDB      = "arn:trustee::acme:kbs/key/db"
	web       = "account/acme/project/web"
	holdsMore = "do not hold"
)

func projects(t *testing.T) *Server {
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "other"})
	s.Create("roles", Object{"id": "getter", "access_policy": Allow("kbs:GetKey", "secret:Get")})
	s.Create("resources", Object{"arn": inWeb, "project": "web", "attributes": Object{"node": "n1"}})
	s.Create("resources", Object{"arn": inDB, "project": "db"})
	return s
}

func bind(principal, role, scope string) Object {
	return Object{"principal_id": principal, "role_id": role, "scope": scope}
}

// mintToken exchanges a user's API key for a token with one audience and one scope.
func mintToken(s *Server, u *User, audience, scope string) string {
	return s.Call("POST", "/token", Object{"aud": audience, "scopes": []string{scope}}, u.Key).Text("access_token")
}

func TestEachScopeContainsTheNext(t *testing.T) {
	s := projects(t)
	resources := []string{
		inWeb,
		"arn:trustee::acme:kbs/key/web2",
		inDB,
		Key,
		"arn:trustee::other:kbs/key/web",
		"opaque",
	}
	s.Create("resources", Object{"arn": resources[1], "project": "web"})
	s.Create("resources", Object{"arn": resources[4], "project": "web"})
	for scope, reached := range map[string]int{inWeb: 1, web: 2, "account/acme": 4, "system": 6} {
		u := s.User(fmt.Sprint("u", reached), "other", "getter "+scope)
		for i, resource := range resources {
			answer := u.GetKey(resource)
			if i >= reached {
				answer.Denied("holds no role")
				continue
			}
			record := s.Record(answer.Allowed())
			if answer.Body["binding"] != u.ID+"-getter" {
				t.Errorf("the answer does not name the binding: %s", answer.Raw)
			}
			if record.Role != "getter" || record.Statement != `statement "Some"` {
				t.Errorf("the record does not name the role and its statement: %+v", record)
			}
		}
	}
	s.Admin("DELETE", "/resources/"+inWeb, nil).Want(409, `binding "u1-getter"`)
	for says, b := range map[string]Object{
		"scope must be":        bind("vm", "getter", "account/system"),
		"needs a principal_id": bind("vm", "getter", ""),
		"only by assuming it":  bind("vm", "reader", web),
		"when is null":         Set(bind("vm", "getter", web), "when", json.RawMessage("null")),
		"did you mean":         Set(bind("vm", "getter", web), "when", "resource.nmae == 'a'"),
	} {
		s.Admin("POST", "/bindings", b).Want(400, says)
	}
	s.Admin("POST", "/bindings", bind("vm", "Readonly", web)).Want(404, `did you mean "ReadOnly"`)
	s.Admin("PATCH", "/roles/getter", Object{"trust_policy": "true"}).Want(409, "only by assuming it")
}

func TestWhenABindingCounts(t *testing.T) {
	s := projects(t)
	u := s.User("u", "acme", "getter account/acme")
	change := func(patch Object) { s.Patch("/bindings/u-getter", patch) }
	change(Object{"when": `resource.attributes.node == "n1"`, "expires_at": s.Clock.Now().Add(time.Minute)})
	u.GetKey(inWeb).Allowed()
	u.GetKey(inDB).Denied()
	s.Clock.Advance(time.Minute)
	u.GetKey(inWeb).Denied()
	change(Object{"when": nil, "expires_at": nil, "enabled": false})
	u.GetKey(inWeb).Denied()
	change(Object{"enabled": true})
	s.Evaluate(mintToken(s, u, "kbs", "iam")).Denied("scope_denied")

	// A Deny outweighs the other role, also where its binding's condition errs.
	s.Create("roles", Object{"id": "no", "access_policy": Deny("true", "kbs:*")})
	s.Create("bindings", Set(bind("u", "no", "account/acme"), "when", `resource.attributes.node == "n2"`))
	u.GetKey(inWeb).Allowed()
	u.GetKey(inDB).Denied(`role "no"`)

	// A principal of another account that is made again gets nothing back.
	foreigner := s.User("f", "other", "getter "+web)
	foreigner.GetKey(inWeb).Allowed()
	s.Admin("DELETE", "/api-keys/f-key", nil).Want(204)
	s.Admin("DELETE", "/principals/f", nil).Want(204)
	foreigner = s.User("f", "other")
	s.Patch("/bindings/f-getter", Object{"description": "saved again"})
	foreigner.GetKey(inWeb).Denied()
}

func TestAGroupGivesItsBindingsOnlyToLinkedMembersWhileEnabled(t *testing.T) {
	s := projects(t)
	u := s.User("u", "acme")
	s.Admin("PATCH", "/principals/u", Object{"groups": []string{"ml"}}).Want(200, "has no group")
	s.Create("principals", Object{"id": "ml", "account_id": "acme", "principal_type": "group"})
	s.Create("bindings", bind("ml", "getter", web))
	u.GetKey(inWeb).Denied() // it named the group before there was one
	s.Patch("/principals/u", Object{})
	u.GetKey(inWeb).Allowed()
	if ids := s.Admin("GET", "/principals?groups=ml", nil).IDs(); ids != "u" {
		t.Errorf("the members are %q", ids)
	}
	s.Patch("/principals/ml", Object{"enabled": false})
	u.GetKey(inWeb).Denied()
	s.Admin("POST", "/api-keys", Object{"principal_id": "ml"}).Want(400, "a group has no keys")
}

func TestBuiltInRolesAllowWhatTheySayAndCannotChange(t *testing.T) {
	s := projects(t)
	admin := s.User("admin", "acme", "ProjectAdmin "+web)
	member := s.User("member", "acme", "ProjectMember "+web)
	node := s.User("n1", "acme", "NodeAgent account/acme")
	const mine = "arn:trustee::acme:kbs/key/mine"
	member.Do("POST /resources", Object{"arn": mine, "project": "web"}).Want(201)
	member.Do("POST /resources", Object{"arn": mine + "2", "project": "db"}).Want(403)
	member.Do("PATCH /resources/"+mine, Object{"description": "d"}).Want(200)
	member.Do("PUT /secrets/"+mine, Object{"value": "v"}).Want(204)
	member.Do("PATCH /resources/"+mine, Object{"project": "db"}).Want(403)
	member.Do("PATCH /resources/"+mine, Object{"policy": "true"}).Want(403, holdsMore)
	member.Do("PATCH /resources/"+inWeb, Object{"created_by": "member"}).Want(403)
	member.Do("GET /resources/" + inDB).Want(404)
	member.GetKey(mine).Denied()
	admin.Do("PATCH /resources/"+mine, Object{"policy": "true"}).Want(200)
	admin.Do("PATCH /resources/"+inDB, Object{"project": "web"}).Want(404)
	member.Do("DELETE /resources/"+mine).Want(403, holdsMore)
	admin.Do("POST /principals", Object{"id": "app", "account_id": "acme", "project": "web"}).Want(201)
	for _, b := range []Object{
		bind("app", "getter", inWeb),
		bind("app", "ProjectMember", web),
		bind("app", "ProjectAdmin", web),
		bind("app", "NodeAgent", web),
	} {
		admin.Do("POST /bindings", b).Want(201)
	}
	admin.Do("POST /api-keys", Object{"principal_id": "app", "scopes": []string{"iam", "kbs:GetKey"}}).Want(201)
	admin.Do("POST /roles", Object{"account_id": "acme"}).Want(403)
	for u, want := range map[*User]string{member: mine + " " + inWeb, node: inWeb} {
		if ids := u.Do("GET /resources").IDs(); ids != want {
			t.Errorf("%s lists %s", u.ID, ids)
		}
	}
	node.GetKey(inWeb).Allowed()
	node.GetKey(inDB).Denied()

	member.Do("GET /roles/ProjectAdmin").Want(200)
	for _, method := range []string{"PATCH", "PUT", "DELETE"} {
		s.Admin(method, "/roles/ReadOnly", Object{}).Want(403, "built-in")
	}
	const builtIn = "AccountAdmin Auditor EnvAsserter KeyBroker NodeAgent " +
		"ProjectAdmin ProjectMember ReadOnly SystemAdmin"
	if ids := s.Admin("GET", "/roles?builtin=true", nil).IDs(); ids != builtIn {
		t.Errorf("the built-in roles are %s", ids)
	}
}

func TestPagesAcrossAccounts(t *testing.T) {
	s := projects(t)
	s.Create("accounts", Object{"id": "acme-2"})
	u := s.User("u", "other", "ReadOnly account/other", "Auditor account/acme")
	s.User("hidden", "acme-2")
	s.User("a", "other")
	for path, want := range map[string]string{"/principals": "vm a u ", "/accounts": "acme other "} {
		var ids, token string
		for {
			page := u.Do("GET " + path + "?page_size=1&page_token=" + token)
			ids += page.IDs() + " "
			token = page.Text("next_page_token")
			if token == "" {
				break
			}
		}
		if ids != want {
			t.Errorf("the pages of %s have %q, want %q", path, ids, want)
		}
	}
}

func TestNobodyGivesWhatTheyDoNotHold(t *testing.T) {
	s := projects(t)
	clerkPolicy := Allow(
		"iam:*Binding", "iam:*Role", "iam:*ApiKey", "iam:*Principal", "iam:ResetPassword", "kbs:GetKey")
	s.Create("roles", Object{"id": "clerk", "account_id": "acme", "access_policy": clerkPolicy})
	s.Create("principals", Object{"id": "admins", "account_id": "acme", "principal_type": "group"})
	s.Create("principals", Object{
		"id":             "boss",
		"account_id":     "acme",
		"principal_type": "human",
		"groups":         []string{"admins"},
	})
	s.Create("bindings", Set(Set(bind("admins", "AccountAdmin", "account/acme"), "id", "theirs"), "enabled", false))
	s.Create("principals", Object{"id": "operator", "account_id": "acme", "principal_type": "human"})
	s.Create("bindings", bind("operator", "SystemAdmin", "system"))
	clerk := s.User("clerk", "acme", "clerk account/acme")
	owner := s.User("owner", "acme", "AccountAdmin account/acme")
	lead := s.User("lead", "acme", "ProjectAdmin "+web)
	password := Object{"password": "a long enough password"}
	for i, c := range []struct {
		by      *User
		request string
		body    Object
	}{
		{clerk, "POST /bindings", bind("clerk", "AccountAdmin", "account/acme")},
		{clerk, "POST /bindings", bind("vm", "getter", web)}, // it has secret:Get too
		{clerk, "POST /roles", Object{"account_id": "acme", "trust_policy": "true", "access_policy": Allow("iam:*")}},
		{clerk, "POST /roles", Object{"account_id": "acme", "access_policy": "true"}},
		{clerk, "POST /roles", Object{"account_id": "acme", "access_policy": Allow("iam:${principal.name}")}},
		{clerk, "PATCH /roles/clerk", Object{"access_policy": Allow("iam:*")}},
		{clerk, "PATCH /roles/reader", Object{"trust_policy": "true"}},
		{clerk, "PATCH /bindings/clerk-clerk", Object{"role_id": "AccountAdmin"}},
		{clerk, "PATCH /bindings/theirs", Object{"enabled": true}},
		{clerk, "PATCH /bindings/owner-AccountAdmin", Object{"principal_id": "clerk"}},
		{clerk, "DELETE /bindings/owner-AccountAdmin", nil},
		{clerk, "PATCH /principals/clerk", Object{"groups": []string{"admins"}}},
		{clerk, "POST /principals", Object{"account_id": "acme", "groups": []string{"admins"}}},
		{clerk, "PATCH /principals/owner", Object{"identities": []Object{{"issuer": "x509", "subject": "clerk"}}}},
		{clerk, "PATCH /principals/owner", Object{"enabled": false}},
		{clerk, "POST /api-keys", Object{"principal_id": "owner"}},
		{clerk, "POST /api-keys", Object{"principal_id": "owner", "scopes": []string{"iam:CreateResource"}}},
		{clerk, "POST /api-keys/owner-key/rotate", nil},
		{clerk, "PUT /principals/boss/password", password},
		{owner, "PUT /principals/operator/password", password},
		{owner, "POST /api-keys", Object{"principal_id": "operator"}},
		{owner, "POST /bindings", bind("owner", "SystemAdmin", "account/acme")},
		{lead, "POST /bindings", bind("lead", "AccountAdmin", web)},
		{lead, "POST /bindings", bind("lead", "EnvAsserter", web)},
	} {
		answer := c.by.Do(c.request, c.body)
		if answer.Status != 403 || !strings.Contains(answer.Raw, holdsMore) {
			t.Errorf("case %d, %s, was not refused as an escalation: %d %s", i, c.request, answer.Status, answer.Raw)
		}
	}
	owner.Do("POST /bindings", bind("owner", "ReadOnly", "system")).Want(403, "iam:CreateBinding")
	owner.Do("POST /roles", Object{"access_policy": "true"}).Want(403, "iam:CreateRole")
	lead.Do("POST /bindings", bind("lead", "getter", inDB)).Want(403, "iam:CreateBinding")
	clerk.Do("POST /roles", Object{
		"id":            "less",
		"account_id":    "acme",
		"access_policy": Allow("kbs:GetKey", "iam:GetRole"),
	}).Want(201)
	clerk.Do("POST /bindings", bind("vm", "less", web)).Want(201)
	clerk.Do("POST /api-keys", Object{"principal_id": "vm"}).Want(201)
	owner.Do("PUT /principals/boss/password", password).Want(204)

	// What is held for a time, under a condition, with a Deny or through a narrow token cannot be given for good.
	give := bind("vm", "ReadOnly", web)
	narrow := mintToken(s, owner, "iam", "iam:CreateBinding")
	s.Call("POST", "/bindings", give, narrow).Want(403, holdsMore)
	s.Patch("/bindings/owner-AccountAdmin", Object{"expires_at": s.Clock.Now().Add(time.Hour)})
	owner.Do("POST /bindings", give).Want(403, holdsMore)
	owner.Do("POST /bindings", Set(give, "expires_at", s.Clock.Now().Add(time.Hour))).Want(201)
	s.Patch("/bindings/owner-AccountAdmin", Object{"expires_at": nil, "when": `request.source_ip == "127.0.0.1"`})
	owner.Do("POST /bindings", give).Want(403, holdsMore)
	s.Patch("/bindings/owner-AccountAdmin", Object{"when": nil})
	s.Create("roles", Object{"id": "no", "access_policy": Deny("true", "secret:Get")})
	s.Create("bindings", Set(bind("owner", "no", inDB), "id", "limit"))
	owner.Do("POST /bindings", bind("vm", "getter", "account/acme")).Want(403, holdsMore)
	owner.Do("DELETE /bindings/limit").Want(403, holdsMore)
	owner.Do("POST /bindings", bind("vm", "getter", inWeb)).Want(201)
}

func TestTheLastAdministratorStays(t *testing.T) {
	s := Start(t).Tenant()
	// The arguments are the ids of the administrator's binding, principal and key.
	removals := map[string]Object{
		"DELETE /bindings/%[1]s":  nil,
		"PATCH /bindings/%[1]s":   {"expires_at": "2030-01-01T00:00:00Z"},
		"PUT /bindings/%[1]s":     bind("vm", "SystemAdmin", "system"),
		"PATCH /principals/%[2]s": {"enabled": false},
		"DELETE /api-keys/%[3]s":  nil,
		"PATCH /api-keys/%[3]s":   {"scopes": []string{"kbs:GetKey"}},
	}
	stays := func(token string, ids ...any) {
		t.Helper()
		for request, body := range removals {
			method, path, _ := strings.Cut(fmt.Sprintf(request, ids...), " ")
			s.Call(method, path, body, token).Want(409, "only administrator")
		}
	}
	stays(s.AdminToken(), "bind-root", "root", "key-root")
	next := s.User("next", "acme", "SystemAdmin system")
	next.Do("DELETE /bindings/bind-root").Want(204)
	NoError(t, s.Restart())
	s.Admin("GET", "/roles", nil).Want(403)
	stays(next.Token(), "next-SystemAdmin", "next", "next-key")
}

func TestGuardrailsOnlyDenyAndNeverLockTheirAuthorOut(t *testing.T) {
	s := projects(t)
	const theirs = "arn:trustee::other:kbs/key/k"
	u := s.User("u", "acme", "getter system")
	owner := s.User("owner", "acme", "AccountAdmin account/acme")
	guest := s.Session()
	for _, c := range []struct {
		account string
		// deniesAcme is whether the guardrail also applies to acme's own resource. All apply to the other's.
		deniesAcme bool
	}{
		{account: "system", deniesAcme: true},
		{account: "acme", deniesAcme: true},
		{account: "other", deniesAcme: false},
	} {
		account := c.account
		s.Patch("/accounts/"+account, Object{"guardrails": Deny(`resource.name in ["model", "k"]`, "kbs:*")})
		u.GetKey(theirs).Denied("guardrail_denied", account)
		u.GetKey(inWeb).Allowed()
		if c.deniesAcme {
			u.GetKey(Key).Denied("guardrail_denied", account)
			s.Evaluate(guest).Denied("guardrail_denied")
		} else {
			u.GetKey(Key).Allowed()
		}
		s.Patch("/accounts/"+account, Object{"guardrails": nil})
	}
	set := func(guardrails any) Answer { return owner.Do("PUT /accounts/acme", Object{"guardrails": guardrails}) }
	set("true").Want(400, "only deny")
	set(Allow("kbs:GetKey")).Want(400, "only deny")
	for _, statement := range []Object{
		{},
		{"actions": []string{"iam:Update*"}},
		{"when": "env.debug"},
		{"not_before": "2030-01-01T00:00:00Z"},
	} {
		set(Object{"statements": []Object{Set(statement, "effect", "Deny")}}).Want(400, "lock you out")
	}
	s.Admin("PATCH", "/accounts/system", Object{"guardrails": Deny("true", "iam:*")}).Want(400, "lock you out")
	owner.Do("PATCH /accounts/system", Object{}).Want(404)
	s.Admin("DELETE", "/accounts/system", nil).Want(400, "reserved")

	set(Deny(`principal.id != "owner"`, "iam:DeleteResource", "sts:AssumeRole")).Want(200)
	s.Admin("DELETE", "/resources/"+inDB, nil).Want(403, "guardrail")
	s.Assume(s.Attest(Healthy)).Want(401, "guardrail_denied")
	owner.Do("DELETE /resources/" + inDB).Want(204)
}

func TestAnAPIKeyWorksOnlyWithinItsScopesAndLifetime(t *testing.T) {
	s := Start(t, func(c *config.Config) { c.Server.MintsPerSecond = 5 }).Tenant()
	u := s.User("u", "acme", "ReadOnly account/acme")
	mintWith := func(key string, request Object) Answer { return s.Call("POST", "/token", request, key) }
	mint := func(key string) Answer { return mintWith(key, Object{"aud": "iam", "scopes": []string{"iam"}}) }
	works := func(token string) bool { return s.Call("GET", "/roles", nil, token).Status == 200 }
	mintWith(u.Key, Object{"scopes": []string{"iam"}}).Want(400, "aud is required")
	mintWith(u.Key, Object{"aud": "db", "scopes": []string{"db:Write"}}).Want(403, `scope "db:Write"`)
	mintWith(u.Key, Object{"aud": "db", "scopes": []string{"iam"}, "ttl_seconds": 3601}).Want(400, "3600")
	token := u.Token()
	if key := s.Admin("GET", "/api-keys/u-key", nil); key.Text("last_used_at") != "2026-03-01T12:00:00Z" {
		t.Errorf("the key does not show its last use: %s", key.Raw)
	}
	for _, c := range []struct{ restrict, undo Object }{
		{restrict: Object{"enabled": false}, undo: Object{"enabled": true}},
		{restrict: Object{"scopes": []string{"a"}}, undo: Object{"scopes": []string{"iam"}}},
		{restrict: Object{"expires_at": s.Clock.Now()}, undo: Object{"expires_at": nil}},
	} {
		s.Patch("/api-keys/u-key", c.restrict)
		if works(token) || mint(u.Key).Status == 200 {
			t.Errorf("the key works with %v", c.restrict)
		}
		s.Patch("/api-keys/u-key", c.undo)
	}

	second := s.Admin("POST", "/api-keys/u-key/rotate", Object{"overlap_seconds": 60}).Text("secret")
	NoError(t, s.Restart())
	old := mint(u.Key).Want(200)
	if old.Body["expires_in"] != int64(60) || !works(token) {
		t.Errorf("the old secret and its token must work until the overlap ends: %s", old.Raw)
	}
	s.Clock.Advance(time.Minute)
	mint(u.Key).Want(401, "expired")
	current := mint(second).Text("access_token")
	if works(token) || !works(current) {
		t.Error("the wrong token works after the overlap")
	}
	s.Admin("DELETE", "/api-keys/u-key", nil).Want(204)
	if works(current) {
		t.Error("a deleted key's token works")
	}
	third := s.Create("api-keys", Object{"id": "u-key", "principal_id": "u"}).Body["secret"].(string)
	mint(second).Want(401)
	s.Clock.Advance(time.Minute)
	for range 50 {
		mint(third).Want(200)
	}
	limited := mint(third).Want(429, "rate_limited")
	if limited.Header.Get("Retry-After") != "1" {
		t.Errorf("the refusal does not say when to retry: %v", limited.Header)
	}
	everything := AuditText(s.Path()) + s.Admin("GET", "/api-keys", nil).Raw
	database := string(Must(os.ReadFile(s.Path(server.DatabaseFile))))
	if strings.Contains(everything+database, "vsk_") || strings.Contains(everything, "hash") {
		t.Error("a secret or its hash shows")
	}
}

func TestASecretIsReleasedOnlyToThoseAllowedAndNeverShown(t *testing.T) {
	s := projects(t)
	const secret = "postgres://app:hunter2@db"
	u := s.User("u", "acme", "getter "+web)
	s.Admin("PUT", "/secrets/"+Key, Object{"value": secret}).Want(404)
	s.Admin("PUT", "/secrets/"+inWeb, Object{"value": strings.Repeat("x", 64<<10+1)}).Want(400, "64 KiB")
	s.Admin("PUT", "/secrets/"+inWeb, Object{"secret": secret}).Want(400, "unknown")
	u.Do("GET /secrets/"+inWeb).Want(404, "no secret")
	for _, resource := range []string{inWeb, inDB} {
		s.Admin("PUT", "/secrets/"+resource, Object{"value": secret}).Want(204)
	}
	s.Admin("PUT", "/resources/"+inWeb, Object{"project": "web"}).Want(200)
	NoError(t, s.Restart())
	encoded := base64.StdEncoding.EncodeToString([]byte(secret))
	answer := u.Do("GET /secrets/" + inWeb)
	if answer.Text("value_base64") != encoded || s.Record(answer).Action != "secret:Get" {
		t.Errorf("the secret was not released and recorded after an edit and a restart: %s", answer.Raw)
	}
	u.Do("GET /secrets/"+inDB).Want(403, "secret:Get is not allowed")
	s.Admin("GET", "/secrets/"+inWeb, nil).Want(403)

	s.Patch("/roles/reader", Object{"require_proof": true})
	guest := Must(guestclient.New(guestclient.Config{
		URL:         s.URL,
		PrincipalID: "vm",
		RoleID:      "reader",
		Attester:    Must(s.Simulator.Launch(Healthy)),
	}))
	if got, err := guest.Secret(t.Context(), inDB); string(got) != secret {
		t.Errorf("the guest got the secret %q, %v", got, err)
	}
	s.Patch("/roles/reader", Object{"require_proof": false})
	everything := s.Call("GET", "/secrets/"+inDB, nil, Must(guest.Token(t.Context()))).Want(200).Raw +
		s.Admin("GET", "/resources", nil).Raw +
		AuditText(s.Path()) +
		string(Must(os.ReadFile(s.Path(server.DatabaseFile))))
	if strings.Contains(everything, "hunter2") || strings.Contains(everything, encoded) {
		t.Error("the secret shows in an answer, the audit log or the database")
	}
	if !strings.Contains(everything, `"has_secret":true`) {
		t.Error("the resource does not show that it has a secret")
	}
	s.Admin("DELETE", "/resources/"+inDB, nil).Want(204)
	s.Create("resources", Object{"arn": inDB, "project": "web"})
	u.Do("GET /secrets/"+inDB).Want(404, "no secret")
}

func TestAnAccountThatRunsTheGuestCannotTakeOtherAccountsKeys(t *testing.T) {
	s := Start(t)
	admin := map[string]*User{}
	for _, account := range []string{"model", "data", "compute"} {
		s.Create("accounts", Object{"id": account})
		admin[account] = s.User(account+"-admin", account, "AccountAdmin account/"+account)
	}
	compute := admin["compute"]
	keyOf := func(owner string) string { return "arn:trustee::" + owner + ":kbs/key/k" }
	compute.Do("POST /principals", Object{"id": "vm", "account_id": "compute", "principal_type": "runtime"}).Want(201)
	compute.Do("POST /roles", Object{
		"id":            "reader",
		"account_id":    "compute",
		"trust_policy":  Pin,
		"access_policy": "true",
		"accept_risks":  []string{"simulated"},
	}).Want(201)
	token := s.Session()
	for _, owner := range []string{"model", "data"} {
		s.Evaluate(token, Object{"resource": keyOf(owner)}).Denied("cross_account_denied")
		admin[owner].Do("POST /reference-sets", Object{
			"id":         owner + "-set",
			"name":       "job",
			"account_id": owner,
			"releases":   []Object{{"claims": Object{"measurement": strings.Repeat("12", 48)}}},
		}).Want(201)
		admin[owner].Do("POST /resources", Object{
			"arn":          keyOf(owner),
			"policy":       `principal.account == "compute" && approved("job")`,
			"accept_risks": []string{"simulated"},
		}).Want(201)
		s.Evaluate(token, Object{"resource": keyOf(owner)}).Allowed()
	}

	// The third account tries all that it can.
	compute.Do("PATCH /roles/reader", Object{
		"trust_policy": "true",
		"accept_risks": []string{"simulated", "unpinned", "debug", "asserted", "unfresh"},
	}).Want(200)
	compute.Do("POST /reference-sets", Object{
		"id":         "job",
		"account_id": "compute",
		"releases":   []Object{{"claims": Object{"measurement": strings.Repeat("00", 48)}}},
	}).Want(201)
	compute.Do("POST /roles", Object{
		"id":            "all",
		"account_id":    "compute",
		"access_policy": Allow("*", "iam:*", "sts:*"),
		"accept_risks":  []string{"asserted"},
	}).Want(201)
	compute.Do("POST /bindings", bind("compute-admin", "all", "account/compute")).Want(201)
	for _, owner := range []string{"model", "data"} {
		for _, attestation := range []string{
			s.Attest(simulator.Spec{TEE: "tdx"}),
			s.Attest(simulator.Spec{TEE: "tdx", Measurement: Healthy.Measurement, Debug: true}),
			s.AttestWith(Healthy, nil), Bare(Object{"measurement": strings.Repeat("12", 48)}),
		} {
			session := s.Assume(attestation, Object{"bearer": compute.Token()}).Text("token")
			s.Evaluate(session, Object{"resource": keyOf(owner)}).Denied()
		}
		compute.GetKey(keyOf(owner)).Denied()
		compute.Do("PATCH /resources/"+keyOf(owner), Object{"policy": "true"}).Want(404)
		compute.Do("PUT /reference-sets/"+owner+"-set", Object{}).Want(404)
		compute.Do("POST /bindings", bind("compute-admin", "all", keyOf(owner))).Want(403)
		compute.Do("POST /api-keys", Object{"principal_id": owner + "-admin"}).Want(403)
	}

	admin["model"].Do("PATCH /reference-sets/model-set", Object{"releases": []Object{}}).Want(200)
	s.Evaluate(token, Object{"resource": keyOf("model")}).Denied("resource_denied")
	s.Evaluate(token, Object{"resource": keyOf("data")}).Allowed()
	admin["data"].Do("PATCH /resources/"+keyOf("data"), Object{"policy": nil}).Want(200)
	s.Evaluate(token, Object{"resource": keyOf("data")}).Denied("cross_account_denied")
}
