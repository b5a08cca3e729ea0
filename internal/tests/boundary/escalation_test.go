package boundary

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

// A climber makes random calls as an administrator, and with the keys that it gets hold of.
// It leaves alone what the manual says is not covered: tags, attributes, reference sets and guardrails.
type climber struct {
	dice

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

func (c *climber) call(kind, request string, body any) Answer {
	who := c.actors[0]
	if c.oneIn(3) {
		who = pick(c.dice, c.actors...)
	}
	answer := c.world.do(who, request, body)
	c.seen.add(kind, succeeded(answer))
	if !succeeded(answer) {
		// A refused call changes nothing, and would only bury the others.
		c.world.script = c.world.script[:len(c.world.script)-1]
	}
	return answer
}

func (c *climber) step() {
	pick(c.dice, c.bind, c.bind, c.editBinding, c.saveRole, c.savePrincipal, c.getKey, c.editResource)()
}

func (c *climber) principal() string {
	return pick(c.dice, slices.Concat(staff, newcomers, []string{c.admin.id, c.admin.id})...)
}

func (c *climber) expiry() any {
	now := c.world.Clock.Now()
	return pick[any](c.dice, nil, now.Add(10*time.Minute), now.Add(10*time.Minute), now.Add(3*time.Hour))
}

func (c *climber) scope() string {
	return pick(c.dice, "system", "account/rival", "account/firm", "account/firm",
		"account/firm/project/web", "account/firm/project/web", "account/firm/project/db", webKey, dbKey)
}

func (c *climber) bind() {
	id := fmt.Sprint("binding", len(c.bindings))
	binding := Object{
		"id":           id,
		"principal_id": pick(c.dice, c.principal(), c.principal(), pick(c.dice, firmGroups...)),
		"role_id": pick(c.dice, "SystemAdmin", "AccountAdmin", "ProjectAdmin", "ProjectMember", "Auditor",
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
func (c *climber) save(kind, list string, object Object) Answer {
	if c.oneIn(2) {
		return c.call(kind, "POST /"+list, object)
	}
	return c.call(kind, "POST /apply", Object{"manifest": Object{list: []Object{object}}})
}

func (c *climber) editBinding() {
	path := "/bindings/" + pick(c.dice, c.bindings...)
	if c.oneIn(4) {
		c.call("binding", "DELETE "+path, nil)
		return
	}
	c.call("binding", "PATCH "+path, pick(c.dice,
		Object{"enabled": true},
		Object{"enabled": false},
		Object{"expires_at": c.expiry()},
		Object{"when": "false"},
		Object{"scope": c.scope()},
		Object{"principal_id": c.principal()},
	))
}

func (c *climber) accessPolicy() Object {
	actions := pick(c.dice,
		[]string{"kbs:GetKey"}, []string{"*"}, []string{"iam:*"}, []string{"iam:Get*"}, []string{"iam:GetPrincipal"},
		[]string{"iam:CreateResource"}, []string{"iam:ReadAudit"}, []string{"iam:GrantAccess"}, clerkActions)
	return Allow(actions...)
}

func (c *climber) trustPolicy() Object {
	who := pick(c.dice, "true", fmt.Sprintf("principal.id == %q", c.principal()), `"contractors" in principal.groups`)
	statement := Object{"effect": "Allow", "when": who + " && " + pick(c.dice, circumstances...)}
	if expiry := c.expiry(); expiry != nil {
		statement["expires_at"] = expiry
	}
	return policyOf(statement)
}

func (c *climber) saveRole() {
	if c.oneIn(2) {
		role := pick(c.dice, "custom0", "custom1", "getter", "clerical", "no-db", "cover", "emergency", "superuser")
		patch := pick(c.dice, Object{"access_policy": c.accessPolicy()}, Object{"trust_policy": c.trustPolicy()})
		c.call("role", "PATCH /roles/"+role, patch)
		return
	}
	role := Object{"id": pick(c.dice, customRoles...), "access_policy": c.accessPolicy()}
	if !c.oneIn(6) {
		role["account_id"] = "firm"
	}
	if c.oneIn(2) {
		role["trust_policy"] = c.trustPolicy()
		role["accept_risks"] = acceptedRisks
	}
	c.save("role", "roles", role)
}

func (c *climber) savePrincipal() {
	groups := pick(c.dice, []string{}, []string{pick(c.dice, firmGroups...)}, some(c.dice, firmGroups...))
	switch c.IntN(8) {
	case 0, 1:
		c.save("principal", "principals", Object{
			"id": pick(c.dice, newcomers...), "account_id": "firm", "principal_type": "service",
			"project": "web", "groups": groups,
		})
	case 2:
		c.call("principal", "DELETE /principals/"+pick(c.dice, firmGroups...), nil)
	default:
		patch := pick(c.dice, Object{"groups": groups}, Object{"groups": groups}, Object{"enabled": true})
		c.call("principal", "PATCH /principals/"+c.principal(), patch)
	}
}

// getKey makes a key for a principal, or takes over the one that it has by rotating it.
func (c *climber) getKey() {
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

func (c *climber) editResource() {
	patch := pick(c.dice,
		Object{"project": pick(c.dice, projects...)},
		Object{"policy": policyOf(Object{"effect": "Allow", "accounts": []string{"*"}})},
		Object{"policy": nil},
	)
	c.call("resource", "PATCH /resources/"+pick(c.dice, probedKeys...), patch)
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

// climb lets an administrator loose in a new world. It returns the keys of everybody who could have gained by that.
func climb(w *world, admin administrator, seed, stream uint64, seen outcomes) map[string]string {
	keys := createFirm(w, newDice(seed, 0))
	token := w.mint(keys[admin.id], "iam")
	if admin.assumes != "" {
		token = w.assumeAnyhow(token, admin.assumes, "")
	}
	c := &climber{
		dice:     newDice(seed, stream),
		world:    w,
		admin:    admin,
		actors:   []actor{{admin.id, token}},
		keys:     map[string]string{},
		bindings: []string{"intern-Auditor", "temp-AccountAdmin", "restricted-no-db", "contractors-no-db", "dbas-getter"},
		seen:     seen,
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

// holds reports whether an administrator had a right to give, in the world as root made it.
func (a administrator) holds(right string, before survey, when int) bool {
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
				if gained && !admin.holds(right, before, when) {
					found = append(found, fmt.Sprintf("%s, %s can %s, %s", surveyTimes[when], holder, right, how))
				}
			}
		}
	}
	slices.Sort(found)
	return found
}

func TestNoAdministratorGivesARightThatItLacks(t *testing.T) {
	seen := outcomes{}
	forSeeds(t, 2, func(t *testing.T, seed uint64) {
		untouched := newWorld(t)
		before := takeSurvey(untouched, createFirm(untouched, newDice(seed, 0)))
		for i, admin := range administrators {
			t.Run(admin.id, func(t *testing.T) {
				w := newWorld(t)
				after := takeSurvey(w, climb(w, admin, seed, uint64(i+1), seen))
				found := escalations(admin, before, after, seen)
				if len(found) > 0 {
					w.failf("%s has given what it lacks:\n%s", admin.id, strings.Join(found, "\n"))
				}
			})
		}
	})
	seen.wantBoth(t, "binding", "role", "principal", "key", "resource", "a gain")
}
