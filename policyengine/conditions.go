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

func (c conditionJSON) String() string { return fmt.Sprintf("%s %s %q", c.Key, c.Operator, c.Values) }

// A conditionTest is the compiled operator and values of a condition.
type conditionTest struct {
	// kind is that of the values that it can accept.
	kind    kind
	values  []string
	accepts func(v any) bool
	ifTrue  *guarantee
}

func (c *compiler) condition(given conditionJSON) (*node, error) {
	if given.Values == nil {
		return nil, c.errorf(`it needs "values"`)
	}
	outerSources := c.sources
	c.sources = 0
	subject, err := c.conditionKey(given.Key)
	if err != nil {
		return nil, err
	}
	subjectSources := c.sources
	c.sources |= outerSources

	test, err := c.conditionTest(given, subject)
	if err != nil {
		return nil, err
	}
	if !subject.typ.canBe(test.kind) {
		c.warn("it never holds: %s is %v, and %s needs %v", given.Key, subject.typ.kind, given.Operator, test.kind)
	}
	read := traceReads(subject)
	n := &node{
		typ:        boolType,
		sources:    subjectSources,
		ifTrue:     test.ifTrue,
		comparison: &comparison{operator: given.Operator, wanted: test.values},
	}
	n.eval = func(f *frame) (any, error) {
		v, err := read(f)
		if err != nil {
			return false, err
		}
		if s, isString := v.(string); isString {
			if err := f.spendText(len(test.values) * (len(s) + 1)); err != nil {
				return false, err
			}
		}
		return test.accepts(v), nil
	}
	return traceClause(given.String(), n), nil
}

func (c *compiler) conditionTest(given conditionJSON, subject *node) (conditionTest, error) {
	switch strings.ToLower(given.Operator) {
	case "stringequals":
		return c.stringEqualsTest(subject, given.Values)
	case "stringlike":
		return stringLikeTest(subject, given.Values), nil
	case "bool":
		return c.boolTest(subject, given.Values), nil
	default:
		hint := suggest.HintOrList(given.Operator, []string{"stringEquals", "stringLike", "bool"})
		return conditionTest{}, c.errorf("unknown operator %.32q%s", given.Operator, hint)
	}
}

func (c *compiler) stringEqualsTest(subject *node, given []string) (conditionTest, error) {
	values := make([]string, len(given))
	for i, value := range given {
		spelled, err := c.spellLiteral(subject.typ, value)
		if err != nil {
			return conditionTest{}, c.wrap(err)
		}
		values[i] = spelled
	}
	return conditionTest{
		kind:   stringKind,
		values: values,
		ifTrue: tie(subject, constant(listOfStrings(values), listOf(stringType))),
		accepts: func(v any) bool {
			s, isString := v.(string)
			return isString && slices.Contains(values, s)
		},
	}, nil
}

func stringLikeTest(subject *node, values []string) conditionTest {
	var patterns []arn.Pattern
	for _, value := range values {
		patterns = append(patterns, arn.Wildcard(spellPart(subject.typ, value)))
	}
	return conditionTest{
		kind:   stringKind,
		values: values,
		accepts: func(v any) bool {
			s, isString := v.(string)
			return isString && slices.ContainsFunc(patterns, func(p arn.Pattern) bool { return p.Match(s) })
		},
	}
}

func (c *compiler) boolTest(subject *node, values []string) conditionTest {
	acceptsTrue := slices.Contains(values, "true")
	acceptsFalse := slices.Contains(values, "false")
	if !acceptsTrue && !acceptsFalse {
		c.warn(`it never holds: its values include neither "true" nor "false"`)
	}
	test := conditionTest{kind: boolKind, values: values}
	test.accepts = func(v any) bool {
		switch v {
		case true:
			return acceptsTrue
		case false:
			return acceptsFalse
		default:
			return false
		}
	}
	if !acceptsFalse {
		test.ifTrue = subject.ifTrue
	}
	return test
}

// originalKeys are the original Trustee IAM's names for our fields.
var originalKeys = map[string]string{
	"principal.accountId":     "principal.account",
	"resource.ownerAccountId": "resource.account",
	"resource.resourceType":   "resource.type",
}

// conditionKey compiles the key of a condition. The node's value may be absent.
func (c *compiler) conditionKey(key string) (*node, error) {
	path, canBeSet := c.conditionPath(key)
	if !canBeSet {
		alwaysAbsent := func(*frame) (any, error) { return nil, nil }
		return &node{eval: alwaysAbsent, optional: true, path: key}, nil
	}
	n, err := c.dottedPath(path)
	if err != nil {
		return nil, err
	}
	if n.isGroup() {
		return nil, c.groupError(n)
	}
	switch key {
	case "resource.arn", "resource.ownerAccountId", "resource.resourceType":
		return c.onlyIfRegistered(n), nil
	default:
		return n, nil
	}
}

// conditionPath returns our path for the key of a condition, and whether this kind of policy can have a value there.
func (c *compiler) conditionPath(key string) (path string, canBeSet bool) {
	if renamed, isOriginal := originalKeys[key]; isOriginal {
		return renamed, true
	}
	root, rest, _ := strings.Cut(key, ".")
	if rest == "" || reachesField(key) {
		return key, true
	}
	switch root {
	case "env":
		// A shorter name is close to a claim's by chance.
		const minTypoLength = 5
		near := suggest.Nearest(rest, groups["env"])
		if near != "" && len(rest) >= minTypoLength {
			c.warn("%.100q is looked for in env.claims; did you mean %q?", key, "env."+near)
		}
		return "env.claims." + rest, true
	case "request":
		// The original puts the context of assume-role, but not of evaluate, directly under request.
		path = "request.context." + rest
		if c.options.Kind != Trust && c.options.Kind != AnyKind {
			c.warn("it never holds: %.100q is set only in a trust policy; did you mean %.100q?", key, path)
			return "", false
		}
		return path, true
	default:
		return key, true
	}
}

// onlyIfRegistered makes n absent for a resource that is not registered, since the original knows no such resource.
func (c *compiler) onlyIfRegistered(n *node) *node {
	c.noteRead(fromRegistration)
	return &node{typ: n.typ, path: n.path, optional: true, eval: func(f *frame) (any, error) {
		if f.in.Boundary.HideRegistration {
			return nil, hidden("resource.registered")
		}
		registered := f.in.Resource.Registered
		if registered != nil && !*registered {
			return nil, nil
		}
		return n.eval(f)
	}}
}

// reachesField reports whether key is a field, or lies below one.
func reachesField(key string) bool {
	path := ""
	for name := range strings.SplitSeq(key, ".") {
		path = joinPath(path, name)
		if groups[path] == nil {
			_, isField := fields[path]
			return isField
		}
	}
	return false
}
