package auditquery_test

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// describeReplay describes the flips and the gaps of a draft of one object.
func describeReplay(u *User, list string, object Object) string {
	replay := decode[auditquery.Replay](u.Do("POST /replay", Object{"manifest": manifestOf(list, object)}))
	var parts []string
	for _, f := range replay.Flips {
		way := "locks out"
		if f.Allowed {
			way = "lets in"
		}
		parts = append(parts, fmt.Sprintf("%s %s: %s", way, f.Principal, f.Code))
	}
	slices.Sort(parts)
	for _, warning := range replay.Warnings {
		_, reason, isGap := strings.Cut(warning, "are not replayed: ")
		if isGap && replay.NotReplayed > 0 {
			parts = append(parts, reason)
		}
	}
	return strings.Join(parts, "; ")
}

func wantReplay(t *testing.T, u *User, list string, object Object, want string) {
	t.Helper()
	if got := describeReplay(u, list, object); got != want {
		t.Errorf("%v:\n got %q\nwant %q", object, got, want)
	}
}

// readerRole returns the role of [Server.Tenant], with some changes.
func readerRole(changes Object) Object {
	role := Object{
		"id": "reader", "account_id": "acme", "trust_policy": Pin, "access_policy": "true",
		"accept_risks": []string{"simulated"},
	}
	maps.Copy(role, changes)
	return role
}

const (
	refusedEarly = "they were refused before any policy ran, for a reason that the draft may remove"
	readsSecret  = "a policy reads a value that was kept out of the log"
	readsProfile = "a policy reads fields of another account's principal that you may not see"
)

func TestReplayFindsWhoHasNoProof(t *testing.T) {
	s := startTenants(t)
	key := Must(jose.GenerateKey(jose.ES256))
	attestation := s.AttestWith(Healthy, Object{"nonce": s.Nonce(), "tee-pubkey": key.Public.ForEncryption().JWK()})
	proof := Must(key.Prove("POST", s.URL+"/sts/assume-role", "", s.Clock.Now()))
	s.Assume(attestation, Object{"dpop": proof}).Want(200)
	requiring := readerRole(Object{"require_proof": true})
	wantReplay(t, s.acme, "roles", requiring, "")

	decision := s.Evaluate(s.Session()).Text("decision_id")
	wantReplay(t, s.acme, "roles", requiring, "locks out vm: proof_required")
	trial := s.acme.Do("POST /trial", Object{"decision_id": decision, "manifest": Object{"roles": []Object{requiring}}})
	wantText(t, trial.Want(200), `"allowed":false`, "proof_required")

	s.Patch("/roles/reader", requiring)
	s.Assume(s.Attest(Healthy)).Want(401, "proof_required")
	wantReplay(t, s.acme, "roles", readerRole(nil), refusedEarly)
	wantReplay(t, s.acme, "roles", readerRole(Object{"require_proof": true, "trust_policy": "false"}),
		"locks out vm: trust_denied")
}

func TestReplayCoversExchanges(t *testing.T) {
	s := startTenants(t)
	s.Patch("/roles/reader", Object{"federated_audiences": []string{"aws"}})
	token := s.Session()
	exchange(s.Server, token, "aws").Want(200)
	exchange(s.Server, token, "gcp").Want(400, "invalid_target")
	wantReplay(t, s.acme, "roles", readerRole(nil), "locks out vm: invalid_target")
	wantReplay(t, s.acme, "roles", readerRole(Object{"federated_audiences": []string{"aws", "gcp"}}),
		"lets in vm: invalid_target")
	guarded := Object{"id": "acme", "guardrails": Deny(`request.audience == "aws"`, "sts:ExchangeToken")}
	wantReplay(t, s.acme, "accounts", guarded, "locks out vm: guardrail_denied")
}

func TestReplaySaysWhenAPolicyReadsWhatWasRedacted(t *testing.T) {
	s := startTenants(t)
	const readsClass = `request.context.secret_class == "model"`
	s.Patch("/roles/reader", Object{"access_policy": readsClass})
	s.Evaluate(s.Session(), Object{"context": Object{"secret_class": "model", "zone": "a"}}).Allowed()
	for access, want := range map[string]string{
		"false":                       "locks out vm: access_denied",
		`request.context.zone == "a"`: "",
		readsClass + " && true":       readsSecret,
		`len(request.context) == 2`:   readsSecret,
	} {
		wantReplay(t, s.acme, "roles", readerRole(Object{"access_policy": access}), want)
	}
	wantReplay(t, s.acme, "roles", Object{"id": "unrelated", "account_id": "acme"}, "")
}

func TestReplayFindsLockedOutPeopleAndServices(t *testing.T) {
	s := Start(t, func(c *config.Config) { c.Server.RequireBrokerAuth = true }).Tenant()
	admin := s.User("admin", "acme", "AccountAdmin account/acme")
	switchedOff := func(user, role, scope string) Object {
		return Object{"id": user + "-" + role, "principal_id": user, "role_id": role, "scope": scope, "enabled": false}
	}

	s.User("auditor", "acme", "Auditor account/acme").Do("GET /audit").Want(200)
	wantReplay(t, admin, "bindings", switchedOff("auditor", "Auditor", "account/acme"),
		"locks out auditor: access_denied")

	broker := s.User("broker", "acme", "KeyBroker account/acme")
	s.Evaluate(s.Session(), Object{"bearer": broker.Token()}).Allowed()
	wantReplay(t, admin, "bindings", switchedOff("broker", "KeyBroker", "account/acme"),
		"locks out broker: access_denied")

	asker := s.User("asker", "acme", "KeyBroker account/acme")
	asker.Do("POST /authz/evaluate", Object{"principal_id": "vm", "action": "kbs:GetKey", "resource": Key}).Denied()
	wantReplay(t, admin, "bindings", switchedOff("asker", "KeyBroker", "account/acme"),
		"locks out asker: access_denied")

	const web = "account/acme/project/web"
	pipeline := s.User("pipeline", "acme", "ProjectAdmin "+web)
	manifest := manifestOf("resources", Object{"arn": Key, "project": "web"})
	pipeline.Do("POST /apply", Object{"manifest": manifest}).Want(200)
	wantReplay(t, admin, "bindings", switchedOff("pipeline", "ProjectAdmin", web),
		"locks out pipeline: access_denied")

	s.User("member", "acme", "ProjectMember "+web).Do("GET /resources/" + Key).Want(200)
	wantReplay(t, admin, "resources", Object{"arn": Key, "project": "db"},
		"locks out member: access_denied; locks out pipeline: access_denied")

	s.User("idle", "acme").Token()
	disabled := Object{"id": "idle", "account_id": "acme", "principal_type": "service", "enabled": false}
	wantReplay(t, admin, "principals", disabled, "locks out idle: invalid_token")
}

func TestReplaySaysWhatItCannotKnow(t *testing.T) {
	s := startTenants(t)
	s.Assume(s.Attest(Healthy), Object{"role_id": "missing"}).Want(404)
	wantReplay(t, s.acme, "roles", readerRole(Object{"id": "missing"}), refusedEarly)

	const password = "a long enough password"
	s.Create("principals", Object{"id": "alice", "account_id": "acme", "principal_type": "human"})
	s.Admin("PUT", "/principals/alice/password", Object{"password": password}).Want(204)
	s.Call("POST", "/auth/login", Object{"username": "alice", "password": password}, "").Want(200)
	wantReplay(t, s.acme, "principals", Object{"id": "alice", "account_id": "acme", "principal_type": "service"},
		"the draft changes how their principal signs in")

	deployer := readerRole(Object{"id": "deployer", "access_policy": Allow("iam:*")})
	s.Create("roles", deployer)
	token := s.Session(Object{"role_id": "deployer", "audience": "iam"})
	s.Call("POST", "/apply", Object{"manifest": Object{"resources": []Object{{"arn": Key}}}}, token).Want(200)
	deployer["access_policy"] = Allow("iam:Get*")
	wantReplay(t, s.acme, "roles", deployer, "the log does not have all that their caller's right rested on")

	s.Patch("/accounts/other", Object{"guardrails": Deny(`principal.account != "other"`, "iam:ReadAudit")})
	s.Admin("POST", "/replay", Object{"manifest": Object{}}).Want(200, `in account "other"`)
}

func TestReplayIsNoWayToGuessAnotherTenantsAttributes(t *testing.T) {
	s := startTenants(t)
	released := crossingRequests(s)
	open := statement("Open", "Allow", `principal.account == "other"`)
	draft := func(statements ...Object) Object {
		return Object{"arn": sharedKey, "accept_risks": []string{"simulated"}, "policy": policy(statements...)}
	}
	var trials []any
	for _, guess := range []string{othersMark + "-attribute", "wrong"} {
		guessing := draft(open, statement("Guess", "Deny", fmt.Sprintf("principal.attributes.level == %q", guess)))
		wantReplay(t, s.acme, "resources", guessing, readsProfile)
		manifest := Object{"resources": []Object{guessing}}
		trial := s.acme.Do("POST /trial", Object{"decision_id": released, "manifest": manifest})
		wantText(t, trial.Want(200), "may go otherwise")
		trials = append(trials, trial.Body["allowed"])
	}
	if trials[0] != trials[1] {
		t.Errorf("a trial with the right guess allows: %v; with a wrong one: %v", trials[0], trials[1])
	}
	byPattern := Object{"effect": "Deny", "resources": []string{"*${principal.name}*"}}
	wantReplay(t, s.acme, "resources", draft(open, byPattern), readsProfile)
	wantReplay(t, s.acme, "resources", draft(open, amongManyPatterns("*${principal.name}*")), readsProfile)

	// The other tenant's own policies may read what they like.
	s.Patch("/roles/visitor", Object{"trust_policy": `principal.attributes.level != ""`})
	got := describeReplay(s.acme, "resources", draft(statement("Shut", "Allow", "false")))
	if !strings.HasPrefix(got, "locks out bob") {
		t.Errorf("a draft that shuts the other tenant out gives %q", got)
	}
}

func TestReplayWarnsOfWhatARetentionRemoved(t *testing.T) {
	s := Start(t).Tenant()
	s.Clock.Advance(25 * time.Hour)
	s.Session()
	s.Close()
	NoError(t, os.Remove(s.Path("audit", "00000001.jsonl")))
	NoError(t, s.Restart())
	s.Admin("POST", "/replay", Object{"manifest": Object{}, "since": "7d"}).Want(200, "no longer kept")
	s.Clock.Advance(2 * time.Hour)
	wantNoText(t, s.Admin("POST", "/replay", Object{"manifest": Object{}, "since": "1h"}).Want(200), "no longer kept")
}

func TestOneAccountsFlipsDoNotHideAnothers(t *testing.T) {
	page := new(auditquery.Replay)
	for i := range 1500 {
		flipped := auditquery.Flipped{Account: "other", Principal: fmt.Sprint("p", i)}
		page.Flips = append(page.Flips, &auditquery.Flip{Flipped: flipped, Count: 2})
	}
	ofAcme := auditquery.Flipped{Account: "acme", Principal: "vm"}
	page.Flips = append(page.Flips, &auditquery.Flip{Flipped: ofAcme, Count: 1})
	merged := new(auditquery.Replay)
	merged.Add(page)
	if len(merged.Flips) != 1001 {
		t.Errorf("there are %d flips, want 1000 of one account and 1 of the other", len(merged.Flips))
	}
	if last := merged.Flips[len(merged.Flips)-1]; last.Principal != "vm" {
		t.Errorf("the last flip is of %q, want the smaller account's", last.Principal)
	}
	if !strings.Contains(fmt.Sprint(merged.Warnings), "too many") {
		t.Errorf("no warning says that flips were left out: %q", merged.Warnings)
	}
}
