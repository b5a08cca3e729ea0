package policyengine

import (
	"errors"
	"fmt"
)

// Each statement has its own budget, so that one cannot starve another, and
// their sum is capped. Neither depends on their order.
const (
	statementSteps = 100_000
	policySteps    = 500_000
	// requestSteps is what all the evaluations that share a [Budget] may take.
	requestSteps = 5_000_000
)

var (
	errStatementBudget = fmt.Errorf("it exceeds the budget of %d steps", statementSteps)
	errPolicyBudget    = fmt.Errorf("its statements together exceed the budget of %d steps", policySteps)
	errRequestBudget   = errors.New("the request has used up its budget of steps")
)

// A Budget bounds the work of all the evaluations in one request. Once it is used up, every
// policy denies. The zero value is a full budget. It is not safe for concurrent use.
type Budget struct {
	spent int
	// spare counts the steps that explanations have spent on clauses that decided nothing.
	spare int
}

// Exhausted reports whether the budget is used up. A nil Budget never is.
func (b *Budget) Exhausted() bool {
	return b != nil && b.spent > requestSteps
}

func (b *Budget) charge(steps int) {
	if b != nil {
		b.spent += steps
	}
}

// A frame is the state of one evaluation.
type frame struct {
	in    *Input
	steps int
	slots []any // of `let` and of loops
	trace *StatementTrace
	// seesProfile is that of the current statement's [admission].
	seesProfile bool
}

// spend must be called before any work that grows with the data. Straight code
// is bounded by the size of an expression, and costs only the request's [Budget].
func (f *frame) spend(steps int) error {
	f.steps += min(steps, statementSteps+1)
	if f.steps > statementSteps {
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
