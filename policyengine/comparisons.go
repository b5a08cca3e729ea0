package policyengine

import (
	"cmp"
	"fmt"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"

	"github.com/expr-lang/expr/ast"
)

func isAnd(operator string) bool { return operator == "&&" || operator == "and" }
func isOr(operator string) bool  { return operator == "||" || operator == "or" }

func (c *compiler) unary(tree *ast.UnaryNode) *node {
	if tree.Operator == "!" || tree.Operator == "not" {
		operand := c.boolean(tree.Node)
		n := negate(operand)
		n.estimate = func(e *estimator) estimate { return e.of(operand).negated() }
		return n
	}
	return c.arithmetic(tree.Operator, constant(int64(0), numberType), c.typed(tree.Node, numberKind))
}

func negate(n *node) *node {
	return &node{typ: boolType, ifTrue: n.ifFalse, ifFalse: n.ifTrue, eval: func(f *frame) (any, error) {
		holds, err := n.test(f)
		return !holds, err
	}}
}

func (c *compiler) binary(tree *ast.BinaryNode) *node {
	switch op := tree.Operator; {
	case isAnd(op), isOr(op):
		return logical(isOr(op), c.boolean(tree.Left), c.boolean(tree.Right))
	case op == "??":
		return c.coalesce(tree)
	case op == "..":
		c.fail("a range could run long; compare with >= and <= instead")
	case op == "matches":
		return c.matches(c.typed(tree.Left, stringKind), c.typed(tree.Right, stringKind))
	case textTests[op] != nil:
		text, part := c.typed(tree.Left, stringKind), c.typed(tree.Right, stringKind)
		return textTest(textTests[op], text, part).compares(text, op, part)
	}
	left, right := c.value(tree.Left), c.value(tree.Right)
	switch tree.Operator {
	case "==":
		return c.equals(left, right)
	case "!=":
		equal := c.equals(left, right)
		differs := negate(equal)
		if equal.comparison != nil {
			differs.comparison = &comparison{"!=", equal.comparison.wanted}
		}
		return differs
	case "in":
		return c.in(left, right)
	case "<", "<=", ">", ">=":
		return c.ordered(tree.Operator, left, right)
	default:
		return c.arithmetic(tree.Operator, left, right)
	}
}

// logical is || or &&: each stops at the value that decides it.
func logical(decisive bool, left, right *node) *node {
	n := &node{typ: boolType}
	if decisive {
		n.ifTrue = oneOf(left.ifTrue, right.ifTrue)
		if left.onlyApproves && right.onlyApproves {
			n.ifTrue = eitherApproves(left, right)
			n.onlyApproves = true
		}
		n.ifFalse = allOf(left.ifFalse, right.ifFalse)
		n.estimate = func(e *estimator) estimate { return choose(e.of(left), surelyTrue, e.of(right)) }
	} else {
		n.ifTrue = allOf(left.ifTrue, right.ifTrue)
		n.ifFalse = oneOf(left.ifFalse, right.ifFalse)
		n.estimate = func(e *estimator) estimate { return choose(e.of(left), e.of(right), surelyFalse) }
	}
	n.eval = func(f *frame) (any, error) {
		holds, err := left.test(f)
		if err != nil || holds == decisive {
			f.lookAhead(right)
			return holds, err
		}
		return right.test(f)
	}
	return n
}

func (c *compiler) choice(tree *ast.ConditionalNode) *node {
	cond := c.boolean(tree.Cond)
	then, otherwise := c.value(tree.Exp1), c.value(tree.Exp2)
	if !alike(then.typ, otherwise.typ) {
		c.fail("one branch is %v, and the other %v", then.typ.kind, otherwise.typ.kind)
	}
	t := either(then.typ, otherwise.typ)
	then, otherwise = c.respell(then, t, false), c.respell(otherwise, t, false)
	return &node{
		typ:      t,
		ifTrue:   oneOf(allOf(cond.ifTrue, then.ifTrue), allOf(cond.ifFalse, otherwise.ifTrue)),
		ifFalse:  oneOf(allOf(cond.ifTrue, then.ifFalse), allOf(cond.ifFalse, otherwise.ifFalse)),
		estimate: func(e *estimator) estimate { return choose(e.of(cond), e.of(then), e.of(otherwise)) },
		eval: func(f *frame) (any, error) {
			if holds, err := cond.test(f); err != nil {
				return nil, err
			} else if holds {
				return then.eval(f)
			}
			return otherwise.eval(f)
		},
	}
}

// coalesce guards only the absence of its left side itself, not an error within it.
func (c *compiler) coalesce(tree *ast.BinaryNode) *node {
	left, right := c.compile(tree.Left), c.compile(tree.Right)
	if left.eval == nil || right.eval == nil {
		c.fail("a group of fields has no value; name one of its fields")
	}
	if !alike(left.typ, right.typ) {
		c.fail("%s is %v, and its default is %v", left.describe(), left.typ.kind, right.typ.kind)
	}
	t := either(left.typ, right.typ)
	if text, ok := right.value.(string); ok && left.typ.spelling != nil {
		t.spelling, t.fallback = left.typ.spelling, &text
		right = c.respell(right, t, false)
	}
	first, second := observed(left), observed(right)
	return &node{typ: t, optional: true, eval: func(f *frame) (any, error) {
		if v, err := first(f); v != nil || err != nil {
			return v, err
		}
		return second(f)
	}}
}

// both evaluates two operands and hands them to test.
func both(left, right *node, test func(f *frame, a, b any) (bool, error)) *node {
	about, first, second := cmp.Or(left.path, right.path), left.eval, right.eval // the nodes need not be kept
	return &node{typ: boolType, eval: func(f *frame) (any, error) {
		a, err := first(f)
		if err != nil {
			return nil, err
		}
		b, err := second(f)
		if err != nil {
			return nil, err
		}
		holds, err := test(f, a, b)
		if err != nil && about != "" {
			err = fmt.Errorf("%s: %w", about, err)
		}
		return holds, err
	}}
}

func (c *compiler) comparable(left, right *node, a, b typ) {
	if !alike(a, b) {
		for a.kind == b.kind {
			a, b = a.element(), b.element()
		}
		c.fail("%s", strings.TrimPrefix(fmt.Sprintf("%s: %v", cmp.Or(left.path, right.path), unlike(a.kind, b.kind)), ": "))
	}
}

func (c *compiler) equals(left, right *node) *node {
	c.comparable(left, right, left.typ, right.typ)
	left, right = c.respell(left, right.typ, false), c.respell(right, left.typ, false)
	n := both(left, right, equal).compares(left, "==", right)
	n.ifTrue = allOf(tie(left, right), tie(right, left))
	for _, sides := range [][2]*node{{left, right}, {right, left}} {
		if condition, literal := sides[0], sides[1].value; literal == true {
			n.ifTrue, n.ifFalse = condition.ifTrue, condition.ifFalse
		} else if literal == false {
			n.ifTrue, n.ifFalse = condition.ifFalse, condition.ifTrue
		}
	}
	return n
}

func (c *compiler) ordered(operator string, left, right *node) *node {
	c.comparable(left, right, left.typ, right.typ)
	for _, k := range []kind{left.typ.kind, right.typ.kind} {
		if k == boolKind || k == listKind || k == mapKind || k == zoneKind {
			c.fail("%v has no order", k)
		}
	}
	less, greater, same := operator[0] == '<', operator[0] == '>', len(operator) == 2
	left, right = c.respell(left, right.typ, false), c.respell(right, left.typ, false)
	return both(left, right, func(f *frame, a, b any) (bool, error) {
		o, err := order(f, a, b)
		return (less && o < 0) || (greater && o > 0) || (same && o == 0), err
	}).compares(left, operator, right)
}

func (c *compiler) in(needle, haystack *node) *node {
	switch haystack.typ.kind {
	case listKind:
		c.comparable(needle, haystack, needle.typ, haystack.typ.element())
		if list, ok := haystack.value.([]any); ok {
			for _, element := range list {
				if k := kindOf(element); !needle.typ.canBe(k) {
					c.fail("%s: %v", needle.describe(), unlike(needle.typ.kind, k))
				}
			}
		}
		needle = c.respell(needle, haystack.typ, false)
	case mapKind:
		c.comparable(needle, haystack, needle.typ, stringType)
	case anyKind:
	default:
		c.fail("`in` needs a list, a set or an object on its right, not %v", haystack.typ.kind)
	}
	haystack = c.respell(haystack, needle.typ, true)
	test := contains
	if list, ok := haystack.value.([]any); ok && len(list) > 0 && !slices.ContainsFunc(list, func(v any) bool { return kindOf(v) != stringKind }) {
		set := make(map[string]any, len(list))
		for _, s := range list {
			set[s.(string)] = true
		}
		test = func(f *frame, needle, _ any) (bool, error) { return contains(f, needle, set) }
	}
	n := both(needle, haystack, test).compares(needle, "in", haystack)
	n.ifTrue = tie(needle, haystack)
	return n
}

// contains errs if it finds no match and some element could not be compared:
// "0" is not known to be outside [0, 1].
func contains(f *frame, needle, haystack any) (bool, error) {
	switch haystack := haystack.(type) {
	case map[string]any:
		name, ok := needle.(string)
		if !ok {
			return false, unlike(kindOf(needle), stringKind)
		}
		return haystack[name] != nil, f.spendText(len(name))
	case []any:
		var firstErr error
		for _, element := range haystack {
			same, err := equalElements(f, needle, element)
			if same && err == nil {
				return true, nil
			}
			if firstErr = cmp.Or(firstErr, err); f.steps > statementSteps {
				return false, errStatementBudget
			}
		}
		return false, firstErr
	default:
		return false, fmt.Errorf("`in` needs a list or an object on its right, not %v", kindOf(haystack))
	}
}

var textTests = map[string]func(s, part string) bool{
	"contains": strings.Contains, "startsWith": strings.HasPrefix, "endsWith": strings.HasSuffix,
}

func textTest(test func(s, part string) bool, text, part *node) *node {
	return both(text, part, func(f *frame, a, b any) (bool, error) {
		s, okS := a.(string)
		p, okP := b.(string)
		if !okS || !okP {
			return false, fmt.Errorf("two strings are needed, not %v and %v", kindOf(a), kindOf(b))
		}
		if err := f.spendText(len(s) + len(p)); err != nil {
			return false, err
		}
		return test(s, spellPart(text.typ, p)), nil
	})
}

func (c *compiler) matches(text, source *node) *node {
	const maxInstructions = 5000
	expression := c.literal(source, "a regular expression")
	tree, err := syntax.Parse(expression, syntax.Perl)
	c.check(err)
	program, err := syntax.Compile(tree.Simplify())
	c.check(err)
	size := len(program.Inst)
	if size > maxInstructions {
		c.fail("the regular expression is too large")
	}
	c.check(c.folding.spend(size))
	re, err := regexp.Compile(expression)
	c.check(err)
	return &node{typ: boolType, eval: func(f *frame) (any, error) {
		s, err := evalAs[string](f, text)
		if err = cmp.Or(err, f.spend((len(s)+1)*size/8)); err != nil {
			return nil, err
		}
		return re.MatchString(s), nil
	}}
}

// literal returns text that must be known on saving.
func (c *compiler) literal(n *node, what string) string {
	text, ok := n.value.(string)
	if !ok {
		c.fail("%s must be written out, so that it can be checked on saving", what)
	}
	return text
}
