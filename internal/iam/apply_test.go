package iam_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/access"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/apply"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

func changesOf(a Answer) (all string) {
	var plan apply.Plan
	Must(0, strictjson.UnmarshalOwn([]byte(a.Want(200).Raw), &plan))
	for _, c := range plan.Changes {
		all += fmt.Sprintf("%s %.9s; ", c.Verb, c.ID)
	}
	return all
}

// countChanges returns how many records of changes the audit log has.
func countChanges(s *Server) int { return strings.Count(AuditText(s.Path()), `"kind":"change"`) }

func TestApplyMakesAllChangesOrNoneAndIsIdempotent(t *testing.T) {
	s := Start(t)
	manifest := Object{
		"accounts": []Object{{"id": "acme", "guardrails": Deny(`approved("bad")`, "kbs:*")}},
		"reference_sets": []Object{
			{
				"id":         "bad",
				"account_id": "acme",
				"releases":   []Object{{"claims": Object{"measurement": "0X" + strings.Repeat("AB", 48)}}},
			},
		},
		"principals": []Object{
			{"id": "p", "account_id": "acme", "groups": []string{"g"}, "attributes": Object{"n": 9007199254740993}},
			{"id": "g", "account_id": "acme", "principal_type": "group"},
		},
		"roles": []Object{
			{"id": "r", "account_id": "acme", "access_policy": "true"},
			{"name": "named", "account_id": "acme"},
		},
		"resources": []Object{{"arn": Key}},
		"bindings":  []Object{{"principal_id": "g", "role_id": "missing", "scope": Key}},
	}
	send := func(more Object) Answer {
		more["manifest"] = manifest
		return s.Admin("POST", "/apply", more)
	}
	send(Object{}).Want(404, `bindings[0]: there is no role "missing"`)
	manifest["bindings"].([]Object)[0]["role_id"] = "r"
	planned := changesOf(send(Object{"dry_run": true}))
	if ids := s.Admin("GET", "/accounts", nil).IDs(); ids != "" {
		t.Fatalf("a refused manifest or a dry run made the accounts %s", ids)
	}
	if strings.Count(planned, "create") != 8 {
		t.Fatalf("the plan does not create the 8 objects: %s", planned)
	}
	if applied := changesOf(send(Object{})); applied != planned {
		t.Fatalf("the dry run planned %s, but applying made %s", planned, applied)
	}
	s.Admin("POST", "/authz/evaluate", Object{"principal_id": "p", "action": "secret:Get", "resource": Key}).Allowed()
	before := countChanges(s)
	if again := changesOf(send(Object{"prune": true})); again != "" {
		t.Errorf("applying it again made the changes %s", again)
	}
	if countChanges(s) != before {
		t.Error("applying it again wrote audit records of changes")
	}
	manifest["principals"].([]Object)[0]["attributes"] = Object{"n": 9007199254740992}
	if got := changesOf(send(Object{})); got != "update p; " {
		t.Errorf("a change in the last digit of a large number made the changes %q", got)
	}
	for says, bad := range map[string]Object{
		`did you mean "roles"`:  {"role": []Object{}},
		"declared twice":        {"roles": []Object{{"id": "x"}, {"id": "x"}}},
		"needs an id or a name": {"roles": []Object{{}}},
		"never moves":           {"roles": []Object{{"id": "r"}}},
		"roles[0]: ":            {"roles": []any{nil}},
	} {
		s.Admin("POST", "/apply", Object{"manifest": bad}).Want(400, says)
	}
	s.Admin("POST", "/apply", Object{"manifest": manifest, "dryrun": true}).Want(400, "dryrun")
}

func TestPruneKeepsToWhatTheManifestIsAbout(t *testing.T) {
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "other"})
	s.Create("roles", Object{"id": "theirs", "account_id": "other"})
	s.Create("resources", Object{"arn": Key})
	s.Create("resources", Object{"arn": Key + "-2"})
	s.Admin("PUT", "/secrets/"+Key, Object{"value": "x"}).Want(204)
	owner := s.User("owner", "acme", "AccountAdmin account/acme")
	s.User("viewer", "acme", "ReadOnly account/acme")
	manifest := Object{
		"accounts":   []Object{{"id": "acme"}},
		"roles":      []Object{},
		"resources":  []Object{},
		"bindings":   []Object{},
		"principals": []Object{},
	}
	owner.Do("POST /apply", Object{"manifest": manifest, "prune": true}).Want(409, `used by api-key "viewer-key"`)
	delete(manifest, "principals")
	answer := owner.Do("POST /apply", Object{"manifest": manifest, "prune": true}).
		Want(200, "holds a secret", "your own", `no list "principals"`)
	if got := changesOf(answer); got != "delete reader; delete arn:trust; delete viewer-Re; " {
		t.Errorf("pruning made the changes %s", got)
	}
	if ids := s.Admin("GET", "/roles", nil).IDs(); ids != "theirs" {
		t.Errorf("pruning must leave only the other account's role, and left %q", ids)
	}
	applyAs(owner, Object{"roles": []Object{{"id": "theirs", "account_id": "other"}}}).Want(403, "iam:CreateRole")
	applyAs(owner, Object{"roles": []Object{{"id": "theirs", "account_id": "acme"}}}).Want(409, "already exists")
	applyAs(owner, Object{"bindings": []Object{bind("owner", "SystemAdmin", "account/acme")}}).Want(403, "do not hold")
}

func TestAccessListsWhoeverIsAllowed(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "other"})
	s.Create("resources", Object{"arn": Key, "project": "web"})
	scopes := []string{
		"system",
		"account/acme",
		"account/other",
		"account/acme/project/web",
		"account/acme/project/db",
		Key,
		Key + "2",
	}
	patterns := []string{"*", Key, "arn:trustee::${principal.account}:kbs/*", "*/other", "*:kbs/key/mod*"}
	manifest := map[string][]Object{}
	// The three lengths have no common factor, so this makes every combination.
	accounts := []string{"", "acme", "other"}
	for i := range len(scopes) * len(patterns) * len(accounts) {
		id := fmt.Sprint("x", i)
		allow := Object{"effect": "Allow", "resources": []string{patterns[i%len(patterns)]}}
		manifest["principals"] = append(manifest["principals"], Object{"id": id, "account_id": "acme"})
		manifest["bindings"] = append(manifest["bindings"], Set(bind(id, id, scopes[i%len(scopes)]), "id", id))
		manifest["roles"] = append(manifest["roles"], Object{
			"id":            id,
			"account_id":    accounts[i%len(accounts)],
			"access_policy": Object{"statements": []Object{allow}},
		})
	}
	s.Admin("POST", "/apply", Object{"manifest": manifest}).Want(200)
	shared := Object{"statements": []Object{{"effect": "Allow", "accounts": []string{"acme", "other"}}}}
	for _, policy := range []any{nil, shared} {
		s.Patch("/resources/"+Key, Object{"policy": policy})
		report := decodeAccess(t, s.Admin("GET", "/reach/"+Key, nil))
		for _, b := range manifest["bindings"] {
			question := Object{"principal_id": b["id"], "action": "kbs:GetKey", "resource": Key}
			allowed := s.Admin("POST", "/authz/evaluate", question).Body["allowed"]
			listed := slices.ContainsFunc(report.Ways, func(w access.Way) bool { return w.Binding == b["id"] })
			if listed != allowed {
				t.Errorf("with the policy %v, %v is allowed: %v; listed: %v", policy, b, allowed, listed)
			}
		}
		first := report.Ways[0]
		if first.Role != "reader" || first.Trust[0].Conditions[0] != Pin {
			t.Errorf("the first way is not the role that guests assume: %+v", first)
		}
		// A resource with a policy must accept the role's risk too, and this one does not.
		if (len(first.AcceptRisks) == 1) != (policy == nil) {
			t.Errorf("with the policy %v, the way accepts the risks %v", policy, first.AcceptRisks)
		}
		if report.Granters[0].Principal != "root" {
			t.Errorf("the first granter is not root: %+v", report.Granters[0])
		}
	}
	raw := s.User("owner", "acme", "ReadOnly account/acme").Do("GET /reach/" + Key).Want(200).Raw
	if !strings.Contains(raw, `"unlisted":["other accounts","system"]`) || strings.Contains(raw, "bind-root") {
		t.Errorf("a tenant must learn that there are more ways, but not which: %s", raw)
	}
}

// BenchmarkNeighbours compares 100 principals and bindings in other accounts with 100,000.
func BenchmarkNeighbours(b *testing.B) {
	for _, size := range []int{100, 100_000} {
		s := Start(b).Tenant()
		for from := 0; from < size; from += 5000 {
			account := fmt.Sprint("a", from)
			manifest := map[string][]Object{"accounts": {{"id": account}}}
			for i := from; i < min(from+5000, size); i++ {
				id := fmt.Sprint("p", i)
				manifest["principals"] = append(manifest["principals"], Object{"id": id, "account_id": account})
				manifest["bindings"] = append(manifest["bindings"], bind(id, "ReadOnly", "account/"+account))
			}
			s.Admin("POST", "/apply", Object{"manifest": manifest}).Want(200)
		}
		s.Create("roles", Object{"id": "getter", "account_id": "acme", "access_policy": "true"})
		token := s.User("u", "acme", "getter account/acme", "ReadOnly account/acme").Token()
		b.Run(fmt.Sprint("decision/", size), func(b *testing.B) {
			for b.Loop() {
				s.Evaluate(token, Object{"audience": "iam"}).Allowed()
			}
		})
		b.Run(fmt.Sprint("page/", size), func(b *testing.B) {
			for b.Loop() {
				s.Call("GET", "/principals", nil, token).Want(200)
			}
		})
		s.Close()
	}
}
