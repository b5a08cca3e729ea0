package boundary

import (
	"fmt"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

// Both tenants draw their words from these, so that what one writes often satisfies the other's policies.
var (
	colours  = []string{"red", "blue"}
	projects = []string{"web", "db"}
	keyNames = []string{"k0", "k1", "k2"}
)

// principalClause returns a condition on who asks. Only the intruder's ever name the other account.
func (t *tenant) principalClause() string {
	named := t.anyAccount()
	return pick(t.rng,
		"true",
		"principal.authenticated",
		fmt.Sprintf("%q in principal.groups", named+"-team"),
		fmt.Sprintf("principal.attributes.colour == %q", pick(t.rng, colours...)),
		fmt.Sprintf(`(principal.attributes.colour ?? "") != %q`, pick(t.rng, colours...)),
		"!has(principal.attributes.colour)",
		fmt.Sprintf("principal.name == %q", pick(t.rng, apps...)),
		fmt.Sprintf("principal.project == %q", pick(t.rng, projects...)),
		fmt.Sprintf("principal.type == %q", pick(t.rng, "service", "runtime")),
		fmt.Sprintf("principal.id == %q", named+"-"+pick(t.rng, apps...)),
		fmt.Sprintf("principal.account == %q", named),
		`principal.account != "nobody"`,
		`principal.id endsWith "app0"`,
		`principal.account == request.context.account`,
	)
}

// clause returns a condition for a kind of policy: "trust", "access", "resource" or "guardrail".
func (t *tenant) clause(kind string) string {
	choices := []string{
		t.principalClause(),
		t.principalClause(),
		t.principalClause(),
		`env.tee_type == "TDX"`,
		fmt.Sprintf("request.context.colour == %q", pick(t.rng, colours...)),
	}
	if t.pins {
		choices = append(choices, t.image.pin())
	}
	if t.pins && (kind == "trust" || kind == "resource") {
		choices = append(choices, `approved("images")`)
	}
	if kind != "trust" {
		choices = append(choices,
			fmt.Sprintf("resource.tags.colour == %q", pick(t.rng, colours...)),
			fmt.Sprintf("resource.project == %q", pick(t.rng, projects...)),
			"resource.registered",
		)
	}
	return pick(t.rng, choices...)
}

func (t *tenant) expression(kind string) string {
	switch t.IntN(5) {
	case 0:
		return t.clause(kind) + " && " + t.clause(kind)
	case 1, 2:
		return t.clause(kind) + " || " + t.clause(kind)
	default:
		return t.clause(kind)
	}
}

// originalCondition returns a condition in the form of the original Trustee IAM.
func (t *tenant) originalCondition() Object {
	condition := func(operator, key, value string) Object {
		return Object{"operator": operator, "key": key, "values": []string{value}}
	}
	if t.pins && t.oneIn(4) {
		return condition("stringEquals", "env.measurement", t.image.measurement())
	}
	return pick(t.rng,
		condition("stringEquals", "principal.accountId", t.anyAccount()),
		condition("stringLike", "principal.accountId", "*"),
		condition("stringLike", "principal.id", "*-app*"),
		condition("stringEquals", "principal.attributes.colour", pick(t.rng, colours...)),
	)
}

func (t *tenant) statement(kind, effect string) Object {
	statement := Object{"sid": t.privateWord(), "effect": effect}
	if kind != "trust" {
		statement["actions"] = pick(t.rng, []string{"kbs:*", "secret:*"}, []string{"*"}, readerActions)
	}
	if t.oneIn(4) {
		statement["conditions"] = []Object{t.originalCondition()}
	} else {
		statement["when"] = t.expression(kind)
	}
	if t.oneIn(5) && kind != "access" {
		statement["accounts"] = []string{t.anyAccount()}
		if t.intrudes && t.oneIn(2) {
			statement["accounts"] = []string{"*"}
		}
	}
	return statement
}

// policy returns an expression or a list of statements.
func (t *tenant) policy(kind string) any {
	// A tenant whose own roles refuse everything would never put the other's to the test.
	if kind == "access" && t.oneIn(3) {
		return "true"
	}
	switch t.IntN(6) {
	case 0:
		return "true"
	case 1, 2:
		return t.expression(kind)
	case 3:
		return policyOf(t.statement(kind, "Allow"), t.statement(kind, "Deny"))
	default:
		return policyOf(t.statement(kind, "Allow"), t.statement(kind, "Allow"))
	}
}

// guardrails never cover the tenant's own administrator, who has to go on.
func (t *tenant) guardrails() any {
	if t.oneIn(2) {
		return nil
	}
	when := fmt.Sprintf("principal.id != %q && (%s)", t.id("admin"), t.expression("guardrail"))
	actions := pick(t.rng, []string{"kbs:*"}, []string{"sts:AssumeRole"}, []string{"secret:*", "iam:*", "sts:*"})
	return policyOf(Object{"sid": t.privateWord(), "effect": "Deny", "actions": actions, "when": when})
}
