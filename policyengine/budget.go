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

// bytesPerStep is how much text one step may read or make.
const bytesPerStep = 32

var (
	errStatementBudget = fmt.Errorf("it exceeds the budget of %d steps", statementSteps)
	errPolicyBudget    = fmt.Errorf("its statements together exceed the budget of %d steps", policySteps)
	errRequestBudget   = errors.New("the request has used up its budget of steps")
)

// A Budget bounds the work of all the evaluations in one request. Once it is used up, every
// policy denies. The zero value is a full budget. It is not safe for concurrent use.
type Budget struct {
	spent int
	// lookAheadSteps counts the steps that explanations have spent on clauses that decided nothing.
	lookAheadSteps int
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

// spend charges the current statement, and must be called before any work that grows with the data.
// Code without loops is bounded by the size of an expression, and costs only the request's [Budget].
func (f *frame) spend(steps int) error {
	// The count stops just over the limit, so that it cannot overflow, or use up the other statements' share.
	const overLimit = statementSteps + 1
	f.steps += min(steps, overLimit)
	if f.overBudget() {
		f.steps = overLimit
		return errStatementBudget
	}
	return nil
}

func (f *frame) overBudget() bool {
	return f.steps > statementSteps
}

// spendText is spend for reading or making so many bytes.
func (f *frame) spendText(length int) error {
	return f.spend(length / bytesPerStep)
}

// spendReading is spend for reading all of a value, however deeply it is nested.
func (f *frame) spendReading(v any) error {
	switch v := v.(type) {
	case string:
		return f.spendText(len(v) + bytesPerStep)
	case []any:
		for _, element := range v {
			if err := f.spendReading(element); err != nil {
				return err
			}
		}
	case map[string]any:
		for key, value := range v {
			if err := f.spendReading(key); err != nil {
				return err
			}
			if err := f.spendReading(value); err != nil {
				return err
			}
		}
	}
	return f.spend(1)
}
