package policyengine

import (
	"cmp"
	"fmt"
	"regexp"
	"regexp/syntax"
	"strings"

	"github.com/expr-lang/expr/ast"
)

// This file compiles the operators that compare two values.

type testFunc func(f *frame, a, b any) (bool, error)

// binaryTest returns the condition that evaluates two operands and passes them to test.
func binaryTest(left, right *node, test testFunc) *node {
	// The closure keeps only these, so that the nodes can be freed.
	path := cmp.Or(left.path, right.path)
	evalLeft := left.eval
	evalRight := right.eval
	return &node{typ: boolType, eval: func(f *frame) (any, error) {
		a, err := evalLeft(f)
		if err != nil {
			return nil, err
		}
		b, err := evalRight(f)
		if err != nil {
			return nil, err
		}
		isTrue, err := test(f, a, b)
		if err != nil && path != "" {
			err = fmt.Errorf("%s: %w", path, err)
		}
		return isTrue, err
	}}
}

// checkComparable refuses to compare the types a and b. The operands only supply a path for the message.
func (c *compiler) checkComparable(left, right *node, a, b typ) error {
	if compatible(a, b) {
		return nil
	}
	for a.kind == b.kind {
		a = a.element()
		b = b.element()
	}
	err := kindMismatch(a.kind, b.kind)
	path := cmp.Or(left.path, right.path)
	if path == "" {
		return c.wrap(err)
	}
	return c.errorf("%s: %v", path, err)
}

// respellEachOther returns each operand spelled like the other.
func (c *compiler) respellEachOther(left, right *node) (newLeft, newRight *node, err error) {
	newLeft, err = c.respell(left, right.typ, onlyValues)
	if err != nil {
		return nil, nil, err
	}
	newRight, err = c.respell(right, left.typ, onlyValues)
	if err != nil {
		return nil, nil, err
	}
	return newLeft, newRight, nil
}

func (c *compiler) equals(left, right *node) (*node, error) {
	if err := c.checkComparable(left, right, left.typ, right.typ); err != nil {
		return nil, err
	}
	left, right, err := c.respellEachOther(left, right)
	if err != nil {
		return nil, err
	}
	n := binaryTest(left, right, equal)
	n.comparison = comparisonOf(left, "==", right)
	n.ifTrue = allOf(tie(left, right), tie(right, left))
	n.inheritGuarantees(left, right.value)
	n.inheritGuarantees(right, left.value)
	return n, nil
}

// inheritGuarantees gives "condition == true" the guarantees of the condition, and "condition == false" those of
// its negation. It does nothing for any other literal.
func (n *node) inheritGuarantees(condition *node, literal any) {
	switch literal {
	case true:
		n.ifTrue = condition.ifTrue
		n.ifFalse = condition.ifFalse
	case false:
		n.ifTrue = condition.ifFalse
		n.ifFalse = condition.ifTrue
	}
}

func (c *compiler) notEquals(left, right *node) (*node, error) {
	equals, err := c.equals(left, right)
	if err != nil {
		return nil, err
	}
	n := negate(equals)
	if equals.comparison != nil {
		n.comparison = &comparison{operator: "!=", wanted: equals.comparison.wanted}
	}
	return n, nil
}

// ordered compiles <, <=, > and >=.
func (c *compiler) ordered(operator string, left, right *node) (*node, error) {
	if err := c.checkComparable(left, right, left.typ, right.typ); err != nil {
		return nil, err
	}
	for _, k := range []kind{left.typ.kind, right.typ.kind} {
		switch k {
		case boolKind, listKind, mapKind, zoneKind:
			return nil, c.errorf("%v has no order", k)
		}
	}
	left, right, err := c.respellEachOther(left, right)
	if err != nil {
		return nil, err
	}
	trueIfLess := strings.HasPrefix(operator, "<")
	trueIfGreater := strings.HasPrefix(operator, ">")
	trueIfEqual := strings.HasSuffix(operator, "=")
	n := binaryTest(left, right, func(f *frame, a, b any) (bool, error) {
		order, err := compare(f, a, b)
		switch {
		case order < 0:
			return trueIfLess, err
		case order > 0:
			return trueIfGreater, err
		default:
			return trueIfEqual, err
		}
	})
	n.comparison = comparisonOf(left, operator, right)
	return n, nil
}

// in compiles "needle in haystack".
func (c *compiler) in(needle, haystack *node) (*node, error) {
	err := c.checkHaystack(needle, haystack)
	if err != nil {
		return nil, err
	}
	if haystack.typ.kind == listKind {
		needle, err = c.respell(needle, haystack.typ, onlyValues)
		if err != nil {
			return nil, err
		}
	}
	haystack, err = c.respell(haystack, needle.typ, alsoKeys)
	if err != nil {
		return nil, err
	}
	test := contains
	if set := stringSet(haystack.value); set != nil {
		test = func(f *frame, needle, _ any) (bool, error) { return contains(f, needle, set) }
	}
	n := binaryTest(needle, haystack, test)
	n.comparison = comparisonOf(needle, "in", haystack)
	n.ifTrue = tie(needle, haystack)
	return n, nil
}

// checkHaystack refuses an `in` whose types are known not to fit.
func (c *compiler) checkHaystack(needle, haystack *node) error {
	switch haystack.typ.kind {
	case anyKind:
		return nil
	case mapKind:
		return c.checkComparable(needle, haystack, needle.typ, stringType)
	case listKind:
		if err := c.checkComparable(needle, haystack, needle.typ, haystack.typ.element()); err != nil {
			return err
		}
		literals, _ := haystack.value.([]any)
		for _, element := range literals {
			if !needle.typ.canBe(kindOf(element)) {
				return c.errorf("%s: %v", needle.describe(), kindMismatch(needle.typ.kind, kindOf(element)))
			}
		}
		return nil
	default:
		return c.errorf("`in` needs a list, a set or an object on its right, not %v", haystack.typ.kind)
	}
}

// stringSet returns a list of strings as the keys of an object, which is searched in constant time.
// It returns nil for an empty list, and for any other value.
func stringSet(v any) map[string]any {
	list, _ := v.([]any)
	if len(list) == 0 {
		return nil
	}
	set := make(map[string]any, len(list))
	for _, element := range list {
		s, isString := element.(string)
		if !isString {
			return nil
		}
		set[s] = true
	}
	return set
}

// contains reports whether needle is an element of a list, or a key of an object.
func contains(f *frame, needle, haystack any) (bool, error) {
	switch haystack := haystack.(type) {
	case map[string]any:
		key, isString := needle.(string)
		if !isString {
			return false, kindMismatch(kindOf(needle), stringKind)
		}
		return haystack[key] != nil, f.spendText(len(key))
	case []any:
		return listContains(f, needle, haystack)
	default:
		return false, fmt.Errorf("`in` needs a list or an object on its right, not %v", kindOf(haystack))
	}
}

// listContains fails if it finds no match and some element could not be compared:
// "0" is not known to be outside [0, 1].
func listContains(f *frame, needle any, list []any) (bool, error) {
	var firstErr error
	for _, element := range list {
		same, err := equalElements(f, needle, element)
		if same && err == nil {
			return true, nil
		}
		if f.overBudget() {
			return false, errStatementBudget
		}
		if firstErr == nil {
			firstErr = err
		}
	}
	return false, firstErr
}

// textOperator compiles contains, startsWith or endsWith.
func (c *compiler) textOperator(tree *ast.BinaryNode, test func(s, part string) bool) (*node, error) {
	text, part, err := c.typedPair(tree.Left, tree.Right, stringKind)
	if err != nil {
		return nil, err
	}
	n := textTest(test, text, part)
	n.comparison = comparisonOf(text, tree.Operator, part)
	return n, nil
}

func textTest(test func(s, part string) bool, text, part *node) *node {
	return binaryTest(text, part, func(f *frame, a, b any) (bool, error) {
		s, textIsString := a.(string)
		p, partIsString := b.(string)
		if !textIsString || !partIsString {
			return false, fmt.Errorf("two strings are needed, not %v and %v", kindOf(a), kindOf(b))
		}
		if err := f.spendText(len(s) + len(p)); err != nil {
			return false, err
		}
		return test(s, spellPart(text.typ, p)), nil
	})
}

// A regular expression may run each of its instructions on each byte of the text.
const (
	maxRegexpInstructions     = 5000
	regexpInstructionsPerStep = 8
)

func (c *compiler) matches(tree *ast.BinaryNode) (*node, error) {
	text, source, err := c.typedPair(tree.Left, tree.Right, stringKind)
	if err != nil {
		return nil, err
	}
	re, instructions, err := c.regexp(source)
	if err != nil {
		return nil, err
	}
	return &node{typ: boolType, eval: func(f *frame) (any, error) {
		s, err := evalAs[string](f, text)
		// The match is charged for even if the text has failed.
		budgetErr := f.spend((len(s) + 1) * instructions / regexpInstructionsPerStep)
		if err != nil {
			return nil, err
		}
		if budgetErr != nil {
			return nil, budgetErr
		}
		return re.MatchString(s), nil
	}}, nil
}

// regexp compiles a regular expression, and counts its instructions.
func (c *compiler) regexp(source *node) (*regexp.Regexp, int, error) {
	expression, err := c.literal(source, "a regular expression")
	if err != nil {
		return nil, 0, err
	}
	tree, err := syntax.Parse(expression, syntax.Perl)
	if err != nil {
		return nil, 0, c.wrap(err)
	}
	program, err := syntax.Compile(tree.Simplify())
	if err != nil {
		return nil, 0, c.wrap(err)
	}
	instructions := len(program.Inst)
	if instructions > maxRegexpInstructions {
		return nil, 0, c.errorf("the regular expression is too large")
	}
	if err := c.folding.spend(instructions); err != nil {
		return nil, 0, c.wrap(err)
	}
	re, err := regexp.Compile(expression)
	if err != nil {
		return nil, 0, c.wrap(err)
	}
	return re, instructions, nil
}

// literal returns text that must be known at compile time.
func (c *compiler) literal(n *node, what string) (string, error) {
	text, isLiteral := n.value.(string)
	if !isLiteral {
		return "", c.errorf("%s must be written out, so that it can be checked on saving", what)
	}
	return text, nil
}
