package policyengine

import (
	"strconv"
	"strings"

	"github.com/expr-lang/expr/ast"
)

// This file compiles a syntax tree to nodes. Each of compile, value, typed and boolean
// calls the one before it, and demands more of the result.

const (
	maxExpressionBytes = 64 << 10
	// maxNodes bounds the work of compiling, and of running code without loops.
	maxNodes = 20_000
)

// expression compiles the condition of an Allow or a Deny.
func (c *compiler) expression(source string, deny bool) (*node, error) {
	if len(source) > maxExpressionBytes {
		return nil, c.errorf("the expression has %d bytes, and the limit is %d (64 KiB)",
			len(source), maxExpressionBytes)
	}
	if strings.TrimSpace(source) == "" {
		return nil, c.errorf("the expression is empty; write true to mean always")
	}
	c.expressionState = expressionState{source: []rune(source), falseDenies: map[*ast.CallNode]bool{}}
	tree, err := c.parse(source)
	if err != nil {
		return nil, err
	}
	c.markCalls(tree, !deny)
	return c.boolean(tree)
}

// boolean compiles a condition. The outermost ones that are not && or || are the clauses of explanations.
func (c *compiler) boolean(tree ast.Node) (*node, error) {
	if c.inClause || isConnective(tree) {
		return c.typed(tree, boolKind)
	}
	c.inClause = true
	n, err := c.typed(tree, boolKind)
	c.inClause = false
	if err != nil {
		return nil, err
	}
	return traceClause(tree.String(), n), nil
}

// isConnective reports whether a tree is && or ||, perhaps after some `let`.
func isConnective(tree ast.Node) bool {
	switch tree := tree.(type) {
	case *ast.BinaryNode:
		return isAnd(tree.Operator) || isOr(tree.Operator)
	case *ast.VariableDeclaratorNode:
		return isConnective(tree.Expr)
	default:
		return false
	}
}

// typed compiles a value that must be of a kind.
func (c *compiler) typed(tree ast.Node, want kind) (*node, error) {
	n, err := c.value(tree)
	if err != nil {
		return nil, err
	}
	if !n.typ.canBe(want) {
		c.offset = tree.Location().From
		return nil, c.errorf("%s is %v, but %v is needed here", n.describe(), n.typ.kind, want)
	}
	return n, nil
}

// typedPair compiles two values that must both be of a kind.
func (c *compiler) typedPair(first, second ast.Node, want kind) (a, b *node, err error) {
	a, err = c.typed(first, want)
	if err != nil {
		return nil, nil, err
	}
	b, err = c.typed(second, want)
	if err != nil {
		return nil, nil, err
	}
	return a, b, nil
}

// value compiles what must be present. If it reads nothing, it is computed at compile time.
func (c *compiler) value(tree ast.Node) (*node, error) {
	readsBefore := c.reads
	n, err := c.compile(tree)
	if err != nil {
		return nil, err
	}
	outerOffset := c.offset
	c.offset = tree.Location().From
	defer func() { c.offset = outerOffset }()

	n, err = c.require(n)
	if err != nil {
		return nil, err
	}
	if n.constant || c.reads != readsBefore {
		return n, nil
	}
	return c.fold(n)
}

// fold replaces a node that reads nothing with its value.
func (c *compiler) fold(n *node) (*node, error) {
	v, err := n.eval(&c.folding)
	if err != nil {
		return nil, c.wrap(err)
	}
	t := n.typ
	isContainer := kindOf(v) == listKind || kindOf(v) == mapKind
	if t.kind == anyKind && !isContainer {
		t.kind = kindOf(v)
	}
	return constant(v, t), nil
}

// require makes it an error for n to be absent. Otherwise `env.debug != true` would be true of a guest
// that has no such claim.
func (c *compiler) require(n *node) (*node, error) {
	if n.isGroup() {
		return nil, c.groupError(n)
	}
	if !n.optional {
		return n, nil
	}
	read := traceReads(n)
	errAbsent := absent(n.describe())
	required := *n
	required.optional = false
	required.eval = func(f *frame) (any, error) {
		v, err := read(f)
		if err != nil {
			return nil, err
		}
		if v == nil {
			return nil, errAbsent
		}
		return normalize(f, v)
	}
	return &required, nil
}

func (c *compiler) groupError(group *node) error {
	return c.errorf("%s is a group; name one of its fields: %s", group.path, strings.Join(groups[group.path], ", "))
}

// compile may return a group, or a node whose value may be absent.
func (c *compiler) compile(tree ast.Node) (*node, error) {
	outerOffset := c.offset
	outerSources := c.sources
	c.offset = tree.Location().From
	c.sources = 0
	c.nodes++
	if c.nodes > maxNodes {
		return nil, c.errorf("the expression has more than %d parts", maxNodes)
	}
	n, err := c.dispatch(tree)
	if err != nil {
		return nil, err
	}
	if !n.constant {
		n.sources = c.sources
	}
	c.offset = outerOffset
	c.sources |= outerSources
	return n, nil
}

// dispatch lists the syntax that policies may use. Anything else that expr can parse is refused.
func (c *compiler) dispatch(tree ast.Node) (*node, error) {
	switch tree := tree.(type) {
	case *ast.BoolNode:
		return constant(tree.Value, boolType), nil
	case *ast.StringNode:
		return constant(tree.Value, stringType), nil
	case *ast.IntegerNode:
		return constant(int64(tree.Value), numberType), nil
	case *ast.FloatNode:
		return constant(tree.Value, numberType), nil
	case *ast.IdentifierNode:
		return c.identifier(tree)
	case *ast.PointerNode:
		return c.resolve("#" + tree.Name)
	case *ast.ChainNode:
		return c.compile(tree.Node) // every path is optional until it is used, so ?. adds nothing
	case *ast.MemberNode:
		return c.access(tree.Node, tree.Property)
	case *ast.SliceNode:
		return c.slice(tree)
	case *ast.ArrayNode:
		return c.list(tree)
	case *ast.MapNode:
		return c.object(tree)
	case *ast.UnaryNode:
		return c.unary(tree)
	case *ast.BinaryNode:
		return c.binary(tree)
	case *ast.ConditionalNode:
		return c.conditional(tree)
	case *ast.VariableDeclaratorNode:
		return c.let(tree)
	case *ast.CallNode:
		return c.call(tree)
	case *ast.BuiltinNode:
		return c.builtin(tree.Name, tree.Arguments)
	case *ast.NilNode:
		return nil, c.errorf("nil cannot be compared; ask has(path), or give a default with ??")
	case *ast.SequenceNode:
		return nil, c.errorf("only the last of several expressions would count; join them with && or ||")
	default:
		return nil, c.unsupported()
	}
}

func (c *compiler) unsupported() error {
	return c.errorf("this kind of expression is not supported")
}

// identifier compiles a name, or the placeholder that [compiler.parse] has put for a big number.
func (c *compiler) identifier(tree *ast.IdentifierNode) (*node, error) {
	if n, isNumber := c.bigNumbers[c.offset]; isNumber {
		tree.Value = strconv.FormatUint(n, 10) // for the clause's text
		return constant(n, numberType), nil
	}
	return c.resolve(tree.Value)
}

func (c *compiler) unary(tree *ast.UnaryNode) (*node, error) {
	if tree.Operator == "!" || tree.Operator == "not" {
		return c.not(tree.Node)
	}
	operand, err := c.typed(tree.Node, numberKind)
	if err != nil {
		return nil, err
	}
	return c.arithmetic(tree.Operator, constant(int64(0), numberType), operand)
}

func (c *compiler) binary(tree *ast.BinaryNode) (*node, error) {
	switch tree.Operator {
	case "&&", "and", "||", "or":
		return c.connective(tree)
	case "??":
		return c.coalesce(tree)
	case "..":
		return nil, c.errorf("a range could run long; compare with >= and <= instead")
	case "matches":
		return c.matches(tree)
	case "contains":
		return c.textOperator(tree, strings.Contains)
	case "startsWith":
		return c.textOperator(tree, strings.HasPrefix)
	case "endsWith":
		return c.textOperator(tree, strings.HasSuffix)
	}
	left, right, err := c.typedPair(tree.Left, tree.Right, anyKind)
	if err != nil {
		return nil, err
	}
	switch tree.Operator {
	case "==":
		return c.equals(left, right)
	case "!=":
		return c.notEquals(left, right)
	case "in":
		return c.in(left, right)
	case "<", "<=", ">", ">=":
		return c.ordered(tree.Operator, left, right)
	default:
		return c.arithmetic(tree.Operator, left, right)
	}
}
