package iam_test

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/bolt"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

var kindsWithNames = []string{"principals", "roles", "reference-sets", "api-keys"}

// ownedBy returns an object of any of those kinds in a user's account.
func ownedBy(u *User, kinds, id string) Object {
	o := Object{"id": id, "account_id": strings.TrimSuffix(u.ID, "-admin")}
	if kinds == "api-keys" {
		o["principal_id"] = u.ID
	}
	return o
}

func applyAs(u *User, manifest Object) Answer {
	return u.Do("POST /apply", Object{"manifest": manifest})
}

func TestCreatingByQualifiedID(t *testing.T) {
	s, acme, other := withNames(t)
	for _, kinds := range kindsWithNames {
		wantInBody(t, other.Do("POST /"+kinds, ownedBy(other, kinds, "other/x")), 201, `"id":"x"`)
		acme.Do("POST /"+kinds, ownedBy(acme, kinds, "x")).Want(409, "already exists")
		acme.Do("POST /"+kinds, Set(ownedBy(acme, kinds, "acme/x"), "name", "Pretty")).
			Want(201, "not available as an id", `"Pretty" is not kept`)
		acme.Do("POST /"+kinds, ownedBy(acme, kinds, "acme/x")).Want(409, "already exists")
		wantSame(t, acme.Do("GET /"+kinds+"/acme/x").Text("account_id"), "acme")
		wantSame(t, s.Admin("GET", "/"+kinds+"/x", nil).Text("account_id"), "other")

		acme.Do("POST /"+kinds, ownedBy(acme, kinds, "other/y")).Want(400, "not in the object's account")
		for _, id := range []string{"acme/", "/y", "../y"} {
			acme.Do("POST /"+kinds, ownedBy(acme, kinds, id)).Want(400, "<account>/<name>")
		}
	}
	acme.Do("POST /roles", Object{"id": "other/y"}).Want(403)
	acme.Do("POST /roles", Object{"id": "acme/ReadOnly"}).Want(201, "not available as an id")
	wantSame(t, createdField(s.Admin("POST", "/roles", Object{"id": "system/x"}), "role", "account_id"), nil)

	// The id that the object gets must be one that its author may create.
	s.Patch("/accounts/acme", Object{"guardrails": Deny(`request.resource contains "role-"`, "iam:CreateRole")})
	other.Do("POST /roles", ownedBy(other, "roles", "z")).Want(201)
	acme.Do("POST /roles", Object{"id": "acme/z"}).Want(403, "guardrail")
}

func TestTwoTenantsApplyTheSameManifest(t *testing.T) {
	s, acme, other := withNames(t)
	manifest := func(account string) Object {
		return Object{
			"principals": []Object{
				{"id": account + "/bot", "groups": []string{account + "/team"}},
				{"name": "team", "account_id": account, "principal_type": "group"},
			},
			"roles":    []Object{{"id": account + "/worker", "access_policy": Allow("kbs:GetKey")}},
			"bindings": []Object{bind(account+"/team", account+"/worker", "account/"+account)},
		}
	}
	for account, u := range map[string]*User{"acme": acme, "other": other} {
		u.Do("POST /apply", Object{"manifest": manifest(account), "dry_run": true}).Want(200)
		u.Do("GET /principals/" + account + "/bot").Want(404)
		applyAs(u, manifest(account)).Want(200)
		wantInBody(t, applyAs(u, manifest(account)), 200, `"unchanged":4`)
		for owner, allowed := range map[string]bool{"acme": account == "acme", "other": account == "other"} {
			asked := Object{"principal_id": account + "/bot", "action": "kbs:GetKey"}
			asked["resource"] = "arn:trustee::" + owner + ":kbs/key/k"
			wantSame(t, s.Admin("POST", "/authz/evaluate", asked).Want(200).Body["allowed"], allowed)
		}
	}

	roles := func(ids ...string) Object {
		var all []Object
		for _, id := range ids {
			all = append(all, Object{"id": id, "account_id": "acme"})
		}
		return Object{"roles": all}
	}
	applyAs(acme, roles("acme/new", "acme/new")).Want(400, "declared twice")
	applyAs(acme, roles("r1", "acme/getter")).Want(400, "declared twice")
	applyAs(acme, roles("new", "acme/new")).Want(400, "declared twice")
	both := Object{"roles": []Object{{"id": "acme/twin"}, {"id": "other/twin"}}}
	s.Admin("POST", "/apply", Object{"manifest": both}).Want(200)
	wantInBody(t, s.Admin("POST", "/apply", Object{"manifest": both}), 200, `"unchanged":2`)
}

func TestAManifestRefersToNamesAsItLeavesThem(t *testing.T) {
	_, acme, _ := withNames(t)
	renamed := Object{"id": "p1", "name": "bob", "account_id": "acme", "principal_type": "human"}
	binding := func(holder string) Object {
		return Object{"principals": []Object{renamed}, "bindings": []Object{bind(holder, "r1", "account/acme")}}
	}
	applyAs(acme, binding("acme/alice")).Want(404, "no principal")
	wantInBody(t, applyAs(acme, binding("acme/bob")), 200, `"principal_id":"p1"`)
}

func derivedID(prefix string, identity ...string) string {
	return prefix + uuid.NewSHA1(uuid.Nil, fmt.Appendf(nil, "%q", identity)).String()
}

func TestNobodyTakesAnIDThatAnotherWouldDerive(t *testing.T) {
	s, acme, other := withNames(t)
	const refusal = "the form that manifests derive"
	for kinds, prefix := range map[string]string{"principals": "prn-", "roles": "role-", "reference-sets": "set-"} {
		id := derivedID(prefix, "acme", "x")
		list := strings.ReplaceAll(kinds, "-", "_")
		taken := Set(ownedBy(other, kinds, id), "name", "x")
		other.Do("POST /"+kinds, taken).Want(400, refusal)
		other.Do("POST /"+kinds, Object{"id": "other/" + id}).Want(400, refusal)
		applyAs(other, Object{list: []Object{taken}}).Want(400, refusal)
		wantInBody(t, applyAs(acme, Object{list: []Object{{"name": "x", "account_id": "acme"}}}), 200, id)

		// Its owner may bring it back under another name, and the operator may bring any.
		acme.Do("DELETE /" + kinds + "/" + id).Want(204)
		acme.Do("POST /"+kinds, ownedBy(acme, kinds, id)).Want(201)
		s.Create(kinds, ownedBy(acme, kinds, derivedID(prefix, "acme", "renamed since")))
	}

	for _, b := range []Object{
		bind("p1", "r1", "account/acme"), bind("acme/alice", "acme/getter", "account/acme"),
		Set(bind("p1", "r1", "account/acme"), "name", "x"),
	} {
		planned := acme.Do("POST /apply", Object{"manifest": Object{"bindings": []Object{b}}, "dry_run": true})
		exported := planned.Want(200).Body["changes"].([]any)[0].(Object)["after"].(Object)
		taken := Set(bind(other.ID, "ReadOnly", "account/other"), "id", exported["id"])
		other.Do("POST /bindings", taken).Want(400, refusal)
		applyAs(acme, Object{"bindings": []Object{exported}}).Want(200)
		wantInBody(t, applyAs(acme, Object{"bindings": []Object{b}}), 200, `"unchanged":1`)
	}
}

func TestADeletedIDNeverPassesToAnotherAccount(t *testing.T) {
	s, acme, other := withNames(t)
	taken := map[string]string{}
	for _, kinds := range kindsWithNames {
		acme.Do("POST /"+kinds, ownedBy(acme, kinds, "x")).Want(201)
		taken[kinds] = other.Do("POST /"+kinds, ownedBy(other, kinds, "x")).Want(409).Raw
		acme.Do("DELETE /" + kinds + "/x").Want(204)
	}

	backup := s.Admin("GET", "/backup", nil).Want(200).Raw
	s.Close()
	master := Must(os.ReadFile(s.Path("master.key")))
	s.Config.Server.DataDir = t.TempDir()
	NoError(t, os.WriteFile(filepath.Join(s.Path(), "master.key"), master, 0o600))
	Must(server.Restore(t.Context(), s.Config, slog.New(slog.DiscardHandler), s.Clock.Now, strings.NewReader(backup)))
	NoError(t, s.Restart())

	for _, kinds := range kindsWithNames {
		wantSame(t, other.Do("POST /"+kinds, ownedBy(other, kinds, "x")).Want(409).Raw, taken[kinds])
		s.Admin("POST", "/"+kinds, ownedBy(other, kinds, "x")).Want(409, "never passes to another account")
		other.Do("POST /"+kinds, ownedBy(other, kinds, "other/x")).Want(201, "not available as an id")
		wantInBody(t, acme.Do("POST /"+kinds, ownedBy(acme, kinds, "acme/x")), 201, `"id":"x"`)
	}
	onlyX := Object{"roles": []Object{ownedBy(acme, "roles", "x")}}
	acme.Do("POST /apply", Object{"prune": true, "manifest": onlyX}).Want(200)
	acme.Do("GET /roles/reader").Want(404)
	applyAs(other, Object{"roles": []Object{ownedBy(other, "roles", "reader")}}).Want(409, "already exists")
	s.Admin("POST", "/roles", Object{"id": "reader"}).Want(409, "never passes")
}

func TestTheIDsOfADeletedAccountStayItsOwn(t *testing.T) {
	s, _, other := withNames(t)
	s.Create("accounts", Object{"id": "gone"})
	s.Create("principals", Object{"id": "x", "account_id": "gone"})
	s.Admin("DELETE", "/principals/x", nil).Want(204)
	s.Admin("DELETE", "/accounts/gone", nil).Want(204)
	other.Do("POST /principals", ownedBy(other, "principals", "x")).Want(409, "already exists")
	s.Create("accounts", Object{"id": "gone"}).Want(201, "a deleted account had the id")
	s.Create("principals", Object{"id": "x", "account_id": "gone"})
}

func TestIDsThatTheFirstReleaseDeletedAreRetired(t *testing.T) {
	s, acme, other := withNames(t)
	acme.Do("DELETE /roles/r1").Want(204)
	s.Close()

	// That release left only the old version of the role.
	state := Must(bolt.Open(s.Path(server.DatabaseFile), s.Clock.Now))
	var ops []store.Op
	for item, err := range store.All(t.Context(), state, "retired/") {
		NoError(t, err)
		ops = append(ops, store.Op{Key: item.Key, Delete: true})
	}
	Must(state.Commit(t.Context(), store.Txn{Then: ops}))
	NoError(t, state.Close())

	NoError(t, s.Restart())
	other.Do("POST /roles", ownedBy(other, "roles", "r1")).Want(409, "already exists")
	acme.Do("POST /roles", ownedBy(acme, "roles", "r1")).Want(201)
}
