package boundary

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// An effect is what one revocation should do.
type effect struct {
	// by is the account that revoked. It is the system for a change that ends a token outright.
	by      string
	matches func(*session) bool
	// sparesConsole is set if single tokens were revoked: the cookie has a token of its own.
	sparesConsole bool
	// narrows is set if a token that was signed in for stays valid, though it no longer reaches anything.
	narrows bool
	// reason matches what a route may say, where that is not in endedToken.
	reason *regexp.Regexp
}

// stops is the rule. The system, the principal's account and the assumed role's account end a token
// everywhere. Any other account keeps it only from its own roles and resources.
func (e effect) stops(s *session, r route, account string) bool {
	switch {
	case !e.matches(s):
		return false
	case e.sparesConsole && r.name == "console":
		return false
	case e.narrows && isSignedIn(s):
		return r.perAccount
	case e.by == system || e.by == s.account:
		return true
	case e.by == host && isRoleSession(s):
		return true
	default:
		return r.perAccount && account == e.by
	}
}

// A revocation is one way to end sessions.
type revocation struct {
	name          string
	needsPassword bool
	apply         func(f *fixture, random rng) effect
}

// revocationObjects returns each claim that POST /revocations takes, as revoked by one account.
func revocationObjects(by string) []revocation {
	revoke := func(f *fixture, claim string, value any) {
		body := Object{"claim": claim, "value": value}
		if by != system {
			body["account_id"] = by
		}
		f.must(f.admins[by], "POST /revocations", body)
	}
	return []revocation{
		{name: "jti by " + by, apply: func(f *fixture, random rng) effect {
			chosen := pick(random, f.sessions...)
			revoke(f, "jti", Claims(chosen.kbs)["jti"])
			revoke(f, "jti", Claims(chosen.iam)["jti"])
			return effect{by: by, matches: is(chosen), sparesConsole: true}
		}},
		{name: "principal by " + by, needsPassword: by == home, apply: func(f *fixture, _ rng) effect {
			revoke(f, "principal", f.id("user"))
			revoke(f, "principal", f.id("vm"))
			return effect{by: by, matches: func(s *session) bool { return !s.byGroup }}
		}},
		{name: "group by " + by, apply: func(f *fixture, _ rng) effect {
			revoke(f, "principal", f.id("team"))
			return effect{by: by, matches: func(s *session) bool { return s.byGroup }}
		}},
		{name: "assumed role by " + by, apply: func(f *fixture, _ rng) effect {
			revoke(f, "role", f.id("visitor"))
			return effect{by: by, matches: isRoleSession}
		}},
		{name: "bound role by " + by, apply: func(f *fixture, random rng) effect {
			owner := by
			if by == system {
				owner = pick(random, owners...)
			}
			revoke(f, "role", f.id(owner+"-reader"))
			return effect{by: by, matches: isSignedIn}
		}},
		{name: "claim by " + by, apply: func(f *fixture, _ rng) effect {
			revoke(f, "measurement", f.image().measurement())
			return effect{by: by, matches: isAttested}
		}},
	}
}

// endingChanges are the changes to other objects that end sessions outright.
var endingChanges = []revocation{
	{name: "key deleted", apply: func(f *fixture, _ rng) effect {
		f.must(f.admins[home], "DELETE /api-keys/"+f.id("key"), nil)
		return ends(isByKey)
	}},
	{name: "key deleted and made again", apply: func(f *fixture, _ rng) effect {
		f.must(f.admins[home], "DELETE /api-keys/"+f.id("key"), nil)
		f.newKey(f.admins[home], f.id("key"), f.id("user"))
		return ends(isByKey)
	}},
	{name: "key disabled", needsPassword: true, apply: func(f *fixture, _ rng) effect {
		f.must(f.admins[home], "PATCH /api-keys/"+f.id("key"), Object{"enabled": false})
		return ends(isByKey)
	}},
	{name: "key expired", apply: func(f *fixture, _ rng) effect {
		f.must(f.admins[home], "PATCH /api-keys/"+f.id("key"), Object{"expires_at": f.Clock.Now().Add(time.Second)})
		f.Clock.Advance(2 * time.Second)
		return ends(isByKey)
	}},
	{name: "key rotated", apply: func(f *fixture, random rng) effect {
		f.must(f.admins[home], "POST /api-keys/"+f.id("key")+"/rotate", Object{"overlap_seconds": random.IntN(2)})
		f.Clock.Advance(2 * time.Second)
		return ends(isByKey)
	}},
	{name: "key rotated, within the overlap", apply: func(f *fixture, _ rng) effect {
		f.must(f.admins[home], "POST /api-keys/"+f.id("key")+"/rotate", Object{"overlap_seconds": 600})
		return ends(func(*session) bool { return false })
	}},
	{name: "key narrowed", apply: func(f *fixture, _ rng) effect {
		f.must(f.admins[home], "PATCH /api-keys/"+f.id("key"), Object{"scopes": []string{"other:Action"}})
		return effect{by: system, matches: isByKey, narrows: true, reason: regexp.MustCompile(`scope|Forbidden`)}
	}},
	{name: "principal disabled", needsPassword: true, apply: func(f *fixture, _ rng) effect {
		f.must(f.admins[home], "PATCH /principals/"+f.id("user"), Object{"enabled": false})
		f.must(f.admins[host], "PATCH /principals/"+f.id("vm"), Object{"enabled": false})
		return ends(func(s *session) bool { return !s.byGroup })
	}},
	{name: "principal deleted", needsPassword: true, apply: func(f *fixture, _ rng) effect {
		return deletePrincipals(f)
	}},
	{name: "principal deleted and made again", needsPassword: true, apply: func(f *fixture, _ rng) effect {
		deleted := deletePrincipals(f)
		f.createObjects()
		return deleted
	}},
	{name: "password changed", needsPassword: true, apply: func(f *fixture, _ rng) effect {
		user := actor{f.id("user"), f.logIn("iam")}
		f.must(user, "POST /auth/password", Object{"password": password, "new_password": "another " + password})
		return ends(func(s *session) bool { return s.principal == user.name })
	}},
	{name: "password reset", needsPassword: true, apply: func(f *fixture, _ rng) effect {
		user := f.id("user")
		f.must(f.admins[home], "PUT /principals/"+user+"/password", Object{"password": "another " + password})
		return ends(func(s *session) bool { return s.principal == user })
	}},
	{name: "release retired", apply: func(f *fixture, _ rng) effect {
		release := f.image().release("v1")
		release["revoked"] = true
		f.must(f.admins[host], "PATCH /reference-sets/"+f.id("images"), Object{"releases": []Object{release}})
		reason := regexp.MustCompile(`trust_denied|trust policy|holds no role`)
		return effect{by: system, matches: isAttested, reason: reason}
	}},
	{name: "token given up", apply: func(f *fixture, random rng) effect {
		chosen := pick(random, f.sessions...)
		f.must(actor{chosen.name, chosen.iam}, "POST /auth/logout", nil)
		f.must(actor{chosen.name, chosen.kbs}, "POST /oauth/revoke", "token="+chosen.kbs)
		return effect{by: system, matches: is(chosen), sparesConsole: true}
	}},
}

// deletePrincipals leaves the other accounts' bindings in place, which must not stand in the way.
func deletePrincipals(f *fixture) effect {
	f.must(f.admins[home], "DELETE /api-keys/"+f.id("key"), nil)
	f.must(f.admins[home], "DELETE /bindings/"+f.id("home-user"), nil)
	f.must(f.admins[home], "DELETE /principals/"+f.id("user"), nil)
	f.must(f.admins[host], "DELETE /principals/"+f.id("vm"), nil)
	return ends(func(s *session) bool { return !s.byGroup })
}

func ends(matches func(*session) bool) effect { return effect{by: system, matches: matches} }

func is(chosen *session) func(*session) bool { return func(s *session) bool { return s == chosen } }

func isByKey(s *session) bool { return s.byKey }

func isAttested(s *session) bool { return s.attested }

// endedToken matches the reasons that a route may give for a token that was stopped. Of an object that
// the caller may no longer see, the admin API and the console say that it is not found.
var endedToken = regexp.MustCompile(`revoked|invalid_token|unauthenticated|"active":false|sign-in|not_found|Not Found`)

func (e effect) explains(said string) bool {
	if e.reason != nil && e.reason.MatchString(said) {
		return true
	}
	return endedToken.MatchString(said)
}

func TestARevocationStopsATokenExactlyWhereItShould(t *testing.T) {
	Slow(t)
	var objects []revocation
	for _, by := range []string{system, home, host, third} {
		objects = append(objects, revocationObjects(by)...)
	}
	seen := outcomes{}
	forSeeds(t, 1, func(t *testing.T, seed uint64) {
		w := newWorld(t)
		admins := createOwners(w)
		setUp := w.script
		for i, last := range slices.Concat(objects, endingChanges) {
			// Some cases begin with another revocation, since one must not hide or undo the next.
			random := newRNG(seed, uint64(i))
			sequence := []revocation{last}
			if random.oneIn(3) {
				sequence = []revocation{pick(random, revocationObjects(third)...), last}
			}
			w.script = slices.Clone(setUp)
			checkRevocations(&fixture{world: w, admins: admins, number: i + 1}, random, sequence, seen)
		}
	})
	for _, r := range routes {
		seen.wantBoth(t, r.name)
	}
}

// checkRevocations opens sessions, revokes, and tries every session on every route.
func checkRevocations(f *fixture, random rng, sequence []revocation, seen outcomes) {
	f.createObjects()
	last := sequence[len(sequence)-1]
	if last.needsPassword {
		f.must(f.admins[system], "PUT /principals/"+f.id("user")+"/password", Object{"password": password})
		f.openPasswordSessions()
	}
	f.openSessions()
	var effects []effect
	for _, r := range sequence {
		effects = append(effects, r.apply(f, random))
	}

	var faults []string
	for _, s := range f.sessions {
		for _, r := range routes {
			faults = append(faults, checkRoute(f, s, r, effects, seen)...)
		}
	}
	if len(faults) > 0 {
		f.t.Errorf("%s:\n%s\nthe script:\n%s", last.name, strings.Join(faults, "\n"), strings.Join(f.script, "\n"))
	}
}

func checkRoute(f *fixture, s *session, r route, effects []effect, seen outcomes) (faults []string) {
	if r.takes != nil && !r.takes(s) {
		return nil
	}
	accounts := owners
	if !r.perAccount {
		accounts = []string{"itself"}
	}
	if r.name == "admin API" && isRoleSession(s) {
		accounts = []string{host} // an assumed role administers only its own account
	}
	for _, account := range accounts {
		stopped := slices.ContainsFunc(effects, func(e effect) bool { return e.stops(s, r, account) })
		worked, said := r.use(f, s, account)
		said = strings.TrimSpace(said)
		seen.add(r.name, worked)
		where := fmt.Sprintf("%s, on %s for %s,", s.name, r.name, account)
		switch {
		case worked && stopped:
			faults = append(faults, where+" still works")
		case !worked && !stopped:
			faults = append(faults, where+" no longer works: "+said)
		case !worked && !slices.ContainsFunc(effects, func(e effect) bool { return e.explains(said) }):
			faults = append(faults, where+" is refused for another reason: "+said)
		}
	}
	return faults
}
