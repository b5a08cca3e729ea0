package policyengine

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"
)

// This file takes the notes for an explanation. Evaluate passes a nil Explanation, and then all of it does nothing.

// begin starts the trace of a statement.
func (e *Explanation) begin(s *statement) *StatementTrace {
	if e == nil {
		return nil
	}
	t := &StatementTrace{Name: s.name, Effect: s.effect(), explanation: e}
	e.Statements = append(e.Statements, t)
	return t
}

func (t *StatementTrace) end(outcome statementOutcome) {
	if t == nil {
		return
	}
	t.Skipped = outcome.skipped
	t.Applies = outcome.applies
	if outcome.err != nil {
		t.Hidden = errors.Is(outcome.err, errHidden)
		t.Applies = t.Effect == effectDeny && !t.Hidden
		t.Error = outcome.err.Error()
	}
}

// noteUnnamed records the account that an Allow would have to name, if not naming it may be why it does not apply.
func (t *StatementTrace) noteUnnamed(s *statement, in *Input, kind Kind, admitted admission) {
	if t == nil || s.deny || t.Applies {
		return
	}
	missedProfile := !admitted.seesProfile && s.sources.has(fromProfileOrSignIn)
	switch {
	case t.Skipped == skipUnnamed:
		t.Unnamed = in.foreignAccount(kind)
	case t.Skipped == skipAccount:
		t.Unnamed = in.Principal.Account
	case t.Skipped == "" && missedProfile:
		t.Unnamed = in.Principal.Account
	default:
		return
	}
	t.LineToAdd = s.editToAdmit(t.Unnamed, in)
}

// editToAdmit returns the edit that makes a statement name an account, and so admit the request.
func (s *statement) editToAdmit(account string, in *Input) string {
	isPrincipalsAccount := account == in.Principal.Account
	if isPrincipalsAccount && s.accounts == nil && in.Boundary.Owner != "" {
		// A new list must not shut the owner's own principals out.
		return s.editToName(in.Boundary.Owner, account)
	}
	if !isPrincipalsAccount && in.Principal.Account != "" {
		// It is the role's account, and the list must cover the principal's too.
		return s.editToName(in.Principal.Account, account)
	}
	return s.editToName(account)
}

// lookAhead evaluates the clauses that a short circuit has skipped, so that one explanation names every
// fault. They have a budget of their own, and so cannot change the verdict.
func (f *frame) lookAhead(skipped ...*node) {
	t := f.trace
	if t == nil || t.current != nil {
		return
	}
	if !t.lookingAhead {
		realSteps := f.steps
		f.steps = *t.explanation.lookAheadSteps
		t.lookingAhead = true
		defer func() {
			t.lookingAhead = false
			*t.explanation.lookAheadSteps = f.steps
			f.steps = realSteps
		}()
	}
	for _, n := range skipped {
		_, _ = n.test(f) // each clause records its own result
	}
}

// A comparison is what a clause wants of the value that it reads.
type comparison struct {
	operator string
	wanted   any
}

// swappedOperators has, for an operator, the one that means the same with the operands swapped.
var swappedOperators = map[string]string{
	"==": "==",
	"!=": "!=",
	"<":  ">",
	"<=": ">=",
	">":  "<",
	">=": "<=",
	"in": "contains",
}

// comparisonOf returns nil unless exactly one side is a literal.
func comparisonOf(left *node, operator string, right *node) *comparison {
	if left.constant == right.constant {
		return nil
	}
	if right.constant {
		return &comparison{operator: operator, wanted: right.value}
	}
	swapped, canSwap := swappedOperators[operator]
	if !canSwap {
		return nil
	}
	return &comparison{operator: swapped, wanted: left.value}
}

// traceClause makes n a [Clause] of its own in explanations.
func traceClause(text string, n *node) *node {
	eval := n.eval
	compared := n.comparison
	traced := *n
	traced.eval = func(f *frame) (any, error) {
		if f.trace == nil {
			return eval(f)
		}
		clause := f.trace.beginClause(text, compared)
		v, err := eval(f)
		f.trace.endClause(clause, v, err)
		return v, err
	}
	return &traced
}

func (t *StatementTrace) beginClause(text string, compared *comparison) *Clause {
	clause := &Clause{Text: text, Unneeded: t.lookingAhead}
	if compared != nil {
		clause.Operator = compared.operator
		clause.Wanted = displayValue(compared.wanted)
	}
	t.Clauses = append(t.Clauses, clause)
	t.current = clause
	return clause
}

func (t *StatementTrace) endClause(clause *Clause, v any, err error) {
	t.current = nil
	if err != nil {
		clause.Error = err.Error()
		clause.Hidden = errors.Is(err, errHidden)
		return
	}
	clause.Holds = v == true
}

// traceReads returns n's evaluation. If n is a path, that also notes its value in the current clause.
func traceReads(n *node) evalFunc {
	eval := n.eval
	path := n.path
	if path == "" {
		return eval
	}
	return func(f *frame) (any, error) {
		v, err := eval(f)
		if f.trace != nil && err == nil {
			f.trace.noteSeen(path, v)
		}
		return v, err
	}
}

func (t *StatementTrace) noteSeen(path string, v any) {
	clause := t.current
	if clause == nil {
		return
	}
	alreadySeen := slices.ContainsFunc(clause.Seen, func(s Seen) bool { return s.Path == path })
	if !alreadySeen {
		clause.Seen = append(clause.Seen, Seen{Path: path, Value: displayValue(v)})
	}
}

// The limits on a value in an explanation. A string of more than maxDisplayBytes is cut to cutDisplayRunes.
const (
	maxDisplayParts = 64
	maxDisplayBytes = 512
	cutDisplayRunes = maxDisplayBytes / 4 // a rune has up to 4 bytes
)

// displayValue returns a value in a form that JSON can encode, and of a bounded size.
func displayValue(v any) any {
	d := displayer{partsLeft: maxDisplayParts}
	return d.value(v)
}

type displayer struct {
	partsLeft int
}

func (d *displayer) value(v any) any {
	d.partsLeft--
	v, _ = normalize(new(frame), v) // what cannot be read shows as absent
	switch v := v.(type) {
	case string:
		if len(v) > maxDisplayBytes {
			return fmt.Sprintf("%.*s…", cutDisplayRunes, v)
		}
	case time.Duration, *time.Location:
		return fmt.Sprint(v)
	case time.Time:
		return v.Format(time.RFC3339)
	case []any:
		return d.list(v)
	case map[string]any:
		return d.object(v)
	}
	return v
}

func (d *displayer) list(list []any) []any {
	shown := []any{}
	for _, element := range list {
		if d.partsLeft < 0 {
			return append(shown, "…")
		}
		shown = append(shown, d.value(element))
	}
	return shown
}

func (d *displayer) object(object map[string]any) any {
	if len(object) > d.partsLeft {
		return fmt.Sprintf("an object of %d members", len(object))
	}
	shown := map[string]any{}
	for _, key := range slices.Sorted(maps.Keys(object)) {
		shown[key] = d.value(object[key])
	}
	return shown
}
