// Package policyengine compiles, checks, evaluates and explains policies.
//
// It guarantees that Deny wins and order never matters; that a missing value or
// a comparison of unlike types is an error, and an error never allows; and that
// evaluation is bounded and pure, with no I/O and no clock.
//
// Expressions are parsed by expr, and compiled here to closures. Expr's own
// machine cannot give these guarantees: to it, nil != true.
package policyengine

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"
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

// AssumeRole is the action that trust policies are asked about.
const AssumeRole = "sts:AssumeRole"

// Options are the settings of [Compile].
type Options struct {
	Kind Kind
	// Sets returns the id of the reference set that approved() calls name. Without it there is none.
	Sets func(name string) (id string, err error)
	// Stored is set for a policy that was saved before. What only an earlier release accepted
	// is then a warning, and an error in each evaluation that reaches it.
	Stored bool
}

// A Problem is a mistake or a doubt about one place in a policy.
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
func Compile(document []byte, options Options) (policy *Policy, err error) {
	c := &compiler{options: options}
	defer func() { err = asProblem(recover()) }()
	statements := c.document(document)
	return &Policy{options.Kind, statements, c.warnings, c.sets}, nil
}

// asProblem takes what a compiler panicked with.
func asProblem(recovered any) error {
	switch r := recovered.(type) {
	case nil:
		return nil
	case *Problem:
		return r
	default:
		panic(r)
	}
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

// A Result is a policy's verdict on one input.
type Result struct {
	Allowed bool
	// Denied is set when a Deny applied, rather than no Allow.
	Denied bool
	// Pinned is set when an Allow applied that says which workload it must be.
	Pinned bool
	// Statement names the statement that decided or, with no verdict, the first that erred.
	Statement string
	// Err is that statement's error, if it had one.
	Err error
}

// Reason gives the verdict in a sentence. It may quote the policy and the input.
func (r Result) Reason() string {
	switch {
	case r.Allowed:
		return r.Statement + " allows"
	case r.Denied && r.Err != nil:
		return fmt.Sprintf("%s denies, as it could not be evaluated: %v", r.Statement, r.Err)
	case r.Denied:
		return r.Statement + " denies"
	case r.Err != nil:
		return fmt.Sprintf("no statement allows; %s could not be evaluated: %v", r.Statement, r.Err)
	default:
		return "no statement allows"
	}
}

// Evaluate returns the policy's verdict.
func (p *Policy) Evaluate(in *Input) Result {
	return p.run(in, nil)
}

// Each statement has its own budget, so that one cannot starve another, and
// their sum is capped. Neither depends on their order.
const (
	statementSteps = 100_000
	policySteps    = 500_000
)

var errPolicyBudget = fmt.Errorf("its statements together exceed the budget of %d steps", policySteps)

func (p *Policy) run(in *Input, explanation *Explanation) Result {
	if p == nil {
		return Result{}
	}
	var allow, deny, doubt Result
	f, spent := &frame{in: in}, 0
	for _, s := range p.statements {
		f.steps, f.trace = 0, explanation.begin(s)
		applies, err := s.applies(f, p.kind)
		f.trace.end(applies, err)
		if spent += f.steps; spent > policySteps {
			return Result{Denied: true, Statement: "the policy", Err: errPolicyBudget}
		}
		switch {
		case s.deny && (applies || err != nil) && !deny.Denied:
			deny = Result{Denied: true, Statement: s.name, Err: err}
		case !s.deny && err != nil && doubt.Err == nil:
			doubt = Result{Statement: s.name, Err: err}
		case !s.deny && err == nil && applies && !allow.Pinned && (s.pins || !allow.Allowed):
			allow = Result{Allowed: true, Pinned: s.pins, Statement: s.name}
		}
	}
	switch {
	case deny.Denied:
		return deny
	case allow.Allowed:
		return allow
	default:
		return doubt
	}
}

type statement struct {
	name                 string
	deny, disabled, pins bool
	notBefore, expiresAt time.Time
	actions, resources   []*pattern // nil matches everything
	conditions           []*node    // the original conditions, then `when`
	source               []string   // of each of those
}

func (s *statement) applies(f *frame, kind Kind) (bool, error) {
	if s.disabled {
		return f.trace.skip(skipDisabled)
	}
	if matches, err := s.coversAction(f, kind); err != nil {
		return false, err
	} else if !matches {
		return f.trace.skip(skipAction)
	}
	if matches, err := s.coversResource(f); err != nil {
		return false, err
	} else if !matches {
		return f.trace.skip(skipResource)
	}
	if !s.notBefore.IsZero() || !s.expiresAt.IsZero() {
		switch now := cmp.Or(f.in.Now, f.in.Request.Time); {
		case now.IsZero():
			return false, absent("request.time")
		case now.Before(s.notBefore):
			return f.trace.skip(skipEarly)
		case !s.expiresAt.IsZero() && !now.Before(s.expiresAt):
			return f.trace.skip(skipExpired)
		}
	}
	for i, condition := range s.conditions {
		if holds, err := condition.test(f); err != nil || !holds {
			f.lookAhead(s.conditions[i+1:]...)
			return false, err
		}
	}
	return true, nil
}

func (s *statement) coversAction(f *frame, kind Kind) (bool, error) {
	action, prefix := f.in.Request.Action, ""
	if kind == Access && !s.deny && OwnAction(action) || kind == Guardrail && action == AssumeRole {
		prefix = action[:len("iam:")]
	}
	if s.actions == nil {
		return prefix == "", nil
	}
	return matchAny(f, s.actions, prefix, "request.action", action)
}

func (s *statement) coversResource(f *frame) (bool, error) {
	if s.resources == nil {
		return true, nil
	}
	matches, err := matchAny(f, s.resources, "", "request.resource", f.in.Request.Resource)
	for _, alias := range f.in.Resource.Aliases {
		if matches {
			break
		}
		matches, err = matchAny(f, s.resources, "", "request.resource", alias)
	}
	return matches, err
}

var errStatementBudget = fmt.Errorf("it exceeds the budget of %d steps", statementSteps)

// A frame is the state of one evaluation.
type frame struct {
	in    *Input
	steps int
	slots []any // of `let` and of loops
	trace *StatementTrace
}

// spend must be called before any work that grows with the data. Straight code
// is bounded by the size of an expression, and costs nothing.
func (f *frame) spend(steps int) error {
	if f.steps += min(steps, statementSteps+1); f.steps > statementSteps {
		f.steps = statementSteps + 1
		return errStatementBudget
	}
	return nil
}

// spendText is spend for reading or making so many bytes.
func (f *frame) spendText(length int) error { return f.spend(length / 32) }

func (f *frame) set(slot int, v any) {
	for len(f.slots) <= slot {
		f.slots = append(f.slots, nil)
	}
	f.slots[slot] = v
}

func absent(what string) error { return errors.New(what + " is absent") }
