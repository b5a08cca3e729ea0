package policyengine

import "github.com/expr-lang/expr/ast"

// This file compiles !, &&, ||, ?: and ??. None of them turns an error into a value.

func isAnd(operator string) bool { return operator == "&&" || operator == "and" }
func isOr(operator string) bool  { return operator == "||" || operator == "or" }

func (c *compiler) not(tree ast.Node) (*node, error) {
	operand, err := c.boolean(tree)
	if err != nil {
		return nil, err
	}
	n := negate(operand)
	n.estimate = func(e *estimator) estimate { return e.of(operand).negated() }
	return n, nil
}

func negate(n *node) *node {
	return &node{typ: boolType, ifTrue: n.ifFalse, ifFalse: n.ifTrue, eval: func(f *frame) (any, error) {
		isTrue, err := n.test(f)
		return !isTrue, err
	}}
}

// connective compiles && or ||.
func (c *compiler) connective(tree *ast.BinaryNode) (*node, error) {
	left, err := c.boolean(tree.Left)
	if err != nil {
		return nil, err
	}
	right, err := c.boolean(tree.Right)
	if err != nil {
		return nil, err
	}
	if isOr(tree.Operator) {
		return or(left, right), nil
	}
	return and(left, right), nil
}

func and(left, right *node) *node {
	return &node{
		typ:      boolType,
		ifTrue:   allOf(left.ifTrue, right.ifTrue),
		ifFalse:  oneOf(left.ifFalse, right.ifFalse),
		estimate: func(e *estimator) estimate { return choose(e.of(left), e.of(right), alwaysFalse) },
		eval:     shortCircuit(left, right, false),
	}
}

func or(left, right *node) *node {
	n := &node{
		typ:      boolType,
		ifTrue:   oneOf(left.ifTrue, right.ifTrue),
		ifFalse:  allOf(left.ifFalse, right.ifFalse),
		estimate: func(e *estimator) estimate { return choose(e.of(left), alwaysTrue, e.of(right)) },
		eval:     shortCircuit(left, right, true),
	}
	if left.onlyApproves && right.onlyApproves {
		n.ifTrue = eitherApproves(left, right)
		n.onlyApproves = true
	}
	return n
}

// shortCircuit gives the left side's result if that is an error or stopAt, and otherwise the right side's.
func shortCircuit(left, right *node, stopAt bool) evalFunc {
	return func(f *frame) (any, error) {
		result, err := left.test(f)
		if err != nil || result == stopAt {
			f.lookAhead(right)
			return result, err
		}
		return right.test(f)
	}
}

// conditional compiles "condition ? then : otherwise".
func (c *compiler) conditional(tree *ast.ConditionalNode) (*node, error) {
	condition, err := c.boolean(tree.Cond)
	if err != nil {
		return nil, err
	}
	then, otherwise, err := c.typedPair(tree.Exp1, tree.Exp2, anyKind)
	if err != nil {
		return nil, err
	}
	if !compatible(then.typ, otherwise.typ) {
		return nil, c.errorf("one branch is %v, and the other %v", then.typ.kind, otherwise.typ.kind)
	}
	t := commonType(then.typ, otherwise.typ)
	then, err = c.respell(then, t, onlyValues)
	if err != nil {
		return nil, err
	}
	otherwise, err = c.respell(otherwise, t, onlyValues)
	if err != nil {
		return nil, err
	}
	return branch(t, condition, then, otherwise), nil
}

func branch(t typ, condition, then, otherwise *node) *node {
	return &node{
		typ:      t,
		ifTrue:   oneOf(allOf(condition.ifTrue, then.ifTrue), allOf(condition.ifFalse, otherwise.ifTrue)),
		ifFalse:  oneOf(allOf(condition.ifTrue, then.ifFalse), allOf(condition.ifFalse, otherwise.ifFalse)),
		estimate: func(e *estimator) estimate { return choose(e.of(condition), e.of(then), e.of(otherwise)) },
		eval: func(f *frame) (any, error) {
			isTrue, err := condition.test(f)
			if err != nil {
				return nil, err
			}
			if isTrue {
				return then.eval(f)
			}
			return otherwise.eval(f)
		},
	}
}

// coalesce compiles ??. It guards only the absence of its left side itself, not an error within it.
func (c *compiler) coalesce(tree *ast.BinaryNode) (*node, error) {
	left, err := c.compile(tree.Left)
	if err != nil {
		return nil, err
	}
	right, err := c.compile(tree.Right)
	if err != nil {
		return nil, err
	}
	if left.isGroup() || right.isGroup() {
		return nil, c.errorf("a group of fields has no value; name one of its fields")
	}
	if !compatible(left.typ, right.typ) {
		return nil, c.errorf("%s is %v, and its default is %v", left.describe(), left.typ.kind, right.typ.kind)
	}
	t := commonType(left.typ, right.typ)
	fallback, isLiteral := right.value.(string)
	if isLiteral && left.typ.spelling != nil {
		t.spelling = left.typ.spelling
		t.fallback = &fallback
		right, err = c.respell(right, t, onlyValues)
		if err != nil {
			return nil, err
		}
	}
	readLeft := traceReads(left)
	readRight := traceReads(right)
	return &node{typ: t, optional: true, eval: func(f *frame) (any, error) {
		v, err := readLeft(f)
		if v != nil || err != nil {
			return v, err
		}
		return readRight(f)
	}}, nil
}
