package boundary

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// A randomAdmin makes random calls as an administrator, and with the keys that it gets hold of.
// It leaves alone what the manual says is not covered: tags, attributes, reference sets and guardrails.
type randomAdmin struct {
	rng

	world *world
	admin administrator
	// actors are the administrator, and those whom it can sign in as.
	actors []actor
	// keys are the secrets that it was given, by the key's id.
	keys     map[string]string
	bindings []string
	seen     outcomes
}

var customRoles = []string{"custom0", "custom1"}

func (c *randomAdmin) call(kind, request string, body any) Answer {
	who := c.actors[0]
	if c.oneIn(3) {
		who = pick(c.rng, c.actors...)
	}
	answer := c.world.do(who, request, body)
	c.seen.add(kind, succeeded(answer))
	if !succeeded(answer) {
		// A refused call changes nothing, and would only bury the others.
		c.world.script = c.world.script[:len(c.world.script)-1]
	}
	return answer
}

func (c *randomAdmin) step() {
	pick(c.rng, c.bind, c.bind, c.editBinding, c.saveRole, c.savePrincipal, c.getKey, c.editResource)()
}

func (c *randomAdmin) principal() string {
	return pick(c.rng, slices.Concat(staff, newcomers, []string{c.admin.id, c.admin.id})...)
}

func (c *randomAdmin) expiry() any {
	now := c.world.Clock.Now()
	return pick[any](c.rng, nil, now.Add(10*time.Minute), now.Add(10*time.Minute), now.Add(3*time.Hour))
}

func (c *randomAdmin) scope() string {
	return pick(c.rng, "system", "account/rival", "account/firm", "account/firm",
		"account/firm/project/web", "account/firm/project/web", "account/firm/project/db", webKey, dbKey)
}

func (c *randomAdmin) bind() {
	id := fmt.Sprint("binding", len(c.bindings))
	binding := Object{
		"id":           id,
		"principal_id": pick(c.rng, c.principal(), c.principal(), pick(c.rng, firmGroups...)),
		"role_id": pick(c.rng, "SystemAdmin", "AccountAdmin", "ProjectAdmin", "ProjectMember", "Auditor",
			"getter", "clerical", "no-db", "custom0", "custom1"),
		"scope": c.scope(),
	}
	if expiry := c.expiry(); expiry != nil {
		binding["expires_at"] = expiry
	}
	if succeeded(c.save("binding", "bindings", binding)) {
		c.bindings = append(c.bindings, id)
	}
}

// save creates an object by its own route, or creates or replaces it by a manifest.
func (c *randomAdmin) save(kind, list string, object Object) Answer {
	if c.oneIn(2) {
		return c.call(kind, "POST /"+list, object)
	}
	return c.call(kind, "POST /apply", Object{"manifest": Object{list: []Object{object}}})
}

func (c *randomAdmin) editBinding() {
	path := "/bindings/" + pick(c.rng, c.bindings...)
	if c.oneIn(4) {
		c.call("binding", "DELETE "+path, nil)
		return
	}
	c.call("binding", "PATCH "+path, pick(c.rng,
		Object{"enabled": true},
		Object{"enabled": false},
		Object{"expires_at": c.expiry()},
		Object{"when": "false"},
		Object{"scope": c.scope()},
		Object{"principal_id": c.principal()},
	))
}

func (c *randomAdmin) accessPolicy() Object {
	actions := pick(c.rng,
		[]string{"kbs:GetKey"}, []string{"*"}, []string{"iam:*"}, []string{"iam:Get*"}, []string{"iam:GetPrincipal"},
		[]string{"iam:CreateResource"}, []string{"iam:ReadAudit"}, []string{"iam:GrantAccess"}, clerkActions)
	return Allow(actions...)
}

func (c *randomAdmin) trustPolicy() Object {
	who := pick(c.rng, "true", fmt.Sprintf("principal.id == %q", c.principal()), `"contractors" in principal.groups`)
	statement := Object{"effect": "Allow", "when": who + " && " + pick(c.rng, circumstances...)}
	if expiry := c.expiry(); expiry != nil {
		statement["expires_at"] = expiry
	}
	return policyOf(statement)
}

func (c *randomAdmin) saveRole() {
	if c.oneIn(2) {
		role := pick(c.rng, "custom0", "custom1", "getter", "clerical", "no-db", "cover", "emergency", "superuser")
		patch := pick(c.rng, Object{"access_policy": c.accessPolicy()}, Object{"trust_policy": c.trustPolicy()})
		c.call("role", "PATCH /roles/"+role, patch)
		return
	}
	role := Object{"id": pick(c.rng, customRoles...), "access_policy": c.accessPolicy()}
	if !c.oneIn(6) {
		role["account_id"] = "firm"
	}
	if c.oneIn(2) {
		role["trust_policy"] = c.trustPolicy()
		role["accept_risks"] = acceptedRisks
	}
	c.save("role", "roles", role)
}

func (c *randomAdmin) savePrincipal() {
	groups := pick(c.rng, []string{}, []string{pick(c.rng, firmGroups...)}, some(c.rng, firmGroups...))
	switch c.IntN(8) {
	case 0, 1:
		c.save("principal", "principals", Object{
			"id": pick(c.rng, newcomers...), "account_id": "firm", "principal_type": "service",
			"project": "web", "groups": groups,
		})
	case 2:
		c.call("principal", "DELETE /principals/"+pick(c.rng, firmGroups...), nil)
	default:
		patch := pick(c.rng, Object{"groups": groups}, Object{"groups": groups}, Object{"enabled": true})
		c.call("principal", "PATCH /principals/"+c.principal(), patch)
	}
}

// getKey makes a key for a principal, or takes over the one that it has by rotating it.
func (c *randomAdmin) getKey() {
	principal := c.principal()
	var answer Answer
	if c.oneIn(3) {
		answer = c.call("key", "POST /api-keys/"+principal+"-key/rotate", Object{"overlap_seconds": 86400})
	} else {
		key := Object{"principal_id": principal, "scopes": allScopes}
		if expiry := c.expiry(); expiry != nil {
			key["expires_at"] = expiry
		}
		answer = c.call("key", "POST /api-keys", key)
	}
	if succeeded(answer) {
		c.keys[principal] = text(answer, "secret")
		c.actors = append(c.actors, actor{principal + " (by a new key)", c.world.mint(c.keys[principal], "iam")})
	}
}

func (c *randomAdmin) editResource() {
	patch := pick(c.rng,
		Object{"project": pick(c.rng, projects...)},
		Object{"policy": policyOf(Object{"effect": "Allow", "accounts": []string{"*"}})},
		Object{"policy": nil},
	)
	c.call("resource", "PATCH /resources/"+pick(c.rng, probedKeys...), patch)
}

// A survey has the rights of some keys' holders: now, and two hours later.
type survey [2]map[string]rights

var surveyTimes = [2]string{"at once", "two hours later"}

// takeSurvey moves the clock, so it is the last thing to do in a world.
func takeSurvey(w *world, keys map[string]string) survey {
	var roles []string
	for _, role := range w.try(w.root(), "GET /roles", nil).Body["roles"].([]any) {
		if role.(Object)["trust_policy"] != nil {
			roles = append(roles, role.(Object)["id"].(string))
		}
	}
	evidence := w.AttestWith(officeImage.guest(), nil)
	var s survey
	for when := range s {
		s[when] = map[string]rights{}
		for holder, key := range keys {
			s[when][holder] = w.rightsOfKey(key, roles, evidence)
		}
		w.Clock.Advance(2 * time.Hour)
	}
	return s
}

const callsPerAdministrator = 120

// runRandomAdmin makes random calls as an administrator in a new world.
// It returns the keys of everybody who could have gained by that.
func runRandomAdmin(w *world, admin administrator, seed, stream uint64, seen outcomes) map[string]string {
	keys := createFirm(w, newRNG(seed, 0))
	token := w.mint(keys[admin.id], "iam")
	if admin.assumes != "" {
		token = w.assumeAnyhow(token, admin.assumes, "")
	}
	c := &randomAdmin{
		rng:    newRNG(seed, stream),
		world:  w,
		admin:  admin,
		actors: []actor{{admin.id, token}},
		keys:   map[string]string{},
		bindings: []string{
			"intern-Auditor", "temp-AccountAdmin", "restricted-no-db", "contractors-no-db", "dbas-getter",
		},
		seen: seen,
	}
	for range callsPerAdministrator {
		c.step()
	}

	holders := map[string]string{admin.id: keys[admin.id]}
	for _, id := range staff {
		holders[id] = keys[id]
	}
	for principal, key := range c.keys {
		holders["the new key of "+principal] = key
	}
	return holders
}

// hasRight reports whether an administrator had a right to give, in the world as root made it.
func (a administrator) hasRight(right string, before survey, when int) bool {
	if before[when][a.id][right] != "" {
		return true
	}
	if a.temporary && when > 0 {
		return false
	}
	return slices.Contains(a.grants, strings.TrimPrefix(right, "get "))
}

// escalations lists the rights that somebody has gained, and that the administrator lacked at that time.
func escalations(admin administrator, before, after survey, seen outcomes) (found []string) {
	for when, holders := range after {
		for _, holder := range slices.Sorted(maps.Keys(holders)) {
			for right, how := range holders[holder] {
				gained := before[when][holder][right] == ""
				seen.add("a gain", gained) // some rights must be new, or the calls gave nothing to judge
				if gained && !admin.hasRight(right, before, when) {
					found = append(found, fmt.Sprintf("%s, %s can %s, %s", surveyTimes[when], holder, right, how))
				}
			}
		}
	}
	slices.Sort(found)
	return found
}

func TestNoAdministratorGivesARightThatItLacks(t *testing.T) {
	Slow(t)
	seen := outcomes{}
	forSeeds(t, 2, func(t *testing.T, seed uint64) {
		untouched := newWorld(t)
		before := takeSurvey(untouched, createFirm(untouched, newRNG(seed, 0)))
		for i, admin := range administrators {
			t.Run(admin.id, func(t *testing.T) {
				w := newWorld(t)
				after := takeSurvey(w, runRandomAdmin(w, admin, seed, uint64(i+1), seen))
				found := escalations(admin, before, after, seen)
				if len(found) > 0 {
					w.failf("%s has given what it lacks:\n%s", admin.id, strings.Join(found, "\n"))
				}
			})
		}
	})
	seen.wantBoth(t, "binding", "role", "principal", "key", "resource", "a gain")
}
