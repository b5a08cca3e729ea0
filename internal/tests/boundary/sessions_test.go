package boundary

import (
	"fmt"
	"net/url"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

// The accounts of the revocation property.
const (
	system = "system"
	home   = "home"  // has the principals that sign in
	host   = "host"  // has the role that is assumed, and the guest's principal
	third  = "third" // only shares a resource and roles with them
)

var owners = []string{home, host, third}

const (
	cloudAudience = "cloud.example"
	password      = "correct horse battery"
)

// A session is one way in which somebody holds tokens. Routes differ in their audience, so it has one for each.
type session struct {
	name               string
	principal, account string
	// role is the one that was assumed, which is host's.
	role string
	// byKey, byGroup and attested say what the session depends on.
	byKey, byGroup, attested bool

	kbs, iam, cookie string
}

// A fixture is the objects and sessions of one case. Cases share a server, and their ids end in their number.
type fixture struct {
	*world

	admins   map[string]actor
	number   int
	key      string
	sessions []*session
}

func (f *fixture) id(name string) string {
	return fmt.Sprint(name, "-", f.number)
}

func (f *fixture) image() image {
	return image(f.number)
}

// createOwners gives each account an administrator, a key with a secret, and a role that home's principals may assume.
func createOwners(w *world) map[string]actor {
	root := w.root()
	admins := map[string]actor{system: root}
	for _, account := range owners {
		w.must(root, "POST /accounts", Object{"id": account})
		user := w.User(account+"-admin", account, "AccountAdmin account/"+account)
		admins[account] = actor{user.ID, w.mint(user.Key, "iam")}
	}
	for _, account := range owners {
		shared := Object{"effect": "Allow", "accounts": []string{home, host}, "actions": readerActions}
		w.must(admins[account], "POST /resources", Object{
			"arn": keyARN(account, "k"), "policy": policyOf(shared), "accept_risks": []string{"simulated", "plaintext"},
		})
		w.must(admins[account], "PUT /secrets/"+keyARN(account, "k"), Object{"value": "s3cret"})
		w.must(admins[account], "POST /roles", Object{
			"id": account + "-door", "account_id": account, "access_policy": "false",
			"trust_policy": `principal.account == "home"`,
		})
	}
	return admins
}

var readerActions = []string{"kbs:GetKey", "secret:Get", "iam:GetResource"}

// createObjects makes a user with bindings in every account, a member with the same through its group, and a guest.
func (f *fixture) createObjects() {
	roles := []Object{{
		"id": f.id("visitor"), "account_id": host, "access_policy": Allow(readerActions...),
		"accept_risks": []string{"simulated"}, "federated_audiences": []string{cloudAudience},
		"trust_policy": policyOf(
			Object{"effect": "Allow", "when": fmt.Sprintf("approved(%q)", f.id("images"))},
			Object{"effect": "Allow", "accounts": []string{home}, "when": "!has(env.measurement)"},
		),
	}}
	var bindings []Object
	for _, account := range owners {
		role := f.id(account + "-reader")
		roles = append(roles, Object{"id": role, "account_id": account, "access_policy": Allow(readerActions...)})
		for _, holder := range []string{"user", "team"} {
			bindings = append(bindings, Object{
				"id":           f.id(account + "-" + holder),
				"principal_id": f.id(holder),
				"role_id":      role,
				"scope":        "account/" + account,
			})
		}
	}
	f.must(f.admins[system], "POST /apply", Object{"manifest": Object{
		"principals": []Object{
			f.user(),
			f.vm(),
			{"id": f.id("team"), "account_id": home, "principal_type": "group"},
			{"id": f.id("member"), "account_id": home, "principal_type": "service", "groups": []string{f.id("team")}},
		},
		"reference_sets": []Object{
			{"id": f.id("images"), "account_id": host, "releases": []Object{f.image().release("v1")}},
		},
		"roles":    roles,
		"bindings": bindings,
	}})
}

func (f *fixture) user() Object {
	return Object{"id": f.id("user"), "account_id": home, "principal_type": "human"}
}

func (f *fixture) vm() Object {
	return Object{"id": f.id("vm"), "account_id": host, "principal_type": "runtime"}
}

// openSessions opens a session of each kind that needs no password.
func (f *fixture) openSessions() {
	user := f.id("user")
	f.key = f.newKey(f.admins[system], f.id("key"), user)
	memberKey := f.newKey(f.admins[system], f.id("member-key"), f.id("member"))
	f.signInWithKey(&session{name: "a key's token", principal: user, byKey: true}, f.key)
	f.signInWithKey(&session{name: "a group member's token", principal: f.id("member"), byGroup: true}, memberKey)

	bearer := f.mint(f.key, "iam")
	f.assume(&session{name: "a key's role token", principal: user, account: home, byKey: true}, bearer)
	f.assume(&session{
		name:      "a key's attested role token",
		principal: user,
		account:   home,
		byKey:     true,
		attested:  true,
	}, bearer)
	f.assume(&session{name: "a guest's role token", principal: f.id("vm"), account: host, attested: true}, "")
}

// openPasswordSessions is apart, since hashing a password takes long.
func (f *fixture) openPasswordSessions() {
	user := f.id("user")
	s := &session{name: "a password's token", principal: user, account: home}
	s.kbs = f.logIn("kbs")
	s.iam = f.logIn("iam")
	s.cookie = f.consoleCookie(url.Values{"username": {user}, "password": {password}})
	f.sessions = append(f.sessions, s)
	f.assume(&session{name: "a password's role token", principal: user, account: home}, f.logIn("iam"))
}

func (f *fixture) logIn(audience string) string {
	body := Object{"username": f.id("user"), "password": password, "aud": audience, "scopes": allScopes}
	return text(f.must(anonymous, "POST /auth/login", body), "access_token")
}

func (f *fixture) signInWithKey(s *session, key string) {
	s.account = home
	s.kbs = f.mint(key, "kbs")
	s.iam = f.mint(key, "iam")
	s.cookie = f.consoleCookie(url.Values{"api_key": {key}})
	f.sessions = append(f.sessions, s)
}

func (f *fixture) assume(s *session, bearer string) {
	s.role = f.id("visitor")
	token := func(audience string) string {
		body := Object{"principal_id": s.principal, "role_id": s.role, "audience": audience}
		if s.attested {
			body["attestation_token"] = f.Attest(f.image().guest())
		}
		return text(f.must(actor{s.principal, bearer}, "POST /sts/assume-role", body), "token")
	}
	s.kbs = token("kbs")
	s.iam = token("iam")
	f.sessions = append(f.sessions, s)
}
