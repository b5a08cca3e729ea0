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

var (
	// namedDigest is one that policies name. No policy names unnamedDigest, but a caller may.
	namedDigest   = strings.Repeat("a1", 48)
	unnamedDigest = strings.Repeat("5e", 48)

	modelNoon = time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)

	// literals has, for each path, what policies compare it with.
	literals = map[string][]any{
		"env.measurement":        {namedDigest, other},
		"env.debug":              {true, false},
		"env.snp.vmpl":           {0, 2},
		"resource.tags.tier":     {"model", "test"},
		"request.context.x":      {"a", "b", 0, 2, true},
		"principal.attributes.x": {"a", 2, false},
	}
	// unnamed has the further values that a path may have.
	unnamed = map[string][]any{
		"env.measurement":   {unnamedDigest},
		"request.context.x": {unnamedDigest, json.RawMessage("null")},
	}
	paths = slices.Sorted(maps.Keys(literals))
)

func pick[T any](t *rapid.T, among ...T) T { return rapid.SampledFrom(among).Draw(t, "") }

func drawWorld(t *rapid.T) world {
	w := world{
		"request.action":   pick(t, "kbs:GetKey", "kbs:List"),
		"request.resource": pick(t, "key/a", "key/*", "cert/a"),
		"request.time":     modelNoon,
	}
	for _, path := range paths {
		value := pick(t, slices.Concat(literals[path], unnamed[path], []any{nil})...)
		if value != nil {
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
	images := Must(policyengine.CompileSet("images", []policyengine.Release{
		{Name: "live", Claims: map[string]policyengine.Values{"measurement": {namedDigest}}},
		{Name: "over", Claims: map[string]policyengine.Values{"measurement": {other}}, ExpiresAt: modelNoon},
	}))
	in := Must(policyengine.ParseInput(Must(json.Marshal(document))))
	in.Now = modelNoon
	in.Sets = []*policyengine.ReferenceSet{images}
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
	switch operator {
	case "==":
		return a == b
	case "!=":
		return a != b
	default:
		return fmt.Sprint(a) < fmt.Sprint(b) // numbers have one digit
	}
}

// A polarity says whether a term's being true helps the guest, harms it, or could do either.
type polarity int

const (
	harms     polarity = -1
	eitherWay polarity = 0
	helps     polarity = 1
)

// drawTest returns a term without operators of logic. Only with guards may it test for absence.
func drawTest(t *rapid.T, guards bool, p polarity) term {
	path := pick(t, paths...)
	literal := pick(t, literals[path]...)
	operator := pick(t, "==", "!=")
	text := string(Must(json.Marshal(literal)))
	if _, isNumber := literal.(int); isNumber {
		operator = pick(t, operator, "<")
	}
	if path == "env.measurement" {
		text = pick(t, text, `"0x`+strings.ToUpper(text[1:]))
	}
	_, isBool := literal.(bool)
	form := pick(t, "compare", "compare", "in", "supplied", "has", "??", "approved")
	var drawn term
	switch {
	case form == "in" && !isBool:
		drawn.text = path + " in " + fmt.Sprintf(pick(t, "[%s]", "{ %s }"), text)
		drawn.value = func(w world) any { return compare(w.get(path), "==", literal) }
	case form == "supplied":
		drawn.text = "env.measurement == request.context.x"
		drawn.value = func(w world) any { return compare(w.get("env.measurement"), "==", w.get("request.context.x")) }
	case form == "has" && guards:
		drawn.text = "has(" + path + ")"
		drawn.value = func(w world) any { return w.get(path) != nil }
	case form == "??" && guards:
		drawn.text = fmt.Sprintf("(%s ?? %s) %s %[2]s", path, text, operator)
		drawn.value = func(w world) any { return compare(cmp.Or(w.get(path), literal), operator, literal) }
	case form == "approved" && p == helps && guards:
		// A guest without the claim is then not approved, and that is no error.
		drawn.text = `approved("images")`
		drawn.value = func(w world) any { return w.get("env.measurement") == namedDigest }
	case form == "approved" && p != helps:
		drawn.text = `approved("images")`
		drawn.value = func(w world) any { return compare(w.get("env.measurement"), "==", namedDigest) }
	default:
		drawn.text = path + " " + operator + " " + text
		drawn.value = func(w world) any { return compare(w.get(path), operator, literal) }
	}
	return drawn
}

func constant(b bool) term {
	return term{text: fmt.Sprint(b), value: func(world) any { return b }}
}

// ifThenElse returns a term that means "test ? then : otherwise". An error in test is its result.
func ifThenElse(text string, test, then, otherwise term) term {
	return term{text: text, value: func(w world) any {
		result := test.value(w)
		switch result {
		case true:
			return then.value(w)
		case false:
			return otherwise.value(w)
		default:
			return nil
		}
	}}
}

func drawTerm(t *rapid.T, depth int, guards bool, p polarity) term {
	form := pick(t, "", "&&", "||", "!", "?")
	if depth == 0 || form == "" {
		return drawTest(t, guards, p)
	}
	operand := func(p polarity) term { return drawTerm(t, depth-1, guards, p) }
	switch form {
	case "&&":
		left := operand(p)
		right := operand(p)
		return ifThenElse("("+left.text+" && "+right.text+")", left, right, constant(false))
	case "||":
		left := operand(p)
		right := operand(p)
		return ifThenElse("("+left.text+" || "+right.text+")", left, constant(true), right)
	case "!":
		negated := operand(-p)
		return ifThenElse("!("+negated.text+")", negated, constant(false), constant(true))
	default:
		test := operand(eitherWay)
		then := operand(eitherWay)
		otherwise := operand(eitherWay)
		return ifThenElse("("+test.text+" ? "+then.text+" : "+otherwise.text+")", test, then, otherwise)
	}
}

// A rule is the model's statement.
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
		p := helps
		if r.Effect == "Deny" {
			p = harms
		}
		r.when = drawTerm(t, 3, guards, p)
		r.When = r.when.text
		limit := pick(t, "", "", "", "actions", "resources", "off", "from", "until")
		switch limit {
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
	if patterns == nil {
		return true
	}
	toRegexp := strings.NewReplacer(`\*`, `\*`, "*", ".*")
	return slices.ContainsFunc(patterns, func(p string) bool {
		return regexp.MustCompile("^" + toRegexp.Replace(p) + "$").MatchString(text.(string))
	})
}

func (r rule) inForce() bool {
	begun := !r.NotBefore.After(modelNoon)
	expired := !r.ExpiresAt.IsZero() && !r.ExpiresAt.After(modelNoon)
	return r.Enabled && begun && !expired
}

// A verdict is what the model says.
type verdict struct{ allowed, denied bool }

func decide(rules []rule, w world) verdict {
	var v verdict
	for _, r := range rules {
		covered := covers(r.Actions, w["request.action"]) && covers(r.Resources, w["request.resource"])
		if !r.inForce() || !covered {
			continue
		}
		result := r.when.value(w)
		if r.Effect == "Deny" && result != false {
			return verdict{denied: true}
		}
		if r.Effect == "Allow" && result == true {
			v.allowed = true
		}
	}
	return v
}

func compileRules(t *rapid.T, rules []rule) *policyengine.Policy {
	document := Must(json.Marshal(map[string]any{"statements": rules}))
	policy, err := policyengine.Compile(document, policyengine.Options{Sets: nameAsID})
	if err != nil {
		t.Fatalf("%s does not compile: %v", document, err)
	}
	return policy
}

func TestTheEngineAgreesWithTheModelInAnyOrder(t *testing.T) {
	Slow(t)
	counts := map[verdict]int{}
	Property(t, 1500, func(t *rapid.T) {
		rules := drawRules(t, true)
		w := drawWorld(t)
		want := decide(rules, w)
		counts[want]++
		shuffled := rapid.Permutation(rules).Draw(t, "order")
		for _, policy := range []*policyengine.Policy{compileRules(t, rules), compileRules(t, shuffled)} {
			for _, got := range []policyengine.Result{policy.Evaluate(w.input()), policy.Explain(w.input()).Result} {
				if got.Allowed != want.allowed || got.Denied != want.denied {
					t.Fatalf("in %v the engine gives %+v, and the model %+v", w, got, want)
				}
			}
		}
		withDeny := compileRules(t, append(rules, rule{Effect: "Deny", When: "true", Enabled: true}))
		if withDeny.Evaluate(w.input()).Allowed {
			t.Fatal("a Deny does not win")
		}
	})
	if min(counts[verdict{allowed: true}], counts[verdict{denied: true}], counts[verdict{}]) < 100 {
		t.Errorf("the cases are one-sided: %+v", counts)
	}
}

func TestLosingAnUnguardedValueNeverAllows(t *testing.T) {
	Property(t, 1500, func(t *rapid.T) {
		policy := compileRules(t, drawRules(t, false))
		w := drawWorld(t)
		allowed := policy.Evaluate(w.input()).Allowed
		for _, path := range paths {
			without := maps.Clone(w)
			delete(without, path)
			if policy.Evaluate(without.input()).Allowed && !allowed {
				t.Fatalf("%v is allowed only without %s", w, path)
			}
		}
	})
}

func TestAPinAdmitsNoOtherWorkload(t *testing.T) {
	Slow(t)
	pins := 0
	Property(t, 1500, func(t *rapid.T) {
		policy := compileRules(t, drawRules(t, true))
		w := drawWorld(t)
		for _, measurement := range []any{namedDigest, unnamedDigest, nil} {
			w["env.measurement"] = measurement
			if !allowsAsPinned(policy, w.input()) {
				continue
			}
			if measurement != namedDigest {
				t.Fatalf("a pin admits %v, which no policy names", w)
			}
			pins++
		}
	})
	if pins < 30 {
		t.Errorf("only %d cases had a pin", pins)
	}
}
