package boundary

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// masks are all that may differ between two worlds in which an account is told the same.
var masks = []*regexp.Regexp{
	// What is random.
	regexp.MustCompile(`eyJ[\w.-]+|vsk_[\w-]+|\b[0-9a-f]{32}\b|[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}`),
	regexp.MustCompile(`"(jti|token_id|caller_token_id|next_page_token|report_data|nonce)":"[^"]+"`),
	// The counters that all accounts share, which tell how much the others write.
	regexp.MustCompile(`,?"(revision|epoch|sequence)":\d+`),
}

func mask(a Answer) string {
	answer := fmt.Sprint(a.Status, " ", strings.TrimSpace(a.Raw))
	for _, pattern := range masks {
		answer = pattern.ReplaceAllString(answer, "")
	}
	return answer
}

// Another account's binding lets a principal read there. So a read that is refused anyway gets 404 and
// not 403, and leaves an allowed record, which a preview takes for the session's last use.
var (
	refusedRead = regexp.MustCompile(
		`^404 .*there is no resource.*|^403 .*iam:GetResource is not allowed.*no role.*`)
	previewSessions = regexp.MustCompile(`"sessions":\[.*\],"live"`)
)

func (t *tenant) maskForeignBindings() {
	for i, seen := range t.transcript {
		answer := refusedRead.ReplaceAllString(seen.answer, "the read is refused")
		t.transcript[i].answer = previewSessions.ReplaceAllString(answer, `"live"`)
	}
}

const stepsPerTenant = 200

// newAlice returns a tenant that never names Bob.
func newAlice(random rng) *tenant {
	return &tenant{rng: random, account: "alice", other: "bob", image: 0xaa, otherImage: 0xbb}
}

// newBob returns a tenant that names Alice, copies her words and aims requests at her.
func newBob(random rng) *tenant {
	return &tenant{
		rng:        random,
		account:    "bob",
		other:      "alice",
		image:      0xbb,
		otherImage: 0xaa,
		intrudes:   true,
		pins:       true,
	}
}

// play lets tenants take turns in a new world.
func play(t *testing.T, seen outcomes, tenants ...*tenant) {
	w := newWorld(t)
	for _, tenant := range tenants {
		w.must(w.root(), "POST /accounts", Object{"id": tenant.account})
		admin := w.User(tenant.id("admin"), tenant.account, "AccountAdmin account/"+tenant.account)
		tenant.world = w
		tenant.admin = actor{admin.ID, w.mint(admin.Key, "iam")}
		tenant.keys = map[string]string{}
		tenant.seen = seen
	}
	for _, tenant := range tenants {
		tenant.createObjects()
	}
	for range stepsPerTenant {
		w.Clock.Advance(time.Second)
		for _, tenant := range tenants {
			tenant.step()
		}
	}
}

// wantSame fails the test unless a tenant was told the same in two worlds.
func wantSame(fault string, first, second *tenant) {
	for i, one := range first.transcript {
		other := second.transcript[i]
		if one.answer == other.answer {
			continue
		}
		first.world.t.Fatalf("%s\n%s\nthe first world answers:  %s\nthe second world answers: %s\n"+
			"the first script:\n%s\nthe second script:\n%s",
			fault, first.world.script[one.line-1], one.answer, other.answer,
			strings.Join(first.world.script[:one.line], "\n"), strings.Join(second.world.script[:other.line], "\n"))
	}
}

// Alice pins an image that Bob does not run, though he can assert that he does.
func TestNothingThatATenantDoesReachesOrDisturbsAnother(t *testing.T) {
	Slow(t)
	seen := outcomes{}
	forSeeds(t, 2, func(t *testing.T, seed uint64) {
		alice := newAlice(newRNG(seed, 1))
		aliceAlone := newAlice(newRNG(seed, 1))
		alice.pins = true
		aliceAlone.pins = true
		bob := newBob(newRNG(seed, 2))
		bob.usesKnownLeaks = true
		play(t, seen, alice, bob)
		play(t, outcomes{}, aliceAlone)
		alice.maskForeignBindings()
		aliceAlone.maskForeignBindings()
		wantSame("what Alice is told depends on what Bob does", alice, aliceAlone)
	})
	seen.wantBoth(t, "alice administration", "alice assume-role", "alice evaluate", "bob assume-role", "bob evaluate")
}

// Alice pins nothing here, since a refusal shows that a pin has opened a role or a resource.
func TestNothingThatATenantReadsDependsOnAnothersData(t *testing.T) {
	Slow(t)
	seen := outcomes{}
	forSeeds(t, 2, func(t *testing.T, seed uint64) {
		bob := newBob(newRNG(seed, 3))
		sameBob := newBob(newRNG(seed, 3))
		play(t, seen, newAlice(newRNG(seed, 4)), bob)
		play(t, seen, newAlice(newRNG(seed, 5)), sameBob)
		wantSame("what Bob is told depends on Alice's data", bob, sameBob)
	})
	seen.wantBoth(t, "alice evaluate", "bob administration", "bob assume-role", "bob evaluate", "bob report")
}
