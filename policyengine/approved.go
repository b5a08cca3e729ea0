package policyengine

import (
	"fmt"
	"slices"

	"github.com/expr-lang/expr/ast"
)

// approved compiles approved(name), which is true if the guest matches a live release of that reference set.
func (c *compiler) approved(call *ast.CallNode) (*node, error) {
	name, id, err := c.referenceSetArgument(call.Arguments)
	if err != nil {
		return nil, err
	}
	if !slices.Contains(c.sets, id) {
		c.sets = append(c.sets, id)
	}
	c.noteRead(fromRequest)
	falseDenies := c.falseDenies[call]
	approval := guaranteeOf(&fact{sets: []string{id}})
	return &node{typ: boolType, ifTrue: approval, onlyApproves: true, eval: func(f *frame) (any, error) {
		set := f.in.referenceSet(id)
		if set == nil {
			return nil, absent(fmt.Sprintf("the reference set %q", name))
		}
		f.trace.noteNearest(set, f.in)
		matches, absentClaim, err := set.match(f.in, nil)
		budgetErr := f.spend(set.cost())

		// Otherwise a guest could get past "Deny when approved(blocked)" by leaving out a claim.
		falseMayAllow := !falseDenies || f.in.GuardsDeny
		if absentClaim != "" && falseMayAllow {
			return false, absent("env." + absentClaim)
		}
		if err != nil {
			return false, err
		}
		return matches, budgetErr
	}}, nil
}

// referenceSetArgument returns the name that approved() is given, and the id of that set.
func (c *compiler) referenceSetArgument(args []ast.Node) (name, id string, err error) {
	if err := c.checkArity("approved", args, 1, 1); err != nil {
		return "", "", err
	}
	argument, err := c.typed(args[0], stringKind)
	if err != nil {
		return "", "", err
	}
	name, err = c.literal(argument, "the name of a reference set")
	if err != nil {
		return "", "", err
	}
	if c.options.Sets == nil {
		return "", "", c.errorf("there is no reference set %.100q", name)
	}
	id, err = c.options.Sets(name)
	if err != nil {
		return "", "", c.wrap(err)
	}
	return name, id, nil
}

// markCalls notes the calls whose being false can only lead to a denial. Only there may approved() be false
// because a claim is absent. A call that it does not reach is not marked, so an absent claim is an error there.
func (c *compiler) markCalls(tree ast.Node, falseDenies bool) {
	switch tree := tree.(type) {
	case *ast.BinaryNode:
		if isConnective(tree) {
			c.markCalls(tree.Left, falseDenies)
			c.markCalls(tree.Right, falseDenies)
		}
	case *ast.UnaryNode:
		c.markCalls(tree.Node, !falseDenies)
	case *ast.VariableDeclaratorNode:
		c.markCalls(tree.Expr, falseDenies)
	case *ast.CallNode:
		c.falseDenies[tree] = falseDenies
	}
}

// eitherApproves returns the guarantee of left || right, which both only approve. Their sets count as one.
func eitherApproves(left, right *node) *guarantee {
	sets := slices.Concat(left.ifTrue.fact.sets, right.ifTrue.fact.sets)
	slices.Sort(sets)
	return guaranteeOf(&fact{sets: slices.Compact(sets)})
}
