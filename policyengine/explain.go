package policyengine

import "slices"

// An Explanation is a [Result] with the way to it.
type Explanation struct {
	Result

	Statements []*StatementTrace
}

// A StatementTrace shows how one statement fared.
type StatementTrace struct {
	Name   string `json:"name"`
	Effect string `json:"effect"`
	// Applies is also set for a Deny that erred.
	Applies bool `json:"applies"`
	// Skipped says why its conditions were not looked at.
	Skipped string `json:"skipped,omitzero"`
	Error   string `json:"error,omitzero"`
	// Clauses are the operands of && and || that were evaluated, in order.
	Clauses []*Clause `json:"clauses,omitzero"`

	current *Clause
}

// A Clause is one test in a statement.
type Clause struct {
	Text  string `json:"text"`
	Holds bool   `json:"holds"`
	Error string `json:"error,omitzero"`
	Seen  []Seen `json:"seen,omitzero"`
}

// Seen is a value that a clause read. Value is nil if it was absent.
type Seen struct {
	Path  string `json:"path"`
	Value any    `json:"value"`
}

// Explain is [Policy.Evaluate], with the same code, but takes notes on the way.
func (p *Policy) Explain(in *Input) *Explanation {
	e := new(Explanation)
	e.Result = p.run(in, e)
	return e
}

// The methods below do nothing on nil, which is what Evaluate passes.

func (e *Explanation) begin(s *statement) *StatementTrace {
	if e == nil {
		return nil
	}
	t := &StatementTrace{Name: s.name, Effect: "Allow"}
	if s.deny {
		t.Effect = "Deny"
	}
	e.Statements = append(e.Statements, t)
	return t
}

func (t *StatementTrace) skip(why string) (bool, error) {
	if t != nil {
		t.Skipped = why
	}
	return false, nil
}

func (t *StatementTrace) end(applies bool, err error) {
	if t == nil {
		return
	}
	if t.Applies = applies; err != nil {
		t.Applies, t.Error = t.Effect == "Deny", err.Error()
	}
}

// clause makes n a step of its own in explanations.
func clause(text string, n *node) *node {
	traced := *n
	traced.eval = func(f *frame) (any, error) {
		if f.trace == nil {
			return n.eval(f)
		}
		c := &Clause{Text: text}
		f.trace.Clauses, f.trace.current = append(f.trace.Clauses, c), c
		v, err := n.eval(f)
		if f.trace.current = nil; err != nil {
			c.Error = err.Error()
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
				c.Seen = append(c.Seen, Seen{path, v})
			}
		}
		return v, err
	}
}
