package policyengine

import (
	"fmt"
	"slices"
	"strings"
)

// A Kind says where a policy is used.
type Kind int

// The kinds of policy.
const (
	// AnyKind is a policy by itself. It gets the warnings of every kind that it could be.
	AnyKind Kind = iota
	// Trust says who may assume a role.
	Trust
	// Access says what a role may do. It grants an action that begins with "iam:"
	// or "sts:" only in a statement that spells out that prefix.
	Access
	// OnResource says who may reach a resource.
	OnResource
	// Guardrail has only Deny statements. One covers [AssumeRole] only if it spells out "sts:".
	Guardrail
)

// admitsAccounts reports whether policies of this kind decide which other accounts get in.
func (k Kind) admitsAccounts() bool {
	return k == Trust || k == OnResource
}

// AssumeRole is the action that trust policies are asked about.
const AssumeRole = "sts:AssumeRole"

// OwnAction reports whether an action is one of Vouchsafe's own.
func OwnAction(action string) bool {
	return strings.HasPrefix(action, "iam:") || strings.HasPrefix(action, "sts:")
}

// Options are the settings of [Compile].
type Options struct {
	Kind Kind
	// Sets returns the id of the reference set that approved() calls name. Without it there is none.
	Sets func(name string) (id string, err error)
	// Stored is set for a policy that was saved before. What only an earlier release accepted
	// is then a warning, and an error in each evaluation that reaches it.
	Stored bool
	// Account is the policy's owner, or "system". Without it there are no warnings about other accounts.
	Account string
	// Find returns the account of the "account", "principal" or "role" with an id that the policy spells out.
	// The account is empty if it is the system, or not known. Without Find, every id is taken to exist.
	Find func(kind, id string) (account string, exists bool)
}

// A Problem is an error or a warning about one place in a policy.
type Problem struct {
	// Where is like "statements[0].when", and empty for the whole policy.
	Where string `json:"where,omitzero"`
	// Line and Column are within an expression, from 1; or zero if unknown.
	Line    int    `json:"line,omitzero"`
	Column  int    `json:"column,omitzero"`
	Message string `json:"message"`
}

func (p *Problem) Error() string {
	place := p.Where
	if p.Line > 0 {
		place = strings.TrimPrefix(fmt.Sprintf("%s, line %d, column %d", place, p.Line, p.Column), ", ")
	}
	if place == "" {
		return p.Message
	}
	return place + ": " + p.Message
}

// A Policy is compiled, immutable and safe for concurrent use. A nil Policy allows nothing.
type Policy struct {
	kind       Kind
	statements []*statement
	warnings   []Problem
	sets       []string
}

// Compile checks a policy: a JSON string that holds an expression, or an object
// with statements. Its error is a [*Problem].
func Compile(document []byte, options Options) (*Policy, error) {
	c := &compiler{options: options}
	statements, err := c.document(document)
	if err != nil {
		return nil, err
	}
	return &Policy{kind: options.Kind, statements: statements, warnings: c.warnings, sets: c.sets}, nil
}

// Sets returns the ids of the reference sets that an [Input] must carry. They must not be changed.
func (p *Policy) Sets() []string {
	if p == nil {
		return nil
	}
	return p.sets
}

// Warnings returns what is allowed in the policy, but probably not meant.
func (p *Policy) Warnings() []Problem {
	if p == nil {
		return nil
	}
	return append([]Problem(nil), p.warnings...)
}

// HasDeny reports whether the policy has a Deny that is enabled.
func (p *Policy) HasDeny() bool {
	return p.anyEnabled(func(s *statement) bool { return s.deny })
}

// ReadsHidden reports whether a statement that is enabled could read a value that the boundary hides.
func (p *Policy) ReadsHidden(b Boundary) bool {
	var hidden sources
	if b.HideProfile {
		hidden |= fromProfile
	}
	if b.HideRegistration {
		hidden |= fromRegistration
	}
	return p.anyEnabled(func(s *statement) bool { return s.sources.has(hidden) })
}

// anyEnabled reports whether a statement that is enabled passes the test.
func (p *Policy) anyEnabled(test func(*statement) bool) bool {
	if p == nil {
		return false
	}
	return slices.ContainsFunc(p.statements, func(s *statement) bool { return !s.disabled && test(s) })
}
