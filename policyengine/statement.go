package policyengine

import "time"

// A statement is one compiled Allow or Deny.
type statement struct {
	name  string // for people: its sid, or its position
	where string // for a [Problem]
	deny  bool

	disabled             bool
	notBefore, expiresAt time.Time
	actions, resources   []*pattern // nil matches everything
	accounts             []string   // nil matches everything
	conditions           []*node    // those of "conditions", then "when"
	conditionTexts       []string   // the source of each condition

	// guarantee is what is known whenever all conditions are true.
	guarantee *guarantee
	// pins is set if the guarantee includes a pin.
	pins bool
	// pinsForAnyone is set if it includes a pin that reads nothing of the principal.
	pinsForAnyone bool
	// names are the accounts, principals and roles that the statement names.
	names names
	// onlyNamed is set if it can apply to nobody but those whom it spells out.
	onlyNamed bool

	// sources are those of all that it reads, and patternSources those of the variables in its patterns.
	sources, patternSources sources
	// principalReads are the parts of the principal that it reads.
	principalReads []*node
	// size is the number of nodes in its conditions.
	size int
	// outdated says why a stored statement would be refused if it were saved again. It is usually empty.
	outdated string
}

// bareExpression is the name of the one statement of a policy that is only an expression.
const bareExpression = "the expression"

// The effects of a statement, as policies and explanations write them.
const (
	effectAllow = "Allow"
	effectDeny  = "Deny"
)

func (s *statement) effect() string {
	if s.deny {
		return effectDeny
	}
	return effectAllow
}

// Why a statement's conditions are not evaluated.
const (
	skipDisabled = "it is not enabled"
	skipAction   = "it does not cover the action"
	skipResource = "it does not cover the resource"
	skipUnnamed  = "it does not name the other account, and pins no workload"
	skipAccount  = "it does not list the principal's account"
	skipEarly    = "it is not yet in force"
	skipExpired  = "it has expired"
)

// A statementOutcome is what came of one statement. At most one of skipped, err and applies is set.
type statementOutcome struct {
	// skipped says why the conditions were not evaluated.
	skipped string
	err     error
	applies bool
	// pin is that of an Allow that applies.
	pin pin
}

// evaluate decides whether the statement applies to the frame's input.
func (s *statement) evaluate(f *frame, kind Kind, admitted admission) statementOutcome {
	skipped, err := s.skipReason(f, kind, admitted)
	if err != nil {
		return statementOutcome{err: err}
	}
	if skipped != "" {
		return statementOutcome{skipped: skipped}
	}
	if f.in.Budget.Exhausted() {
		return statementOutcome{} // Policy.run denies next
	}
	applies, err := s.testConditions(f)
	if err != nil {
		return statementOutcome{err: err}
	}
	if !applies || s.deny {
		return statementOutcome{applies: applies}
	}
	return statementOutcome{applies: true, pin: s.pinFor(f, admitted.trustsPrincipal)}
}

// skipReason returns why the statement's conditions are not evaluated, or "" if they are.
func (s *statement) skipReason(f *frame, kind Kind, admitted admission) (string, error) {
	if s.disabled {
		return skipDisabled, nil
	}
	// An error about the action is returned only after the account checks.
	// An account that the statement does not admit must see it as skipped, and not learn of the error.
	coversAction, actionErr := s.coversAction(f, kind)
	if actionErr == nil && !coversAction {
		return skipAction, nil
	}
	if !admitted.mayApply {
		return skipUnnamed, nil
	}
	coversAccount, accountErr := s.coversAccount(f.in)
	if accountErr == nil && !coversAccount {
		return skipAccount, nil
	}
	if actionErr != nil {
		return "", actionErr
	}
	if accountErr != nil {
		return "", accountErr
	}
	coversResource, err := s.coversResource(f)
	if err != nil {
		return "", err
	}
	if !coversResource {
		return skipResource, nil
	}
	return s.timeSkipReason(f.in)
}

func (s *statement) coversAction(f *frame, kind Kind) (bool, error) {
	action := f.in.Request.Action
	prefix := s.requiredPrefix(kind, action)
	if s.actions == nil {
		return prefix == "", nil
	}
	return matchAny(f, s.actions, prefix, "request.action", action)
}

// requiredPrefix returns what a pattern must spell out to cover the action, or "" if any pattern may cover it.
// So an access policy of "*" does not grant administration, and a guardrail of "*" does not stop every sign-in.
func (s *statement) requiredPrefix(kind Kind, action string) string {
	grantsOwnAction := kind == Access && !s.deny && OwnAction(action)
	guardsAssumeRole := kind == Guardrail && action == AssumeRole
	if grantsOwnAction || guardsAssumeRole {
		return action[:len("iam:")] // "sts:" is as long
	}
	return ""
}

// coversAccount applies the statement's list of accounts.
func (s *statement) coversAccount(in *Input) (bool, error) {
	if s.accounts == nil || s.listsAnyAccount() {
		return true, nil
	}
	if in.Principal.Account == "" {
		return false, absent(accountField)
	}
	return s.names.has(accountField, in.Principal.Account), nil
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

// timeSkipReason returns why the statement is not in force, or "" if it is.
func (s *statement) timeSkipReason(in *Input) (string, error) {
	if !s.hasTimeLimit() {
		return "", nil
	}
	now := in.now()
	switch {
	case now.IsZero():
		return "", absent("request.time")
	case now.Before(s.notBefore):
		return skipEarly, nil
	case hasExpired(s.expiresAt, now):
		return skipExpired, nil
	default:
		return "", nil
	}
}

func (s *statement) hasTimeLimit() bool {
	return !s.notBefore.IsZero() || !s.expiresAt.IsZero()
}

// hasExpired reports whether now is at or after expiresAt. A zero expiresAt means never.
func hasExpired(expiresAt, now time.Time) bool {
	return !expiresAt.IsZero() && !now.Before(expiresAt)
}

// testConditions reports whether all the statement's conditions are true.
func (s *statement) testConditions(f *frame) (bool, error) {
	f.in.Budget.charge(s.size)
	for i, condition := range s.conditions {
		isTrue, err := condition.test(f)
		if err != nil || !isTrue {
			f.lookAhead(s.conditions[i+1:]...)
			return false, err
		}
	}
	return true, nil
}
