package policyengine

import (
	"slices"

	"github.com/expr-lang/expr/ast"
)

// A variable is a name that `let` or a loop has brought into scope.
type variable struct {
	name string
	node *node
}

// resolve compiles a name: the innermost variable that has it, or else a root such as env.
func (c *compiler) resolve(name string) (*node, error) {
	for _, v := range slices.Backward(c.scope) {
		if v.name != name {
			continue
		}
		if !v.node.constant && !v.node.isGroup() {
			c.noteRead(v.node.sources)
		}
		return new(*v.node), nil // a copy, since compile sets its sources
	}
	return c.child(&node{}, name)
}

// declare brings a variable into scope, and returns its slot. All that is known of like is known of the variable.
func (c *compiler) declare(name string, like node) int {
	slot := c.slots
	c.slots++
	like.estimate = nil
	like.eval = func(f *frame) (any, error) { return f.slots[slot], nil }
	c.scope = append(c.scope, variable{name: name, node: &like})
	return slot
}

// closeScope removes all variables but the first few.
func (c *compiler) closeScope(keep int) {
	c.scope = c.scope[:keep]
}

func (c *compiler) let(tree *ast.VariableDeclaratorNode) (*node, error) {
	// A variable named env or principal could pass for the real one.
	if groups[tree.Name] != nil {
		return nil, c.errorf("%s is taken; choose another name", tree.Name)
	}
	defer c.closeScope(len(c.scope))
	value, err := c.letValue(tree.Value)
	if err != nil {
		return nil, err
	}
	if value.constant || value.isGroup() {
		return c.letWithoutSlot(tree, value)
	}
	slot := c.declare(tree.Name, *value)
	body, err := c.value(tree.Expr)
	if err != nil {
		return nil, err
	}
	return &node{
		typ:      body.typ,
		ifTrue:   body.ifTrue,
		ifFalse:  body.ifFalse,
		estimate: func(e *estimator) estimate { return e.let(slot, value, body) },
		eval: func(f *frame) (any, error) {
			v, err := value.eval(f)
			if err != nil {
				return nil, err
			}
			f.setSlot(slot, v)
			return body.eval(f)
		},
	}, nil
}

// letWithoutSlot compiles a `let` whose value needs no evaluating.
func (c *compiler) letWithoutSlot(tree *ast.VariableDeclaratorNode, value *node) (*node, error) {
	c.scope = append(c.scope, variable{name: tree.Name, node: value})
	body, err := c.value(tree.Expr)
	if err != nil {
		return nil, err
	}
	return new(*body), nil // a copy, since compile sets its sources
}

// letValue is value, but lets a group such as env.tdx pass. Nothing in it is a clause of explanations.
func (c *compiler) letValue(tree ast.Node) (*node, error) {
	wasInClause := c.inClause
	c.inClause = true
	defer func() { c.inClause = wasInClause }()

	path := staticPath(tree)
	if path != "" && groups[path] != nil {
		return c.compile(tree)
	}
	return c.value(tree)
}

// staticPath returns "a.b.c" for a tree of that form, or else "".
func staticPath(tree ast.Node) string {
	switch tree := tree.(type) {
	case *ast.IdentifierNode:
		return tree.Value
	case *ast.MemberNode:
		name, isName := tree.Property.(*ast.StringNode)
		if !isName {
			return ""
		}
		parent := staticPath(tree.Node)
		if parent == "" {
			return ""
		}
		return joinPath(parent, name.Value)
	default:
		return ""
	}
}
