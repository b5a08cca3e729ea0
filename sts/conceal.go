package sts

import (
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// Conceal leaves of a record's explanation only the policies, and the facts about the principal
// and the resource, that the caller may see.
func (a *Authority) Conceal(r *Record, e *Explanation) *Explanation {
	ownsResource := a.overseesResourceOf(ActionExplain, r)
	hideRegistration := !ownsResource && r.Kind != KindAssumeRole
	hideProfile := !a.isInside(ActionExplain, r.Account)
	if hideProfile && r.Query().Role == "" {
		// Each binding's condition could test one more bit of the principal.
		e.Steps = slices.DeleteFunc(e.Steps, func(step *Step) bool {
			return !step.Decisive && step.Name != stepGuardrail
		})
	}
	budget := new(policyengine.Budget)
	for _, step := range e.Steps {
		isOwnResource := step.Kind == "resource" && ownsResource
		mayRead := step.public || isOwnResource || a.Oversees(ActionExplain, step.Account)
		if !mayRead {
			step.Hidden = true
			step.Statements = nil
			step.Reason = "it is another account's rule"
		} else if hideProfile || hideRegistration {
			step.retrace(hideProfile, hideRegistration, budget)
		}
	}
	e.suggestFixes(r)
	return e
}

// retrace replaces a step's trace with that of a run which cannot read another account's values. Removing
// the values would not do: error texts quote them, and the outcomes of many clauses spell them out.
func (s *Step) retrace(hideProfile, hideRegistration bool, budget *policyengine.Budget) {
	if s.policy == nil {
		return
	}
	in := *s.input
	in.Budget = budget
	in.Boundary.HideProfile = in.Boundary.HideProfile || hideProfile
	in.Boundary.HideRegistration = in.Boundary.HideRegistration || hideRegistration
	retraced := s.policy.Explain(&in)
	s.Statements = retraced.Statements
	wouldPass, reason := outcomeOf(s.Name, retraced)
	s.Reason = reason
	if wouldPass != s.Passed {
		s.Reason = "it was decided by values that are another account's"
	}
}
