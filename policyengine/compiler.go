package policyengine

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/expr-lang/expr/ast"
)

// maxNodes bounds the work of compiling, and of running straight code.
const maxNodes = 20_000

type evalFunc func(*frame) (any, error)

// A node is a compiled part of an expression.
type node struct {
	eval evalFunc // nil for a group of fields, such as env.tdx
	typ  typ

	optional bool   // eval gives nil for an absent value, and what it gives has yet to be made plain
	path     string // what it reads, for messages
	field    string // the field whose very value it has

	constant bool
	value    any
	literals []string // the values that a loop's variable takes, if the policy spells them out

	sources         sources // of the values that it may depend on
	ifTrue, ifFalse *guarantee
	// onlyApproves is set for approved(), and for such calls joined by ||. The condition is then true
	// exactly when the one fact of ifTrue is, which no other guarantee promises.
	onlyApproves bool
	comparison   *comparison
	// estimate is set for a condition that is made of others.
	estimate func(*estimator) estimate
}

func constant(value any, t typ) *node {
	n := &node{eval: func(*frame) (any, error) { return value, nil }, typ: t, constant: true, value: value}
	switch value {
	case true:
		n.ifFalse = impossible
	case false:
		n.ifTrue = impossible
	}
	return n
}

// test evaluates n as a condition.
func (n *node) test(f *frame) (bool, error) { return evalAs[bool](f, n) }

// evalAs evaluates n, which must give a T.
func evalAs[T any](f *frame, n *node) (T, error) {
	v, err := n.eval(f)
	t, ok := v.(T)
	if err == nil && !ok {
		err = fmt.Errorf("%s is %v, not %v", n.describe(), kindOf(v), kindOf(t))
	}
	return t, err
}

func (n *node) describe() string {
	if n.path == "" {
		return "a value"
	}
	return n.path
}

// A compiler turns one policy into nodes. It reports a mistake by panicking
// with a *Problem, which [Compile] returns.
type compiler struct {
	options  Options
	warnings []Problem
	sets     []string // ids
	// outdated is the current statement's mistake, if it has one that only a stored policy may have.
	outdated string
	// principalReads are the parts of the principal that the current statement reads.
	principalReads []*node

	where       string
	source      []rune // of the current expression
	at          int    // in source; negative if there is none
	bigNumbers  map[int]uint64
	falseDenies map[*ast.CallNode]bool

	scope    []variable
	slots    int
	loops    int
	inClause bool
	folding  frame // one budget for all that is computed on saving

	// What a part of an expression does is the difference in these across it.
	nodes, reads int
	// sources are those that the part being compiled has read so far.
	sources sources
}

type variable struct {
	name string
	*node
}

func (c *compiler) moveTo(where string) { c.where, c.at = where, -1 }

func (c *compiler) problem(format string, args ...any) *Problem {
	p := &Problem{Where: c.where, Message: fmt.Sprintf(format, args...)}
	if c.at >= 0 && c.source != nil {
		before := string(c.source[:min(c.at, len(c.source))])
		p.Line, p.Column = 1+strings.Count(before, "\n"), 1+len([]rune(before[strings.LastIndex(before, "\n")+1:]))
	}
	return p
}

func (c *compiler) fail(format string, args ...any) { panic(c.problem(format, args...)) }

func (c *compiler) check(err error) {
	if err != nil {
		c.fail("%v", err)
	}
}

func (c *compiler) warn(format string, args ...any) {
	const maxWarnings = 100
	if len(c.warnings) < maxWarnings {
		c.warnings = append(c.warnings, *c.problem(format, args...))
	}
}

// refuseOnSaving reports a mistake that an earlier release accepted. A stored policy that has it still
// loads, and the mistake is an error wherever it is reached. Otherwise one stored guardrail could lock
// an account's administrators out.
func (c *compiler) refuseOnSaving(result typ, format string, args ...any) *node {
	if !c.options.Stored {
		c.fail(format, args...)
	}
	c.warn(format, args...)
	err := fmt.Errorf(format, args...)
	c.outdated = err.Error()
	return &node{typ: result, eval: func(*frame) (any, error) { return nil, err }}
}

func (c *compiler) expression(source string, deny bool) *node {
	switch {
	case len(source) > maxExpression:
		c.fail("the expression has %d bytes, and the limit is %d (64 KiB)", len(source), maxExpression)
	case strings.TrimSpace(source) == "":
		c.fail("the expression is empty; write true to mean always")
	}
	c.nodes, c.slots, c.folding.steps = 0, 0, 0
	tree := c.parse(source)
	c.falseDenies = map[*ast.CallNode]bool{}
	c.markCalls(tree, !deny)
	return c.boolean(tree)
}

// boolean compiles a condition. The outermost ones that are not && or || are the clauses of explanations.
func (c *compiler) boolean(tree ast.Node) *node {
	isClause := !c.inClause && !connects(tree)
	if isClause {
		c.inClause = true
		defer func() { c.inClause = false }()
	}
	n := c.typed(tree, boolKind)
	if isClause {
		return clause(tree.String(), n)
	}
	return n
}

func connects(tree ast.Node) bool {
	switch tree := tree.(type) {
	case *ast.BinaryNode:
		return isAnd(tree.Operator) || isOr(tree.Operator)
	case *ast.VariableDeclaratorNode:
		return connects(tree.Expr)
	default:
		return false
	}
}

// typed compiles a value that must be of a kind.
func (c *compiler) typed(tree ast.Node, want kind) *node {
	n := c.value(tree)
	if !n.typ.canBe(want) {
		c.at = tree.Location().From
		c.fail("%s is %v, but %v is needed here", n.describe(), n.typ.kind, want)
	}
	return n
}

// value compiles what must be present, and computes it now if it reads nothing.
func (c *compiler) value(tree ast.Node) *node {
	reads := c.reads
	n := c.compile(tree)
	outer := c.at
	c.at = tree.Location().From
	if n = c.require(n); !n.constant && c.reads == reads {
		v, err := n.eval(&c.folding)
		c.check(err)
		if n.typ.kind == anyKind && kindOf(v) != listKind && kindOf(v) != mapKind {
			n.typ.kind = kindOf(v)
		}
		n = constant(v, n.typ)
	}
	c.at = outer
	return n
}

// require makes it an error for n to be absent.
func (c *compiler) require(n *node) *node {
	if n.eval == nil {
		c.fail("%s is a group; name one of its fields: %s", n.path, strings.Join(groups[n.path], ", "))
	}
	if !n.optional {
		return n
	}
	required, read, missing := *n, observed(n), absent(n.describe())
	required.optional = false
	required.eval = func(f *frame) (any, error) {
		v, err := read(f)
		switch {
		case err != nil:
			return nil, err
		case v == nil:
			return nil, missing
		default:
			return plain(f, v)
		}
	}
	return &required
}

// compile may return a group, or a node whose value may be absent.
func (c *compiler) compile(tree ast.Node) *node {
	outer, outerSources := c.at, c.sources
	c.at, c.sources = tree.Location().From, 0
	if c.nodes++; c.nodes > maxNodes {
		c.fail("the expression has more than %d parts", maxNodes)
	}
	n := c.dispatch(tree)
	if !n.constant {
		n.sources = c.sources
	}
	c.at = outer
	c.sources |= outerSources
	return n
}

func (c *compiler) dispatch(tree ast.Node) *node {
	switch tree := tree.(type) {
	case *ast.BoolNode:
		return constant(tree.Value, boolType)
	case *ast.StringNode:
		return constant(tree.Value, stringType)
	case *ast.IntegerNode:
		return constant(int64(tree.Value), numberType)
	case *ast.FloatNode:
		return constant(tree.Value, numberType)
	case *ast.IdentifierNode:
		if n, isNumber := c.bigNumbers[c.at]; isNumber {
			tree.Value = strconv.FormatUint(n, 10) // for the clause's text
			return constant(n, numberType)
		}
		return c.name(tree.Value)
	case *ast.PointerNode:
		return c.name("#" + tree.Name)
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
		return c.choice(tree)
	case *ast.VariableDeclaratorNode:
		return c.let(tree)
	case *ast.CallNode:
		return c.call(tree)
	case *ast.BuiltinNode:
		return c.builtin(tree.Name, tree.Arguments)
	case *ast.NilNode:
		c.fail("nil cannot be compared; ask has(path), or give a default with ??")
	case *ast.SequenceNode:
		c.fail("only the last of several expressions would count; join them with && or ||")
	}
	c.fail("this kind of expression is not supported")
	return nil
}

func (c *compiler) name(name string) *node {
	for i := len(c.scope) - 1; i >= 0; i-- {
		if v := c.scope[i]; v.name == name {
			if !v.constant && v.eval != nil {
				c.read(v.sources)
			}
			return new(*v.node)
		}
	}
	return c.child(&node{}, name)
}

// declare brings a variable into scope, and returns its slot.
func (c *compiler) declare(name string, like node) int {
	slot := c.slots
	c.slots++
	like.estimate = nil
	like.eval = func(f *frame) (any, error) { return f.slots[slot], nil }
	c.scope = append(c.scope, variable{name, &like})
	return slot
}

func (c *compiler) let(tree *ast.VariableDeclaratorNode) *node {
	if groups[tree.Name] != nil {
		c.fail("%s is taken; choose another name", tree.Name)
	}
	defer func(outer int) { c.scope = c.scope[:outer] }(len(c.scope))
	inClause := c.inClause
	c.inClause = true
	value := c.valueOrGroup(tree.Value)
	c.inClause = inClause
	if value.constant || value.eval == nil {
		c.scope = append(c.scope, variable{tree.Name, value})
		return new(*c.value(tree.Expr))
	}
	slot := c.declare(tree.Name, *value)
	body := c.value(tree.Expr)
	n := &node{typ: body.typ, ifTrue: body.ifTrue, ifFalse: body.ifFalse}
	n.estimate = func(e *estimator) estimate { return e.let(slot, value, body) }
	n.eval = func(f *frame) (any, error) {
		v, err := value.eval(f)
		if err != nil {
			return nil, err
		}
		f.set(slot, v)
		return body.eval(f)
	}
	return n
}

// valueOrGroup is value, but lets a group such as env.tdx pass.
func (c *compiler) valueOrGroup(tree ast.Node) *node {
	if path := staticPath(tree); groups[path] != nil && path != "" {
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
		if name, ok := tree.Property.(*ast.StringNode); ok {
			if parent := staticPath(tree.Node); parent != "" {
				return join(parent, name.Value)
			}
		}
	}
	return ""
}
