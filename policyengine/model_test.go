package policyengine_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// This file is a model of the rules of policies. It shares no code with the engine.

// A world has a value for some paths.
type world map[string]any

// named is a digest that policies name. No policy names stranger, but a caller may.
var named, stranger = strings.Repeat("a1", 48), strings.Repeat("5e", 48)

var (
	modelNoon = time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)
	// literals has, for each path, what policies compare it with.
	literals = map[string][]any{
		"env.measurement": {named, other}, "env.debug": {true, false}, "env.snp.vmpl": {0, 2}, "resource.tags.tier": {"model", "test"},
		"request.context.x": {"a", "b", 0, 2, true}, "principal.attributes.x": {"a", 2, false},
	}
	unnamed = map[string][]any{"env.measurement": {stranger}, "request.context.x": {stranger, json.RawMessage("null")}}
	paths   = slices.Sorted(maps.Keys(literals))
)

func pick[T any](t *rapid.T, among ...T) T { return rapid.SampledFrom(among).Draw(t, "") }

func drawWorld(t *rapid.T) world {
	w := world{"request.action": pick(t, "kbs:GetKey", "kbs:List"), "request.resource": pick(t, "key/a", "key/*", "cert/a"), "request.time": modelNoon}
	for _, path := range paths {
		if value := pick(t, slices.Concat(literals[path], unnamed[path], []any{nil})...); value != nil {
			w[path] = value
		}
	}
	return w
}

func (w world) input() *policyengine.Input {
	document := map[string]any{}
	for path, value := range w {
		Set(document, strings.ReplaceAll(path, ".", "/"), value)
	}
	in := Must(policyengine.ParseInput(Must(json.Marshal(document))))
	in.Now, in.Sets = modelNoon, []*policyengine.ReferenceSet{Must(policyengine.CompileSet("images", []policyengine.Release{
		{Name: "live", Claims: map[string]policyengine.Values{"measurement": {named}}},
		{Name: "over", Claims: map[string]policyengine.Values{"measurement": {other}}, ExpiresAt: modelNoon},
	}))}
	return in
}

// get returns nil for null too.
func (w world) get(path string) any {
	if _, null := w[path].(json.RawMessage); null {
		return nil
	}
	return w[path]
}

// A term gives true, false, or nil for an error.
type term struct {
	text  string
	value func(world) any
}

func compare(a any, operator string, b any) any {
	if a == nil || reflect.TypeOf(a) != reflect.TypeOf(b) {
		return nil
	}
	return map[string]bool{"==": a == b, "!=": a != b, "<": fmt.Sprint(a) < fmt.Sprint(b)}[operator] // numbers have one digit
}

// A stance says whether a term's being true speaks for the guest, against it, or either way.
type stance int

const against, eitherWay, favours stance = -1, 0, 1

func drawTest(t *rapid.T, guards bool, s stance) term {
	path := pick(t, paths...)
	literal, operator := pick(t, literals[path]...), pick(t, "==", "!=")
	text := string(Must(json.Marshal(literal)))
	if _, number := literal.(int); number {
		operator = pick(t, operator, "<")
	} else if path == "env.measurement" {
		text = pick(t, text, `"0x`+strings.ToUpper(text[1:]))
	}
	switch form := pick(t, "compare", "compare", "in", "supplied", "has", "??", "approved"); {
	case form == "in" && literal != true && literal != false:
		return term{path + " in " + fmt.Sprintf(pick(t, "[%s]", "{ %s }"), text), func(w world) any { return compare(w.get(path), "==", literal) }}
	case form == "supplied":
		return term{"env.measurement == request.context.x", func(w world) any { return compare(w.get("env.measurement"), "==", w.get("request.context.x")) }}
	case form == "has" && guards:
		return term{"has(" + path + ")", func(w world) any { return w.get(path) != nil }}
	case form == "??" && guards:
		return term{fmt.Sprintf("(%s ?? %s) %s %[2]s", path, text, operator), func(w world) any { return compare(cmp.Or(w.get(path), literal), operator, literal) }}
	case form == "approved" && s == favours && guards: // a guest without the claim is then not approved, and that is no error
		return term{`approved("images")`, func(w world) any { return w.get("env.measurement") == named }}
	case form == "approved" && s != favours:
		return term{`approved("images")`, func(w world) any { return compare(w.get("env.measurement"), "==", named) }}
	default:
		return term{path + " " + operator + " " + text, func(w world) any { return compare(w.get(path), operator, literal) }}
	}
}

func constant(b bool) term { return term{fmt.Sprint(b), func(world) any { return b }} }

func drawTerm(t *rapid.T, depth int, guards bool, s stance) term {
	form := pick(t, "", "&&", "||", "!", "?")
	if depth == 0 || form == "" {
		return drawTest(t, guards, s)
	}
	s = map[string]stance{"&&": s, "||": s, "!": -s, "?": eitherWay}[form]
	next := func() term { return drawTerm(t, depth-1, guards, s) }
	test, yes, no, text := next(), constant(false), constant(true), "!(%[1]s)"
	switch form {
	case "&&":
		yes, no, text = next(), constant(false), "(%[1]s && %[2]s)"
	case "||":
		yes, no, text = constant(true), next(), "(%[1]s || %[3]s)"
	case "?":
		yes, no, text = next(), next(), "(%[1]s ? %[2]s : %[3]s)"
	}
	return term{fmt.Sprintf(text, test.text, yes.text, no.text), func(w world) any {
		return map[any]any{true: yes.value(w), false: no.value(w)}[test.value(w)]
	}}
}

type rule struct {
	Effect    string    `json:"effect"`
	Actions   []string  `json:"actions,omitzero"`
	Resources []string  `json:"resources,omitzero"`
	When      string    `json:"when"`
	Enabled   bool      `json:"enabled"`
	NotBefore time.Time `json:"not_before,omitzero"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	when      term
}

func drawRules(t *rapid.T, guards bool) []rule {
	return rapid.SliceOfN(rapid.Custom(func(t *rapid.T) rule {
		r := rule{Effect: pick(t, "Allow", "Allow", "Deny"), Enabled: true}
		r.when = drawTerm(t, 3, guards, map[string]stance{"Allow": favours, "Deny": against}[r.Effect])
		switch r.When = r.when.text; pick(t, "", "", "", "actions", "resources", "off", "from", "until") {
		case "actions":
			r.Actions = pick(t, []string{}, []string{"kbs:*"}, []string{"kbs:Get", "*List"})
		case "resources":
			r.Resources = pick(t, []string{}, []string{"key/*"}, []string{`key/\*`, "*t/a"})
		case "off":
			r.Enabled = false
		case "from":
			r.NotBefore = modelNoon.Add(pick(t, 0, time.Second))
		case "until":
			r.ExpiresAt = modelNoon.Add(pick(t, 0, time.Second))
		}
		return r
	}), 1, 4).Draw(t, "rules")
}

func covers(patterns []string, text any) bool {
	return patterns == nil || slices.ContainsFunc(patterns, func(p string) bool {
		return regexp.MustCompile("^" + strings.NewReplacer(`\*`, `\*`, "*", ".*").Replace(p) + "$").MatchString(text.(string))
	})
}

func decide(rules []rule, w world) (allowed, denied bool) {
	for _, r := range rules {
		if r.Enabled && !r.NotBefore.After(modelNoon) && (r.ExpiresAt.IsZero() || r.ExpiresAt.After(modelNoon)) &&
			covers(r.Actions, w["request.action"]) && covers(r.Resources, w["request.resource"]) {
			allowed = allowed || r.Effect == "Allow" && r.when.value(w) == true
			denied = denied || r.Effect == "Deny" && r.when.value(w) != false
		}
	}
	return allowed && !denied, denied
}

func engine(t *rapid.T, rules []rule) *policyengine.Policy {
	document := Must(json.Marshal(map[string]any{"statements": rules}))
	policy, err := policyengine.Compile(document, policyengine.Options{Sets: func(name string) (string, error) { return name, nil }})
	if err != nil {
		t.Fatalf("%s: %v", document, err)
	}
	return policy
}

func TestTheEngineAgreesWithTheModelInAnyOrder(t *testing.T) {
	outcomes := map[string]int{}
	Property(t, 1500, func(t *rapid.T) {
		rules, w := drawRules(t, true), drawWorld(t)
		allowed, denied := decide(rules, w)
		outcomes[fmt.Sprint(allowed, denied)]++
		for _, policy := range []*policyengine.Policy{engine(t, rules), engine(t, rapid.Permutation(rules).Draw(t, "order"))} {
			for _, got := range []policyengine.Result{policy.Evaluate(w.input()), policy.Explain(w.input()).Result} {
				if got.Allowed != allowed || got.Denied != denied {
					t.Fatalf("in %v the engine gives %+v, and the model allowed=%v denied=%v", w, got, allowed, denied)
				}
			}
		}
		if engine(t, append(rules, rule{Effect: "Deny", When: "true", Enabled: true})).Evaluate(w.input()).Allowed {
			t.Fatal("a Deny does not win")
		}
	})
	if min(outcomes["true false"], outcomes["false true"], outcomes["false false"]) < 100 {
		t.Errorf("the cases are one-sided: %v", outcomes)
	}
}

func TestLosingAnUnguardedValueNeverAllows(t *testing.T) {
	Property(t, 1500, func(t *rapid.T) {
		policy, w := engine(t, drawRules(t, false)), drawWorld(t)
		for _, path := range paths {
			less := maps.Clone(w)
			if delete(less, path); policy.Evaluate(less.input()).Allowed && !policy.Evaluate(w.input()).Allowed {
				t.Fatalf("%v is allowed only without %s", w, path)
			}
		}
	})
}

func TestAPinAdmitsNoOtherWorkload(t *testing.T) {
	pins := 0
	Property(t, 1500, func(t *rapid.T) {
		policy, w := engine(t, drawRules(t, true)), drawWorld(t)
		for _, w["env.measurement"] = range []any{named, stranger, nil} {
			result := policy.Evaluate(w.input())
			if pinned := result.Allowed && (result.Pinned || !policy.MayAllowUnpinned()); pinned && w["env.measurement"] != named {
				t.Fatalf("it admits %v", w)
			} else if pinned {
				pins++
			}
		}
	})
	if pins < 30 {
		t.Errorf("only %d cases had a pin", pins)
	}
}
