package policyengine

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"
)

// An Explanation is a [Result] with the way to it.
type Explanation struct {
	Result
	Statements []*StatementTrace

	spare   *int // the steps spent on clauses that decided nothing
	nearest map[*ReferenceSet]*Nearest
}

// A StatementTrace shows how one statement fared.
type StatementTrace struct {
	Name   string `json:"name"`
	Effect string `json:"effect"`
	// Applies is also set for a Deny that erred, unless Hidden is set.
	Applies bool `json:"applies"`
	// Hidden is set if it read a value that the [Boundary] hides. Applies then says nothing.
	Hidden bool `json:"hidden,omitzero"`
	// Skipped says why its conditions were not looked at.
	Skipped string `json:"skipped,omitzero"`
	Error   string `json:"error,omitzero"`
	// Unnamed is the other account, if the statement was skipped or saw less because it does not name it.
	Unnamed string `json:"unnamed_account,omitzero"`
	// LineToAdd says how the statement would name that account.
	LineToAdd string `json:"line_to_add,omitzero"`
	// Clauses are the operands of && and ||, in order.
	Clauses []*Clause `json:"clauses,omitzero"`

	of      *Explanation
	current *Clause
	ahead   bool
}

// A Clause is one test in a statement.
type Clause struct {
	Text  string `json:"text"`
	Holds bool   `json:"holds"`
	Error string `json:"error,omitzero"`
	// Hidden is set if Error is that it read a value that the [Boundary] hides.
	Hidden bool `json:"hidden,omitzero"`
	// Unneeded is set if an earlier clause had already settled the matter.
	Unneeded bool `json:"unneeded,omitzero"`
	// Operator and Wanted are set where the clause compares what it saw with a value that the policy spells out.
	Operator string `json:"operator,omitzero"`
	Wanted   any    `json:"wanted,omitzero"`
	Seen     []Seen `json:"seen,omitzero"`
	// Nearest is set where the clause calls approved().
	Nearest *Nearest `json:"nearest,omitzero"`
}

// Seen is a value that a clause read. Value is nil if it was absent. A long one is cut.
type Seen struct {
	Path  string `json:"path"`
	Value any    `json:"value"`
}

// Explain is [Policy.Evaluate], with the same code, but takes notes on the way.
func (p *Policy) Explain(in *Input) *Explanation {
	e := &Explanation{nearest: map[*ReferenceSet]*Nearest{}, spare: new(int)}
	if in.Budget != nil {
		e.spare = &in.Budget.spare
	}
	e.Result = p.run(&frame{in: in}, e)
	return e
}

// The methods below do nothing on nil, which is what Evaluate passes.

func (e *Explanation) begin(s *statement) *StatementTrace {
	if e == nil {
		return nil
	}
	t := &StatementTrace{Name: s.name, Effect: s.effect(), of: e}
	e.Statements = append(e.Statements, t)
	return t
}

func (s *statement) effect() string {
	if s.deny {
		return "Deny"
	}
	return "Allow"
}

// Why a statement's conditions are not looked at.
const (
	skipDisabled = "it is not enabled"
	skipAction   = "it does not cover the action"
	skipResource = "it does not cover the resource"
	skipUnnamed  = "it does not name the other account, and pins no workload"
	skipAccount  = "it does not list the principal's account"
	skipEarly    = "it is not yet in force"
	skipExpired  = "it has expired"
)

func (t *StatementTrace) end(skipped string, applies bool, err error) {
	if t == nil {
		return
	}
	t.Skipped = skipped
	t.Applies = applies
	if err != nil {
		t.Hidden = errors.Is(err, errHidden)
		t.Applies = t.Effect == "Deny" && !t.Hidden
		t.Error = err.Error()
	}
}

// noteUnnamed records the account that an Allow would have to name, if not naming it may be why it does not apply.
func (t *StatementTrace) noteUnnamed(s *statement, in *Input, kind Kind, admitted admission) {
	if t == nil || s.deny || t.Applies {
		return
	}
	switch {
	case t.Skipped == skipUnnamed:
		t.Unnamed = in.outsider(kind)
	case t.Skipped == skipAccount:
		t.Unnamed = in.Principal.Account
	case t.Skipped == "" && !admitted.seesProfile && s.sources.has(fromProfile|fromSignIn):
		t.Unnamed = in.Principal.Account
	default:
		return
	}
	if t.Unnamed == in.Principal.Account && s.accounts == nil && in.Boundary.Owner != "" {
		// A new list must not shut the owner's own principals out.
		t.LineToAdd = s.lineToName(in.Boundary.Owner, t.Unnamed)
	} else if t.Unnamed != in.Principal.Account && in.Principal.Account != "" {
		t.LineToAdd = s.lineToName(in.Principal.Account, t.Unnamed)
	} else {
		t.LineToAdd = s.lineToName(t.Unnamed)
	}
}

// lookAhead shows the clauses that a short circuit has passed over, so that one explanation names every
// fault. They have a budget of their own, and so cannot change the verdict.
func (f *frame) lookAhead(passed ...*node) {
	t := f.trace
	if t == nil || t.current != nil {
		return
	}
	if !t.ahead {
		steps := f.steps
		t.ahead, f.steps = true, *t.of.spare
		defer func() { t.ahead, *t.of.spare, f.steps = false, f.steps, steps }()
	}
	for _, n := range passed {
		_, _ = n.test(f) // the clauses keep what comes of it
	}
}

// A comparison is what a clause wants of the value that it reads.
type comparison struct {
	operator string
	wanted   any
}

// mirrored is each operator with its operands swapped.
var mirrored = map[string]string{"==": "==", "!=": "!=", "<": ">", "<=": ">=", ">": "<", ">=": "<=", "in": "contains"}

// compares notes on n what it wants, if one side is written out.
func (n *node) compares(left *node, operator string, right *node) *node {
	if right.constant && !left.constant {
		n.comparison = &comparison{operator, right.value}
	} else if left.constant && !right.constant && mirrored[operator] != "" {
		n.comparison = &comparison{mirrored[operator], left.value}
	}
	return n
}

// clause makes n a step of its own in explanations.
func clause(text string, n *node) *node {
	traced, eval, wants := *n, n.eval, n.comparison
	traced.eval = func(f *frame) (any, error) {
		if f.trace == nil {
			return eval(f)
		}
		c := &Clause{Text: text, Unneeded: f.trace.ahead}
		if wants != nil {
			c.Operator, c.Wanted = wants.operator, shown(wants.wanted)
		}
		f.trace.Clauses, f.trace.current = append(f.trace.Clauses, c), c
		v, err := eval(f)
		f.trace.current = nil
		if err != nil {
			c.Error = err.Error()
			c.Hidden = errors.Is(err, errHidden)
		}
		c.Holds = err == nil && v == true
		return v, err
	}
	return &traced
}

// observed returns n's evaluation, noting the value in the current clause if n is a path.
func observed(n *node) evalFunc {
	eval, path := n.eval, n.path
	if path == "" {
		return eval
	}
	return func(f *frame) (any, error) {
		v, err := eval(f)
		if f.trace != nil && f.trace.current != nil && err == nil {
			if c := f.trace.current; !slices.ContainsFunc(c.Seen, func(s Seen) bool { return s.Path == path }) {
				c.Seen = append(c.Seen, Seen{path, shown(v)})
			}
		}
		return v, err
	}
}

// shown returns a value as JSON can hold it, and of a bounded size.
func shown(v any) any {
	const longestText = 512
	room := 64
	var show func(v any) any
	show = func(v any) any {
		room--
		v, _ = plain(new(frame), v) // what cannot be read shows as absent
		switch v := v.(type) {
		case string:
			if len(v) > longestText {
				return fmt.Sprintf("%.*s…", longestText/4, v)
			}
		case time.Duration, *time.Location:
			return fmt.Sprint(v)
		case time.Time:
			return v.Format(time.RFC3339)
		case []any:
			list := []any{}
			for _, element := range v {
				if room < 0 {
					return append(list, "…")
				}
				list = append(list, show(element))
			}
			return list
		case map[string]any:
			if len(v) > room {
				return fmt.Sprintf("an object of %d members", len(v))
			}
			object := map[string]any{}
			for _, name := range slices.Sorted(maps.Keys(v)) {
				object[name] = show(v[name])
			}
			return object
		}
		return v
	}
	return show(v)
}
