package iam_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/apply"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// In these tests a call that waits for a held one never returns, and the test times out.

// revokeInEveryWay takes what it can from an account's worker.
func (n *node) revokeInEveryWay(by sts.Caller, account string) {
	t := n.t
	t.Helper()
	NoError(t, n.revoke(by, account, "principal", account+"-worker"))
	NoError(t, n.revoke(by, account, "measurement", strings.Repeat("34", 48)))
	Must(n.RevokeToken(t.Context(), by, account+"-worker", "token-of-"+account))
	Must(n.RotateKey(t.Context(), by, account+"-worker-key", iam.Rotation{}))
	NoError(t, n.patch(by, object.APIKeys, account+"-worker-key", Object{"enabled": false}))
	NoError(t, n.remove(by, object.APIKeys, account+"-worker-key"))
	NoError(t, n.patch(by, object.Principals, account+"-worker", Object{"enabled": false}))
	retired := Object{"releases": []Object{v1(Object{"revoked": true})}}
	NoError(t, n.patch(by, object.ReferenceSets, account+"-images", retired))
	Must(n.apply(by, Object{"reference_sets": []Object{{"id": account + "-images", "account_id": account}}}))
}

func TestAnotherAccountNeitherWaitsForAManifestNorDisturbsIt(t *testing.T) {
	onEachBackend(t, func(t *testing.T, b backend) {
		r := newRig(t, b)
		g, done := r.first.holdApply(r.a, largeManifest(), lastStep)
		r.first.revokeInEveryWay(r.b, "b")
		Must(r.second.create(r.b, object.Roles, Object{"account_id": "b"}))
		NoError(t, r.second.revoke(r.b, "b", "principal", "b-worker"))
		// Neither does what a stranger gives to the author, nor a revocation of somebody else.
		Must(r.first.create(r.b, object.Bindings, Object{
			"principal_id": "a-admin",
			"role_id":      "b-owner",
			"scope":        "account/b",
		}))
		NoError(t, r.first.revoke(r.root, "", "measurement", strings.Repeat("56", 48)))
		NoError(t, r.first.revoke(r.a, "a", "principal", "a-worker"))
		close(g.opened)
		NoError(t, <-done)
		if plans := r.first.store.count(lastStep); plans != 1 {
			t.Errorf("the manifest was planned %d times", plans)
		}
		Must(r.second.Get(t.Context(), r.a, object.Principals, "p119"))
	})
}

func TestAManifestThatLostGoesFirstButNotBeforeARevocation(t *testing.T) {
	Slow(t)
	onEachBackend(t, func(t *testing.T, b backend) {
		for _, place := range []string{"same node", "other node"} {
			t.Run(place, func(t *testing.T) {
				r := newRig(t, b)
				rival := r.first
				waits := func() bool { return rival.WritersWithIntents() == 2 }
				if place == "other node" {
					rival = r.second
					waits = func() bool { return rival.store.count("poll") > 0 }
				}
				addRole := func(id string) error {
					_, err := rival.create(r.a, object.Roles, Object{"id": id, "account_id": "a"})
					return err
				}
				g, done := r.first.holdApply(r.a, largeManifest(), lastStep)
				NoError(t, addRole("early"))
				g = r.first.advance(g, done, lastStep)

				late := inBackground(func() error { return addRole("late") })
				Eventually(t, "the later write waits", waits)
				rival.revokeInEveryWay(r.a, "a")
				Must(rival.create(r.b, object.Roles, Object{"account_id": "b"}))
				Must(rival.create(r.root, object.Roles, Object{"id": "of-the-system"}))
				close(g.opened)
				NoError(t, errors.Join(<-done, <-late))

				if rival.audit.lastChange("late").Revision < r.first.audit.lastChange("p0").Revision {
					t.Error("the later write went first")
				}
				intents := Must(rival.store.Scan(t.Context(), intentPrefix, "", 1))
				if len(intents) > 0 {
					t.Errorf("the intent %s is left", intents[0].Key)
				}
			})
		}
	})
}

func TestAManifestDoesNotBlockWritesToAnotherTenantsPrincipal(t *testing.T) {
	r := newRig(t, onBolt)
	manifest := largeManifest()
	manifest["bindings"] = []Object{
		{"id": "shared", "principal_id": "b-worker", "role_id": "ReadOnly", "scope": "account/a"},
		{"id": "last", "principal_id": "p0", "role_id": "ReadOnly", "scope": "account/a/project/last"},
	}
	const step = "get object/resource/account/a/project/last"
	g, done := r.first.holdApply(r.a, manifest, step)
	NoError(t, r.first.patch(r.b, object.Principals, "b-worker", Object{"description": "one"}))
	g = r.first.advance(g, done, step)
	NoError(t, r.first.patch(r.b, object.Principals, "b-worker", Object{"description": "two"}))
	close(g.opened)
	NoError(t, <-done)
}

func TestAPlanIsCheckedAgainstWhatChangedMeanwhile(t *testing.T) {
	Slow(t)
	off := Object{"enabled": false}
	cases := map[string]struct {
		meanwhile func(r *rig, n *node) error
		refusal   api.Code
	}{
		"the author is disabled": {
			meanwhile: func(r *rig, n *node) error {
				return n.patch(r.root, object.Principals, "a-admin", off)
			},
			refusal: api.Unauthenticated,
		},
		"its key is deleted": {
			meanwhile: func(r *rig, n *node) error {
				return n.remove(r.root, object.APIKeys, "a-key")
			},
			refusal: api.Unauthenticated,
		},
		"its token is revoked": {
			meanwhile: func(r *rig, n *node) error {
				return n.revoke(r.root, "", "jti", Claims(r.a.Bearer)["jti"].(string))
			},
			refusal: api.Unauthenticated,
		},
		"its principal is revoked": {
			meanwhile: func(r *rig, n *node) error {
				return n.revoke(r.root, "", "principal", "a-admin")
			},
			refusal: api.Unauthenticated,
		},
		"its binding is deleted": {
			meanwhile: func(r *rig, n *node) error {
				return n.remove(r.root, object.Bindings, "a-binding")
			},
			refusal: api.Forbidden,
		},
		"its group is disabled": {
			meanwhile: func(r *rig, n *node) error {
				return n.patch(r.root, object.Principals, "a-admins", off)
			},
			refusal: api.Forbidden,
		},
		"its role is narrowed": {
			meanwhile: func(r *rig, n *node) error {
				return n.patch(r.root, object.Roles, "a-owner", Object{"access_policy": Allow("iam:*Resource")})
			},
			refusal: api.Forbidden,
		},
		"the system gets a guardrail": {
			meanwhile: func(r *rig, n *node) error {
				return n.patch(r.root, object.Accounts, "system", Object{
					"guardrails": Deny("true", "iam:CreatePrincipal"),
				})
			},
			refusal: api.Forbidden,
		},
		"a stranger takes an id": {
			meanwhile: func(r *rig, n *node) error {
				_, err := n.create(r.b, object.Principals, Object{"id": "p7", "account_id": "b"})
				return err
			},
			refusal: api.AlreadyExists,
		},
		"the quota fills": {
			meanwhile: func(r *rig, n *node) error {
				r.first.SetQuotas(func(string) map[string]int { return map[string]int{"principals": 123} })
				_, err := n.create(r.root, object.Principals, Object{"account_id": "a"})
				return err
			},
			refusal: api.LimitExceeded,
		},
	}
	onEachBackend(t, func(t *testing.T, b backend) {
		for name, c := range cases {
			t.Run(name, func(t *testing.T) {
				r := newRig(t, b)
				// The plan is complete by then, and the other node does not need its lock.
				g, done := r.first.holdApply(r.a, largeManifest(), beforeCommit)
				NoError(t, c.meanwhile(r, r.second))
				close(g.opened)
				if err := <-done; api.CodeOf(err) != c.refusal {
					t.Errorf("got %v, want %s", err, c.refusal)
				}
				_, err := r.first.Get(t.Context(), r.root, object.Principals, "p0")
				WantError(t, err, "there is no principal")
			})
		}
	})
}

func TestARevocationOfWhatTheAuthorHoldsHasThePlanMadeAgain(t *testing.T) {
	for _, c := range []struct{ account, claim, value string }{
		{account: "a", claim: "role", value: "a-owner"},
		{account: "", claim: "role", value: "a-owner"},
		{account: "a", claim: "principal", value: "a-admins"},
	} {
		r := newRig(t, onBolt)
		g, done := r.first.holdApply(r.a, largeManifest(), beforeCommit)
		NoError(t, r.second.revoke(r.root, c.account, c.claim, c.value))
		close(g.opened)
		if <-done == nil && r.first.store.count(lastStep) == 1 {
			t.Errorf("the plan was committed unchecked after the revocation %q", c)
		}
	}
}

func TestARoleTokensPlanIsCheckedAgainstRevocationsOfItsRole(t *testing.T) {
	r := newRig(t, onBolt)
	Must(r.first.create(r.root, object.Roles, Object{
		"id": "deployer", "account_id": "a",
		"trust_policy": `principal.id == "a-admin"`, "access_policy": Allow("iam:*", "sts:*"),
	}))
	request := api.AssumeRoleRequest{PrincipalID: "a-admin", RoleID: "deployer", Audience: api.IAM}
	session := sts.Caller{Bearer: Must(r.first.service.AssumeRole(t.Context(), r.a, request)).Token}
	g, done := r.first.holdApply(session, largeManifest(), beforeCommit)
	NoError(t, r.second.revoke(r.root, "a", "role", "deployer"))
	close(g.opened)
	WantError(t, <-done, "revoked")
}

func TestACreationIsCheckedAgainstItsAuthorsLatestRights(t *testing.T) {
	r := newRig(t, onBolt)
	g, done := r.first.holdCreation(r.a, object.Resources, Object{"arn": "arn:trustee::a:kbs/key/k"})
	NoError(t, r.second.remove(r.root, object.Bindings, "a-binding"))
	close(g.opened)
	WantError(t, <-done, "iam:CreateResource is not allowed")
}

func TestWritesInDifferentAccountsCannotBreakARuleTogether(t *testing.T) {
	r := newRig(t, onBolt)
	Must(r.first.create(r.root, object.Roles, Object{"id": "shared", "access_policy": Allow("iam:GetRole")}))
	g := r.first.store.hold(beforeCommit)
	done := inBackground(func() error { return r.first.remove(r.root, object.Roles, "shared") })
	r.first.awaitGate(g, done)
	Must(r.second.create(r.b, object.Bindings, Object{
		"principal_id": "b-worker",
		"role_id":      "shared",
		"scope":        "account/b",
	}))
	close(g.opened)
	WantError(t, <-done, "is used by binding")
}

func TestAChangeWithoutAJournalEntryHasThePlanMadeAgain(t *testing.T) {
	r := newRig(t, onBolt)
	g, done := r.first.holdApply(r.a, largeManifest(), lastStep)
	Must(r.second.create(r.b, object.Roles, Object{"id": "unnoted", "account_id": "b"}))
	// As an older server's change would be.
	entry := fmt.Sprintf("journal/%019d", r.second.audit.lastChange("unnoted").Revision)
	Must(r.second.store.Commit(t.Context(), store.Txn{Then: []store.Op{{Key: entry, Delete: true}}}))
	Must(r.second.create(r.b, object.Roles, Object{"account_id": "b"}))
	close(g.opened)
	NoError(t, <-done)
	if plans := r.first.store.count(lastStep); plans != 2 {
		t.Errorf("the manifest was planned %d times", plans)
	}
}

func TestAChangeThatIsOvertakenTakesALaterSequence(t *testing.T) {
	r := newRig(t, onBolt)
	n := r.first
	manifest := largeManifest()
	next := n.audit.lastChange("b-key").Revision + 1
	manifest["principals"] = append(manifest["principals"].([]Object),
		Object{
			"id":             "a-worker",
			"account_id":     "a",
			"principal_type": "service",
			"attributes":     Object{"sequence": next},
		})
	g, done := n.holdApply(r.a, manifest, lastStep)
	for _, id := range []string{"one", "two"} {
		Must(n.create(r.b, object.Roles, Object{"id": id, "account_id": "b"}))
	}
	close(g.opened)
	NoError(t, <-done)

	overtaking := n.audit.lastChange("two").Revision
	applied := n.audit.lastChange("a-worker").Revision
	if applied <= overtaking || n.store.count(lastStep) != 1 {
		t.Fatalf("the change %d follows %d, after %d plans", applied, overtaking, n.store.count(lastStep))
	}
	// An explanation of a decision in between must see the principal as it was then.
	for revision, want := range map[int64]string{overtaking: "<nil>", applied: fmt.Sprint(next)} {
		then := Must(n.ObjectsOf(t.Context(), &sts.Record{Principal: "a-worker", Revision: revision}))
		if then.Principal == nil || fmt.Sprint(then.Principal.Attributes["sequence"]) != want {
			t.Errorf("at %d the principal was %+v", revision, then.Principal)
		}
	}
}

func TestARevocationThatIsOvertakenStillEndsEveryEarlierToken(t *testing.T) {
	r := newRig(t, onBolt)
	n := r.first
	key := Must(n.create(r.root, object.APIKeys, Object{"principal_id": "a-worker"}))
	var entry *iam.Entry
	g := n.store.hold("get object/revocation/slow")
	done := inBackground(func() (err error) {
		revocation := Object{"id": "slow", "account_id": "a", "claim": "principal", "value": "a-worker"}
		entry, err = n.create(r.a, object.Revocations, revocation)
		return err
	})
	n.awaitGate(g, done)
	// The token carries the sequence of this revocation, which the held one had meant to take.
	NoError(t, n.revoke(r.a, "a", "principal", "a-worker"))
	request := api.TokenRequest{Audience: api.IAM, Scopes: []string{api.IAM}}
	token := Must(n.service.Mint(t.Context(), sts.Caller{Bearer: key.Secret}, request)).AccessToken
	close(g.opened)
	NoError(t, <-done)

	stored := Must(n.Get(t.Context(), r.a, object.Revocations, "slow"))
	record := n.audit.lastChange("slow")
	if string(entry.JSON) != string(stored.JSON) || entry.ETag != stored.ETag ||
		string(record.After) != string(stored.JSON) {
		t.Errorf("the answer has %s, the record %s, and the store %s", entry.JSON, record.After, stored.JSON)
	}
	Must(n.create(r.root, object.Bindings, Object{
		"principal_id": "a-worker",
		"role_id":      "ReadOnly",
		"scope":        "account/a",
	}))
	target := sts.Target{ARN: sts.ObjectARN("a", "role", "x")}
	_, err := n.service.Authorize(t.Context(), sts.Caller{Bearer: token}, "iam:GetRole", target)
	WantError(t, err, `revocation "slow"`)
}

func TestABusyNodeCannotKeepAnotherFromCommitting(t *testing.T) {
	// Only bbolt goes by the test's clock, by which the short intent of a commit does not expire.
	r := newRig(t, onBolt)
	const step = "put object/principal/p0"
	g, done := r.first.holdApply(r.a, largeManifest(), step)
	Must(r.second.create(r.b, object.Roles, Object{"account_id": "b"}))
	g = r.first.advance(g, done, step)

	late := inBackground(func() error {
		_, err := r.second.create(r.b, object.Roles, Object{"id": "late", "account_id": "b"})
		return err
	})
	Eventually(t, "the other node waits", func() bool { return r.second.store.count("poll") > 0 })
	close(g.opened)
	NoError(t, errors.Join(<-done, <-late))
	if plans := r.first.store.count(lastStep); plans != 1 {
		t.Errorf("the manifest was planned %d times", plans)
	}
}

func TestAnAccountPlansOneLargeManifestAtATime(t *testing.T) {
	r := newRig(t, onBolt)
	g, done := r.first.holdApply(r.a, largeManifest(), lastStep)
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	large := apply.Request{Manifest: apply.Manifest{"roles": make([]json.RawMessage, 101)}, DryRun: true}
	if _, err := r.first.Apply(ended, r.a, large); !errors.Is(err, context.Canceled) {
		t.Errorf("a second manifest of the account got %v", err)
	}
	// Another account's gets as far as being read.
	_, err := r.first.Apply(ended, r.b, large)
	WantError(t, err, "roles[0]")
	close(g.opened)
	NoError(t, <-done)
}

func TestTheDirectoryShowsWhatWasStoredAndNotWhatWasPlanned(t *testing.T) {
	r := newRig(t, onBolt)
	g, done := r.first.holdApply(r.a, largeManifest(), "put object/principal/p0")
	Must(r.second.create(r.b, object.Principals, Object{"id": "p0", "account_id": "b"}))
	var seen *sts.Principal
	Eventually(t, "the first node sees the principal", func() bool {
		seen = Must(r.first.directory.Lookup(sts.Query{Principal: "p0"})).Principal
		return seen != nil
	})
	if seen.Account != "b" {
		t.Errorf("it sees the principal in the account %q", seen.Account)
	}
	close(g.opened)
	WantError(t, <-done, "already exists")
}

// holdCreation starts to create an object, and returns once it has been checked and only the commit is left.
func (n *node) holdCreation(by sts.Caller, k *object.Kind, o Object) (*gate, <-chan error) {
	g := n.store.hold(beforeCommit)
	done := inBackground(func() error {
		_, err := n.create(by, k, o)
		return err
	})
	n.awaitGate(g, done)
	return g, done
}

func TestACreationIsCheckedAgainstEachAccountThatItsRightsComeFrom(t *testing.T) {
	// The author is b's administrator, who may also administer a, and read and bind the roles of c.
	guardrails := Object{"guardrails": Deny("true", "iam:CreateBinding")}
	for name, c := range map[string]struct {
		role      string
		meanwhile func(r *rig) error
		says      string
	}{
		"the object's": {
			role: "ReadOnly",
			meanwhile: func(r *rig) error {
				return r.second.patch(r.root, object.Accounts, "a", guardrails)
			},
			says: `guardrail of account "a"`,
		},
		"the author's": {
			role: "ReadOnly",
			meanwhile: func(r *rig) error {
				return r.second.patch(r.root, object.Accounts, "b", guardrails)
			},
			says: `guardrail of account "b"`,
		},
		"that of a role that it holds": {
			role: "ReadOnly",
			meanwhile: func(r *rig) error {
				return r.second.patch(r.root, object.Roles, "d-held", Object{
					"access_policy": Deny("true", "iam:CreateBinding"),
				})
			},
			says: "iam:CreateBinding is not allowed",
		},
		"that of the role that it binds": {
			role: "c-role",
			meanwhile: func(r *rig) error {
				return r.second.remove(r.root, object.Bindings, "in-c")
			},
			says: `there is no role "c-role"`,
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, onBolt)
			Must(r.first.apply(r.root, Object{
				"accounts": []Object{{"id": "c"}, {"id": "d"}},
				"roles": []Object{
					{"id": "c-role", "account_id": "c", "access_policy": Allow("iam:GetRole")},
					{"id": "d-held", "account_id": "d", "access_policy": Allow("iam:GetRole")},
				},
				"bindings": []Object{
					{"id": "in-a", "principal_id": "b-admin", "role_id": "AccountAdmin", "scope": "account/a"},
					{"id": "held", "principal_id": "b-admin", "role_id": "d-held", "scope": "account/a"},
					{"id": "in-c", "principal_id": "b-admin", "role_id": "ReadOnly", "scope": "account/c"},
				},
			}))
			binding := Object{"principal_id": "a-worker", "role_id": c.role, "scope": "account/a"}
			g, done := r.first.holdCreation(r.b, object.Bindings, binding)
			NoError(t, c.meanwhile(r))
			close(g.opened)
			WantError(t, <-done, c.says)
		})
	}
}

func TestACreationIsCheckedAgainstWhatItOnlyRead(t *testing.T) {
	r := newRig(t, onBolt)
	Must(r.first.create(r.b, object.Principals, Object{"id": "b-spare", "account_id": "b"}))
	binding := Object{"principal_id": "b-spare", "role_id": "ReadOnly", "scope": "account/a"}
	g, done := r.first.holdCreation(r.a, object.Bindings, binding)
	NoError(t, r.second.remove(r.b, object.Principals, "b-spare"))
	close(g.opened)
	WantError(t, <-done, `there is no principal "b-spare"`)
}

func TestAPlanThatSawHalfOfAChangeIsMadeAgain(t *testing.T) {
	r := newRig(t, onBolt)
	// The plan reads that the group is missing, which it no longer is when the plan comes to its binding.
	manifest := Object{
		"principals": []Object{{"id": "p", "account_id": "a", "groups": []string{"new"}}},
		"bindings":   []Object{{"id": "b", "principal_id": "new", "role_id": "ReadOnly", "scope": "account/a"}},
	}
	g, done := r.first.holdApply(r.a, manifest, "get object/resource/account/a")
	Must(r.second.create(r.a, object.Principals, Object{"id": "new", "account_id": "a", "principal_type": "group"}))
	close(g.opened)
	NoError(t, <-done)
}
