package policyengine

import "fmt"

type evalFunc func(*frame) (any, error)

// A node is a compiled part of an expression.
type node struct {
	// eval is nil for a group of fields, such as env.tdx.
	eval evalFunc
	typ  typ

	// optional is set if eval gives nil for an absent value, and has yet to pass other values through [normalize].
	optional bool
	// path is what the node reads, for messages.
	path string
	// field is set if the node's value is exactly that field's.
	field string

	// constant is set if value is known at compile time.
	constant bool
	value    any
	// literals are the values that a loop's variable takes, if the policy spells them out.
	literals []string

	// sources are those of the values that the node may depend on.
	sources sources
	// ifTrue and ifFalse are what is known whenever a condition has that value.
	ifTrue, ifFalse *guarantee
	// onlyApproves is set for approved(), and for such calls joined by ||. The condition is then true
	// exactly when the one fact of ifTrue is, which no other guarantee promises.
	onlyApproves bool
	// comparison is for explanations.
	comparison *comparison
	// estimate is set for a condition that is made of others.
	estimate func(*estimator) estimate
}

func constant(value any, t typ) *node {
	n := &node{
		eval:     func(*frame) (any, error) { return value, nil },
		typ:      t,
		constant: true,
		value:    value,
	}
	switch value {
	case true:
		n.ifFalse = impossible
	case false:
		n.ifTrue = impossible
	}
	return n
}

func (n *node) isGroup() bool { return n.eval == nil }

// test evaluates n as a condition.
func (n *node) test(f *frame) (bool, error) { return evalAs[bool](f, n) }

// evalAs evaluates n, which must give a T.
func evalAs[T any](f *frame, n *node) (T, error) {
	v, err := n.eval(f)
	t, isT := v.(T)
	if err == nil && !isT {
		err = fmt.Errorf("%s is %v, not %v", n.describe(), kindOf(v), kindOf(t))
	}
	return t, err
}

func evalAll(f *frame, nodes []*node) ([]any, error) {
	values := make([]any, len(nodes))
	for i, n := range nodes {
		v, err := n.eval(f)
		if err != nil {
			return nil, err
		}
		values[i] = v
	}
	return values, nil
}

// describe names n in a message.
func (n *node) describe() string {
	if n.path == "" {
		return "a value"
	}
	return n.path
}
