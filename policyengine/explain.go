package policyengine

// An Explanation is a [Result] with a trace of how it was reached.
type Explanation struct {
	Result
	Statements []*StatementTrace

	// lookAheadSteps counts the steps spent on clauses that decided nothing.
	lookAheadSteps *int
	// nearest caches the nearest release of each set.
	nearest map[*ReferenceSet]*Nearest
}

// A StatementTrace shows how one statement was evaluated.
type StatementTrace struct {
	Name   string `json:"name"`
	Effect string `json:"effect"`
	// Applies is also set for a Deny that failed with an error, unless Hidden is set.
	Applies bool `json:"applies"`
	// Hidden is set if it read a value that the [Boundary] hides. Applies then says nothing.
	Hidden bool `json:"hidden,omitzero"`
	// Skipped says why its conditions were not evaluated.
	Skipped string `json:"skipped,omitzero"`
	Error   string `json:"error,omitzero"`
	// Unnamed is the other account, if the statement was skipped or saw less because it does not name it.
	Unnamed string `json:"unnamed_account,omitzero"`
	// LineToAdd says how the statement would name that account.
	LineToAdd string `json:"line_to_add,omitzero"`
	// Clauses are the operands of && and ||, in order.
	Clauses []*Clause `json:"clauses,omitzero"`

	explanation *Explanation
	// current is the clause that is being evaluated, or nil.
	current *Clause
	// lookingAhead is set during [frame.lookAhead].
	lookingAhead bool
}

// A Clause is one test in a statement.
type Clause struct {
	Text  string `json:"text"`
	Holds bool   `json:"holds"`
	Error string `json:"error,omitzero"`
	// Hidden is set if Error is that it read a value that the [Boundary] hides.
	Hidden bool `json:"hidden,omitzero"`
	// Unneeded is set if an earlier clause had already decided the result.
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
	e := &Explanation{nearest: map[*ReferenceSet]*Nearest{}, lookAheadSteps: new(int)}
	if in.Budget != nil {
		e.lookAheadSteps = &in.Budget.lookAheadSteps
	}
	e.Result = p.run(&frame{in: in}, e)
	return e
}
