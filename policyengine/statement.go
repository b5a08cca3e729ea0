package policyengine

import (
	"cmp"
	"time"
)

// A statement is one compiled Allow or Deny.
type statement struct {
	name  string // for people: its sid, or its position
	where string // for a [Problem]
	deny  bool

	disabled             bool
	notBefore, expiresAt time.Time
	actions, resources   []*pattern // nil matches everything
	accounts             []string   // likewise
	conditions           []*node    // the original conditions, then `when`
	source               []string   // of each of those

	// guarantee is what is known whenever all conditions are true.
	guarantee *guarantee
	// pins is set if that includes a pin, and pinsForAnyone if the pin reads nothing of the principal.
	pins, pinsForAnyone bool
	// names are whom it names. namesEveryone is set if it can apply to nobody else.
	names         names
	namesEveryone bool

	// sources are those of all that it reads, and patternSources those of the variables in its patterns.
	sources, patternSources sources
	// principalReads are the parts of the principal that it reads.
	principalReads []*node
	// size is the number of parts in its conditions.
	size int
	// outdated says why a stored statement would now be refused on saving, if it would.
	outdated string
}

// bareExpression is the name of the one statement of a policy that is only an expression.
const bareExpression = "the expression"

// skipReason returns why the statement's conditions are not looked at, or "" if they are.
func (s *statement) skipReason(f *frame, kind Kind, admitted admission) (string, error) {
	if s.disabled {
		return skipDisabled, nil
	}
	covered, err := s.coversAction(f, kind)
	if err == nil && !covered {
		return skipAction, nil
	}
	if !admitted.applies {
		return skipUnnamed, nil
	}
	listed, errAccount := s.coversAccount(f)
	if errAccount == nil && !listed {
		return skipAccount, nil
	}
	if err != nil || errAccount != nil {
		return "", cmp.Or(err, errAccount)
	}
	covered, err = s.coversResource(f)
	if err != nil {
		return "", err
	}
	if !covered {
		return skipResource, nil
	}
	return s.notInForce(f.in)
}

func (s *statement) notInForce(in *Input) (string, error) {
	if s.notBefore.IsZero() && s.expiresAt.IsZero() {
		return "", nil
	}
	now := cmp.Or(in.Now, in.Request.Time)
	switch {
	case now.IsZero():
		return "", absent("request.time")
	case now.Before(s.notBefore):
		return skipEarly, nil
	case !s.expiresAt.IsZero() && !now.Before(s.expiresAt):
		return skipExpired, nil
	default:
		return "", nil
	}
}

// holds reports whether all the statement's conditions are true.
func (s *statement) holds(f *frame) (bool, error) {
	f.in.Budget.charge(s.size)
	for i, condition := range s.conditions {
		holds, err := condition.test(f)
		if err != nil || !holds {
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
