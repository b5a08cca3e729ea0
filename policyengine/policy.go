// Package policyengine compiles, checks, evaluates and explains policies.
//
// It guarantees that Deny wins and order never matters; that a missing value or
// a comparison of unlike types is an error, and an error never allows; and that
// evaluation is bounded and pure, with no I/O and no clock. Given a [Boundary], an
// Allow admits another account only if it names it, lists "*", or pins a workload.
//
// Expressions are parsed by expr, and compiled here to closures. Expr's own
// machine cannot give these guarantees: to it, nil != true.
package policyengine

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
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
	// Account is the policy's owner, or "system". Without it there are no warnings about other accounts.
	Account string
	// Find returns the account of the "account", "principal" or "role" with an id that the policy spells out.
	// The account is empty if it is the system, or not known. Without Find, every id is taken to exist.
	Find func(kind, id string) (account string, exists bool)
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

// HasDeny reports whether the policy has a Deny that is enabled.
func (p *Policy) HasDeny() bool {
	return p != nil && slices.ContainsFunc(p.statements, func(s *statement) bool { return s.deny && !s.disabled })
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
	return p != nil && slices.ContainsFunc(p.statements, func(s *statement) bool {
		return !s.disabled && s.sources.has(hidden)
	})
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
	// FirmwareOnly is set, in place of Pinned, when the pin covers only firmware that other workloads may share.
	FirmwareOnly bool
	// Unnamed is set when the request crosses the [Boundary], and no Allow that applied names the other account.
	Unnamed bool
	// Closed is set when the request would cross the [Boundary], and no Allow for it admits the other account.
	// That account must then learn nothing more, not even that there is a policy.
	Closed bool
	// Until is when the Allow that decided expires, if it does.
	Until time.Time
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
	case errors.Is(r.Err, errHidden):
		return fmt.Sprintf("the outcome of %s is not shown, because it reads another account's values", r.Statement)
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
	// The input is copied into a reused frame, so that the caller's can stay on its stack.
	reused := framePool.Get().(*frameWithInput)
	reused.input = *in
	reused.frame = frame{in: &reused.input}
	result := p.run(&reused.frame, nil)
	framePool.Put(reused)
	return result
}

type frameWithInput struct {
	frame frame
	input Input
}

// framePool spares each evaluation its two largest allocations. docs/performance.md has what that gains.
var framePool = sync.Pool{New: func() any { return new(frameWithInput) }}

func (p *Policy) run(f *frame, explanation *Explanation) Result {
	if p == nil {
		return Result{}
	}
	var allow bestAllow
	var deny, doubt Result
	in := f.in
	spent := 0
	// open is set once an Allow that may apply to this principal covers the request.
	open := false
	for _, s := range p.statements {
		admitted := s.admit(in, p.kind)
		f.steps = 0
		f.seesProfile = admitted.seesProfile
		f.trace = explanation.begin(s)

		skipped, err := s.skipReason(f, p.kind, admitted)
		applies := false
		if skipped == "" && err == nil && !in.Budget.Exhausted() {
			applies, err = s.holds(f)
		}
		if applies && !s.deny {
			allow.consider(s, admitted, s.pinFor(f, admitted.trustsPrincipal))
		}
		f.trace.end(skipped, applies, err)
		f.trace.noteUnnamed(s, in, p.kind, admitted)

		spent += f.steps
		in.Budget.charge(1 + f.steps + len(s.actions) + len(s.resources))
		open = open || !s.deny && skipped == ""
		switch {
		case in.Budget.Exhausted():
			return Result{Denied: true, Statement: "the policy", Err: errRequestBudget}
		case spent > policySteps:
			return Result{Denied: true, Statement: "the policy", Err: errPolicyBudget, Closed: !open && in.outsider(p.kind) != ""}
		case s.deny && (applies || err != nil) && !deny.Denied:
			deny = Result{Denied: true, Statement: s.name, Err: err}
		case !s.deny && err != nil && doubt.Err == nil:
			doubt = Result{Statement: s.name, Err: err}
		}
	}
	if allow.Allowed && !deny.Denied {
		return allow.Result
	}
	refusal := doubt
	if deny.Denied {
		refusal = deny
	}
	refusal.Closed = !open && in.outsider(p.kind) != ""
	return refusal
}

// A bestAllow gathers the Allows that apply. It reports the one that leaves the least risk.
type bestAllow struct {
	Result
	rank  int
	named bool
}

func (b *bestAllow) consider(s *statement, admitted admission, p pin) {
	// A pin on firmware comes last, since a resource refuses it where it would take no pin at all.
	rank := [...]int{workloadPin: 5, noPin: 3, firmwarePin: 1}[p]
	if !admitted.unnamed {
		rank++
	}
	if rank > b.rank {
		b.rank = rank
		b.Result = Result{
			Allowed:      true,
			Pinned:       p == workloadPin,
			FirmwareOnly: p == firmwarePin,
			Statement:    s.name,
			Until:        s.expiresAt,
		}
	}
	b.named = b.named || !admitted.unnamed
	b.Unnamed = !b.named
}
