package policyengine

import (
	"fmt"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
)

// A conditionJSON is a condition of the original Trustee IAM. It keeps that
// service's meaning: a missing key or a wrong type makes it false, not an error.
type conditionJSON struct {
	Operator string   `json:"operator"`
	Key      string   `json:"key"`
	Values   []string `json:"values"`
}

func (c *compiler) condition(given conditionJSON) *node {
	if given.Values == nil {
		c.fail(`it needs "values"`)
	}
	outer := c.sources
	c.sources = 0
	subject := c.conditionKey(given.Key)
	values, wants := slices.Clone(given.Values), stringKind
	n := &node{typ: boolType, sources: c.sources}
	c.sources |= outer
	var holds func(v any) bool
	switch strings.ToLower(given.Operator) {
	case "stringequals":
		for i := range values {
			values[i] = c.spellLiteral(subject.typ, values[i])
		}
		holds = func(v any) bool {
			s, ok := v.(string)
			return ok && slices.Contains(values, s)
		}
		list, _ := plain(new(frame), values) // a list of strings is always plain
		n.ifTrue = tie(subject, constant(list, listOf(stringType)))
	case "stringlike":
		var patterns []arn.Pattern
		for _, value := range values {
			patterns = append(patterns, arn.Wildcard(spellPart(subject.typ, value)))
		}
		holds = func(v any) bool {
			s, ok := v.(string)
			return ok && slices.ContainsFunc(patterns, func(p arn.Pattern) bool { return p.Match(s) })
		}
	case "bool":
		wants = boolKind
		ifTrue, ifFalse := slices.Contains(values, "true"), slices.Contains(values, "false")
		if holds = func(v any) bool { return (ifTrue && v == true) || (ifFalse && v == false) }; !ifFalse {
			n.ifTrue = subject.ifTrue
		}
		if !ifTrue && !ifFalse {
			c.warn(`it never holds: its values include neither "true" nor "false"`)
		}
	default:
		c.fail("unknown operator %.32q%s", given.Operator, suggest.HintOrList(given.Operator, []string{"stringEquals", "stringLike", "bool"}))
	}
	if !subject.typ.canBe(wants) {
		c.warn("it never holds: %s is %v, and %s needs %v", given.Key, subject.typ.kind, given.Operator, wants)
	}
	n.comparison = &comparison{given.Operator, values}
	read := observed(subject)
	n.eval = func(f *frame) (any, error) {
		v, err := read(f)
		if s, ok := v.(string); ok && err == nil {
			err = f.spendText(len(values) * (len(s) + 1))
		}
		return err == nil && holds(v), err
	}
	return clause(given.String(), n)
}

func (c conditionJSON) String() string { return fmt.Sprintf("%s %s %q", c.Key, c.Operator, c.Values) }

// originalKeys are the original's names for our fields.
var originalKeys = map[string]string{
	"principal.accountId": "principal.account", "resource.ownerAccountId": "resource.account", "resource.resourceType": "resource.type",
}

func (c *compiler) conditionKey(key string) *node {
	root, rest, _ := strings.Cut(key, ".")
	renamed, isOriginal := originalKeys[key]
	switch {
	case isOriginal:
	case root == "env" && rest != "" && !reachesField(key):
		renamed = "env.claims." + rest
		if near := suggest.Nearest(rest, groups["env"]); near != "" && len(rest) > len("rack") {
			c.warn("%.100q is looked for in env.claims; did you mean %q?", key, "env."+near)
		}
	case root == "request" && rest != "" && !reachesField(key):
		// The original lays the context of assume-role, but not of evaluate, directly under request.
		renamed = "request.context." + rest
		if c.options.Kind != Trust && c.options.Kind != AnyKind {
			c.warn("it never holds: %.100q is set only in a trust policy; did you mean %.100q?", key, renamed)
			return &node{eval: func(*frame) (any, error) { return nil, nil }, optional: true, path: key}
		}
	default:
		renamed = key
	}
	n := &node{}
	for name := range strings.SplitSeq(renamed, ".") {
		n = c.child(n, name)
	}
	if n.eval == nil {
		c.require(n) // refuses a group of fields
	}
	if root != "resource" || (!isOriginal && key != "resource.arn") {
		return n
	}
	// The original knows a resource only if it is registered.
	c.read(fromRegistration)
	return &node{typ: n.typ, path: n.path, optional: true, eval: func(f *frame) (any, error) {
		if f.in.Boundary.HideRegistration {
			return nil, hidden("resource.registered")
		}
		if registered := f.in.Resource.Registered; registered != nil && !*registered {
			return nil, nil
		}
		return n.eval(f)
	}}
}

// reachesField reports whether key is a field, or lies below one.
func reachesField(key string) bool {
	path := ""
	for name := range strings.SplitSeq(key, ".") {
		if path = join(path, name); groups[path] == nil {
			return fields[path].get != nil
		}
	}
	return false
}
