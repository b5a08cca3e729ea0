package policyengine

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/expr-lang/expr/ast"
)

const (
	maxWarnings = 100
	// noOffset is the offset of a problem that is not inside an expression.
	noOffset = -1
)

// A compiler turns one policy into statements. Its methods return a [*Problem] for the first mistake,
// after which the compiler must not be used.
type compiler struct {
	options  Options
	warnings []Problem
	// sets are the ids of the reference sets that the policy asks about.
	sets []string

	// where and offset are the place that is being compiled: the part of the document, and the position in source.
	where  string
	offset int

	statementState
	expressionState
}

// A statementState is what the compiler gathers about the current statement.
type statementState struct {
	// sources are those that the part being compiled has read so far.
	sources sources
	// principalReads are the parts of the principal that the statement reads.
	principalReads []*node
	// outdated is the statement's mistake, if it has one that only a stored policy may have.
	outdated string
}

// An expressionState is what the compiler keeps about the current expression.
type expressionState struct {
	source []rune
	// bigNumbers has the whole numbers beyond int64, by their offsets. See [compiler.parse].
	bigNumbers map[int]uint64
	// falseDenies has the calls whose being false can only lead to a denial. See [compiler.markCalls].
	falseDenies map[*ast.CallNode]bool

	// scope has the variables that can be named, innermost last.
	scope []variable
	// slots counts the variables that need a slot in the frame.
	slots     int
	loopDepth int
	// inClause is set inside a clause of explanations, since those do not nest.
	inClause bool
	// folding is the frame for all that is computed at compile time, which so shares one budget.
	folding frame

	// nodes and reads count what has been compiled and read. Their growth across a part is that part's share.
	nodes, reads int
}

// noteRead notes that the part being compiled reads a value.
func (c *compiler) noteRead(from sources) {
	c.reads++
	c.sources |= from
}

// moveTo sets the place of the next problems to a part of the document.
func (c *compiler) moveTo(where string) {
	c.where = where
	c.offset = noOffset
}

// problem returns a problem at the current place.
func (c *compiler) problem(message string) *Problem {
	p := &Problem{Where: c.where, Message: message}
	if c.offset < 0 || c.source == nil {
		return p
	}
	before := string(c.source[:min(c.offset, len(c.source))])
	lineStart := strings.LastIndex(before, "\n") + 1
	p.Line = 1 + strings.Count(before, "\n")
	p.Column = 1 + utf8.RuneCountInString(before[lineStart:])
	return p
}

// errorf returns a [*Problem] at the current place.
func (c *compiler) errorf(format string, args ...any) error {
	return c.problem(fmt.Sprintf(format, args...))
}

// wrap turns an error from outside the compiler into a [*Problem] at the current place.
func (c *compiler) wrap(err error) error {
	return c.problem(err.Error())
}

func (c *compiler) warn(format string, args ...any) {
	if len(c.warnings) < maxWarnings {
		c.warnings = append(c.warnings, *c.problem(fmt.Sprintf(format, args...)))
	}
}

// refuseUnlessStored reports a mistake that an earlier release accepted. A stored policy that has it still
// loads, and the mistake is an error wherever it is reached. Otherwise one stored guardrail could lock
// an account's administrators out.
func (c *compiler) refuseUnlessStored(result typ, mistake error) (*node, error) {
	if !c.options.Stored {
		return nil, c.wrap(mistake)
	}
	c.warn("%v", mistake)
	c.outdated = mistake.Error()
	return &node{typ: result, eval: func(*frame) (any, error) { return nil, mistake }}, nil
}
