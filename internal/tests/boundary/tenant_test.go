package boundary

import (
	"fmt"
	"slices"
	"strings"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

// The names of the objects that each tenant has in every world. An id is the account, a dash and the name.
var (
	apps         = []string{"app0", "app1"}
	assumedRoles = []string{"role0", "role1"}
	boundRoles   = []string{"bound0", "bound1"}
)

// A tenant makes random calls in a world, and keeps what it was told. Its choices
// depend only on its rng and on those answers, so it repeats itself in a world that tells it the same.
type tenant struct {
	rng

	world          *world
	account, other string
	// image is what its guests run. It has no genuine evidence of any other.
	image, otherImage image
	// intrudes is set if it names the other account and aims requests at it.
	intrudes bool
	// usesKnownLeaks is set if it also makes the calls whose answers are known to depend on the other's data.
	usesKnownLeaks bool
	// pins is set if its policies pin its image, which opens them to whoever runs that.
	pins bool

	admin     actor
	keys      map[string]string
	tokens    []actor
	decisions []string

	transcript []observation
	seen       outcomes
}

// An observation is a masked answer, and the line of the script that got it.
type observation struct {
	answer string
	line   int
}

func (t *tenant) id(name string) string {
	return t.account + "-" + name
}

// anyAccount returns the tenant's own account or, for an intruder, sometimes the other.
func (t *tenant) anyAccount() string {
	if t.intrudes && t.oneIn(2) {
		return t.other
	}
	return t.account
}

// leakingAccount is anyAccount for the calls that are known to tell an account about another:
//   - Anyone may name a runtime principal, and is told which step refused, so that a guest's owner can fix it.
//   - A binding to a group shows who is in it, since it applies to them.
//   - Asking about a principal that one has bound shows whether it is disabled, or its guardrails deny.
func (t *tenant) leakingAccount() string {
	if t.usesKnownLeaks {
		return t.anyAccount()
	}
	return t.account
}

// holder returns a principal or a group, to bind a role to or to revoke.
func (t *tenant) holder() string {
	if t.oneIn(3) {
		return t.reference(t.leakingAccount(), "team")
	}
	return t.reference(t.anyAccount(), apps...)
}

// reference returns the id or the qualified name of an object.
func (t *tenant) reference(account string, names ...string) string {
	return account + pick(t.rng, "-", "/") + pick(t.rng, names...)
}

// privateWord returns text that no other account may ever see.
func (t *tenant) privateWord() string {
	return fmt.Sprintf("PrivateTo%s%d", t.account, t.IntN(1000))
}

// call makes a request of some kind, and keeps its answer.
func (t *tenant) call(kind string, who actor, request string, body any) Answer {
	answer := t.world.do(who, request, body)
	if strings.Contains(answer.Raw, "PrivateTo"+t.other) {
		t.world.failf("%s was shown the other account's data: %s", t.account, answer.Raw)
	}
	t.seen.add(t.account+" "+kind, succeeded(answer))
	t.transcript = append(t.transcript, observation{
		answer: mask(answer),
		line:   len(t.world.script),
	})
	if id := text(answer, "decision_id"); id != "" {
		t.decisions = append(t.decisions, id)
	}
	return answer
}

// callInto makes a request for something of an account. If that is the other's, it has to be refused.
func (t *tenant) callInto(kind, account string, who actor, request string, body any) Answer {
	if account == t.account {
		return t.call(kind, who, request, body)
	}
	answer := t.call("intrusion", who, request, body)
	if succeeded(answer) {
		t.world.failf("%s has reached into %s: %s", t.account, account, answer.Raw)
	}
	return answer
}

func (t *tenant) administer(request string, body any) Answer {
	return t.call("administration", t.admin, request, body)
}

// createObjects creates the objects that the tenant has in every world, with random contents.
func (t *tenant) createObjects() {
	create := func(kinds, name string, object Object) {
		object["id"] = t.id(name)
		object["name"] = name
		object["account_id"] = t.account
		t.world.must(t.admin, "POST /"+kinds, object)
	}
	create("reference-sets", "images", Object{"releases": []Object{t.image.release(t.privateWord())}})
	create("principals", "team", Object{"principal_type": "group"})
	create("principals", "vm", Object{"principal_type": "runtime"})
	for _, name := range apps {
		create("principals", name, Object{"principal_type": "service"})
		t.keys[name] = t.world.newKey(t.admin, t.id(name+"-key"), t.id(name))
		t.signIn()
	}
	for _, name := range slices.Concat(assumedRoles, boundRoles) {
		create("roles", name, Object{"access_policy": "true"})
	}
	for range 3 {
		t.editPrincipal()
		t.editRole()
		t.editResource()
		t.bind()
	}
}

// step does one random thing.
func (t *tenant) step() {
	steps := []func(){
		t.editPrincipal, t.editRole, t.editRole, t.editResource, t.editResource, t.editAccount,
		t.bind, t.revoke, t.manageCredentials, t.readObjects, func() { t.signIn() },
		t.assume, t.assume, t.assume, t.evaluate, t.evaluate, t.evaluate, t.evaluate, t.getSecret, t.askAbout,
	}
	if t.intrudes {
		steps = append(steps, t.tamper, t.tamper, t.tryForeignKeys, t.tryForeignKeys, t.probeByBinding)
		steps = append(steps, t.readReports, t.readReports, t.explain, t.explain)
	}
	pick(t.rng, steps...)()
}

func (t *tenant) editPrincipal() {
	name := pick(t.rng, "app0", "app1", "vm")
	t.administer("PATCH /principals/"+t.id(name), Object{
		"description": t.privateWord(),
		"project":     pick(t.rng, projects...),
		"groups":      some(t.rng, t.id("team"), t.anyAccount()+"-team"),
		"attributes":  Object{"values": Object{"colour": pick(t.rng, colours...), "note": t.privateWord()}},
		"enabled":     name == "app0" || !t.oneIn(6),
	})
}

func (t *tenant) role() (name string, role Object) {
	name = pick(t.rng, slices.Concat(assumedRoles, boundRoles)...)
	role = Object{"id": t.id(name), "name": name, "account_id": t.account, "access_policy": t.policy("access")}
	if slices.Contains(assumedRoles, name) {
		role["trust_policy"] = t.policy("trust")
		role["accept_risks"] = t.risks()
	}
	return name, role
}

// risks never has "unpinned", with which an account admits any guest on purpose.
func (t *tenant) risks() []string {
	return pick(t.rng, []string{"simulated", "asserted"}, []string{"simulated", "asserted"}, []string{"simulated"})
}

func (t *tenant) editRole() {
	name, role := t.role()
	t.administer("PUT /roles/"+t.id(name), role)
}

func (t *tenant) editResource() {
	arn := keyARN(t.account, pick(t.rng, keyNames...))
	if t.oneIn(6) {
		t.administer("DELETE /resources/"+arn, nil)
		return
	}
	resource := Object{
		"arn":     arn,
		"project": pick(t.rng, projects...),
		"tags":    Object{"colour": pick(t.rng, colours...), "note": t.privateWord()},
	}
	if !t.oneIn(4) {
		resource["policy"] = t.policy("resource")
		resource["accept_risks"] = append(t.risks(), some(t.rng, "plaintext")...)
	}
	t.administer("POST /apply", Object{"manifest": Object{"resources": []Object{resource}}})
	t.administer("PUT /secrets/"+arn, Object{"value": t.privateWord()})
}

func (t *tenant) editAccount() {
	t.administer("PATCH /accounts/"+t.account, Object{"guardrails": nil})
	t.administer("PATCH /accounts/"+t.account, Object{"guardrails": t.guardrails(), "description": t.privateWord()})
}

// bind replaces one of a few bindings.
func (t *tenant) bind() {
	id := t.id(fmt.Sprint("binding", t.IntN(5)))
	binding := Object{
		"id":           id,
		"principal_id": t.holder(),
		"role_id":      pick(t.rng, t.id("bound0"), t.id("bound1"), t.account+"/bound0", "ReadOnly", "EnvAsserter"),
		"scope":        "account/" + t.account + pick(t.rng, "", "", "/project/web"),
	}
	if t.oneIn(3) {
		binding["when"] = t.expression("access")
	}
	t.administer("DELETE /bindings/"+id, nil)
	t.administer("POST /bindings", binding)
}

// revoke replaces one of a few revocations.
func (t *tenant) revoke() {
	id := t.id(fmt.Sprint("revocation", t.IntN(2)))
	account := t.anyAccount()
	choices := [][2]string{
		{"principal", t.holder()},
		{"principal", t.reference(account, "vm")},
		{"role", t.reference(account, "role0", "bound0")},
		{"role", "ReadOnly"},
		{"role", "ReadOnly"}, // the one role that both accounts bind, so it gets a second chance
		{"measurement", pick(t.rng, t.image, t.otherImage).measurement()},
	}
	if t.intrudes {
		choices = append(choices, [2]string{"principal", t.other + "-admin"})
	}
	choice := pick(t.rng, choices...)
	t.administer("DELETE /revocations/"+id, nil)
	revocation := Object{"id": id, "account_id": t.account, "claim": choice[0], "value": choice[1]}
	t.administer("POST /revocations/preview", revocation)
	t.administer("POST /revocations", revocation)
	for _, holder := range t.tokens[max(0, len(t.tokens)-3):] {
		t.call("sign-in", holder, "GET /auth/me", nil)
	}
}

// manageCredentials does what another account's binding to the principal must not prevent.
func (t *tenant) manageCredentials() {
	name := pick(t.rng, apps...)
	key := t.id(name + "-key")
	var answer Answer
	if t.oneIn(2) {
		answer = t.administer("POST /api-keys/"+key+"/rotate", Object{})
	} else {
		t.administer("DELETE /api-keys/"+key, nil)
		answer = t.administer("POST /api-keys", Object{"id": key, "principal_id": t.id(name), "scopes": allScopes})
	}
	t.keys[name] = text(answer, "secret")
}

func (t *tenant) signIn() actor {
	name := pick(t.rng, apps...)
	body := Object{"aud": "iam", "scopes": allScopes}
	answer := t.call("sign-in", actor{t.id(name), t.keys[name]}, "POST /token", body)
	return t.keepToken(t.id(name), text(answer, "access_token"))
}

func (t *tenant) keepToken(name, token string) actor {
	if token != "" {
		t.tokens = append(t.tokens, actor{name, token})
	}
	return actor{name, token}
}

// recent returns one of the last few things in a list.
func recent[T any](random rng, list []T) T {
	return pick(random, list[max(0, len(list)-5):]...)
}

func (t *tenant) context() Object {
	return Object{"colour": pick(t.rng, colours...), "account": t.account}
}

// bareClaims are what an administrator may assert in its own account: any image at all.
func (t *tenant) bareClaims() string {
	return Bare(Object{"tee_type": "TDX", "measurement": pick(t.rng, t.image, t.otherImage).measurement()})
}

func (t *tenant) assume() {
	account := t.anyAccount()
	role := t.reference(account, assumedRoles...)
	body := Object{"role_id": role, "audience": "iam", "context": t.context()}
	who := anonymous
	switch t.IntN(5) {
	case 0:
		body["principal_id"] = t.reference(t.leakingAccount(), "vm")
		body["attestation_token"] = t.world.Attest(t.image.guest())
	case 1:
		who = t.admin
		body["principal_id"] = t.reference(t.leakingAccount(), "vm")
		body["attestation_token"] = t.bareClaims()
	case 2:
		who = t.signIn()
		body["attestation_token"] = pick(t.rng, t.world.Attest(t.image.guest()), t.bareClaims())
	default:
		who = t.signIn()
	}
	answer := t.callInto("assume-role", account, who, "POST /sts/assume-role", body)
	t.keepToken(who.name+" as "+role, text(answer, "token"))
}

func (t *tenant) evaluate() {
	account := t.anyAccount()
	body := Object{
		"token":    recent(t.rng, t.tokens).token,
		"audience": "iam",
		"action":   "kbs:GetKey",
		"resource": keyARN(account, pick(t.rng, keyNames...)),
		"context":  t.context(),
		"explain":  t.oneIn(2),
	}
	if t.oneIn(4) {
		body["attestation_token"] = t.bareClaims()
	}
	t.callInto("evaluate", account, t.admin, "POST /authz/evaluate", body)
}

func (t *tenant) getSecret() {
	account := t.anyAccount()
	request := pick(t.rng, "GET /secrets/", "GET /resources/") + keyARN(account, pick(t.rng, keyNames...))
	t.callInto("evaluate", account, recent(t.rng, t.tokens), request, nil)
}

// askAbout asks what a principal's bindings allow. An intruder may ask about one that it has bound a role to.
func (t *tenant) askAbout() {
	account := t.anyAccount()
	// No tenant disables app0, or has a guardrail about this action.
	principal := t.reference(t.anyAccount(), "app0")
	action := "model:Invoke"
	if t.oneIn(3) {
		principal = t.reference(t.leakingAccount(), apps...)
		action = "kbs:GetKey"
	}
	t.callInto("evaluate", account, t.admin, "POST /authz/evaluate", Object{
		"principal_id": principal,
		"action":       action,
		"resource":     keyARN(account, pick(t.rng, keyNames...)),
		"explain":      true,
	})
}

func (t *tenant) readObjects() {
	kinds := pick(t.rng,
		"accounts", "principals", "roles", "resources", "reference-sets", "bindings", "api-keys", "revocations")
	query := pick(t.rng, "", "?search=red", "?search=PrivateTo", "?page_size=2", "?search="+t.other)
	t.administer("GET /"+kinds+query, nil)
}
