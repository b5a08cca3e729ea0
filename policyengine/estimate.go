package policyengine

import (
	"errors"
	"fmt"
	"hash/maphash"
)

// This file evaluates a policy while some of its input is unknown. When in doubt, it says that any result is possible.

// outcomes is a set of the results that a condition can have.
type outcomes uint8

const (
	canBeTrue outcomes = 1 << iota
	canBeFalse
	canFail
)

// An estimate is what is left of a condition once the known values are filled in.
// Two equal estimates have the same result, whatever the unknown values are.
type estimate struct {
	outcomes outcomes
	// form is a hash of how the result depends on the unknown values, or zero if it does not.
	form uint64
}

var (
	alwaysTrue  = estimate{outcomes: canBeTrue}
	alwaysFalse = estimate{outcomes: canBeFalse}
	alwaysFails = estimate{outcomes: canFail}

	// The seed is secret, so nobody can write two conditions with one hash.
	formSeed = maphash.MakeSeed()
)

func (e estimate) can(o outcomes) bool { return e.outcomes&o != 0 }

func (e estimate) negated() estimate { return choose(e, alwaysFalse, alwaysTrue) }

// choose estimates "condition ? then : otherwise".
func choose(condition, then, otherwise estimate) estimate {
	switch condition {
	case alwaysTrue:
		return then
	case alwaysFalse:
		return otherwise
	case alwaysFails:
		return alwaysFails
	}
	possible := condition.outcomes & canFail
	if condition.can(canBeTrue) {
		possible |= then.outcomes
	}
	if condition.can(canBeFalse) {
		possible |= otherwise.outcomes
	}
	return estimate{outcomes: possible, form: maphash.Comparable(formSeed, [3]estimate{condition, then, otherwise})}
}

// An estimator estimates one statement.
type estimator struct {
	frame
	statement *statement
	// unknown are the sources whose values could be anything.
	unknown sources
	// principal caches principalAsRead.
	principal string
}

// of estimates a condition.
func (e *estimator) of(n *node) estimate {
	if !n.sources.has(e.unknown) {
		isTrue, err := n.test(&e.frame)
		return e.ofResult(n, isTrue, err)
	}
	if n.estimate != nil {
		return n.estimate(e)
	}
	return e.anyOutcome(n, n.sources)
}

// ofResult returns the estimate of a part that reads only what is known.
func (e *estimator) ofResult(part any, isTrue bool, err error) estimate {
	switch {
	case errors.Is(err, errStatementBudget):
		// A real evaluation may skip some of the work that this one has done.
		return e.anyOutcome(part, allSources)
	case err != nil:
		return alwaysFails
	case isTrue:
		return alwaysTrue
	default:
		return alwaysFalse
	}
}

// anyOutcome returns the estimate of a part that could have any result. part is a pointer that identifies it.
// The same part has the same form for two principals only if the statement reads the same values of both.
func (e *estimator) anyOutcome(part any, from sources) estimate {
	type form struct {
		part      any
		principal string
	}
	f := form{part: part}
	if from.has(fromPrincipal) {
		f.principal = e.principalAsRead()
	}
	return estimate{outcomes: canBeTrue | canBeFalse | canFail, form: maphash.Comparable(formSeed, f)}
}

// principalAsRead returns a hash of all that the statement reads of the principal.
func (e *estimator) principalAsRead() string {
	if e.principal == "" {
		var text []byte
		for _, read := range e.statement.principalReads {
			value, err := read.eval(&frame{in: e.in, seesProfile: e.seesProfile})
			text = fmt.Appendf(text, "%#v %v\n", value, err)
		}
		e.principal = fmt.Sprint(maphash.Bytes(formSeed, text))
	}
	return e.principal
}

// let estimates a `let`, whose value may fail even if the body does not use it.
func (e *estimator) let(slot int, value, body *node) estimate {
	if value.sources.has(e.unknown) {
		return choose(e.anyOutcome(value, value.sources), e.of(body), alwaysFails)
	}
	v, err := value.eval(&e.frame)
	if err != nil {
		return e.ofResult(value, false, err)
	}
	e.setSlot(slot, v)
	return e.of(body)
}

// conditions estimates whether all of the statement's conditions are true.
func (e *estimator) conditions() estimate {
	all := alwaysTrue
	for _, condition := range e.statement.conditions {
		all = choose(all, e.of(condition), alwaysFalse)
	}
	return all
}

// coverage estimates whether the statement covers the action, the resource and the account.
func (e *estimator) coverage(kind Kind) estimate {
	s := e.statement
	covered, err := s.coversAccount(e.in)
	if err != nil || !covered {
		return e.ofResult(s, covered, err)
	}
	if s.patternSources.has(e.unknown) {
		return e.anyOutcome(s, s.patternSources)
	}
	covered, err = s.coversAction(&e.frame, kind)
	if err != nil || !covered {
		return e.ofResult(s, covered, err)
	}
	covered, err = s.coversResource(&e.frame)
	return e.ofResult(s, covered, err)
}

// estimateFor estimates whether a statement applies, for any request, claims and time.
func (s *statement) estimateFor(in *Input, kind Kind) estimate {
	admitted := s.admit(in, kind)
	if s.disabled || !admitted.mayApply {
		return alwaysFalse
	}
	e := &estimator{frame: frame{in: in, seesProfile: admitted.seesProfile}, statement: s, unknown: fromRequest}
	applies := e.coverage(kind)
	if s.hasTimeLimit() {
		applies = choose(applies, e.anyOutcome(&s.notBefore, fromRequest), alwaysFalse)
	}
	if !applies.can(canBeTrue) {
		return applies
	}
	return choose(applies, e.conditions(), alwaysFalse)
}

// mayApplyToUnnamed reports whether a statement's conditions could be true for some principal
// of an account that they do not spell out.
func (s *statement) mayApplyToUnnamed(owner string, seesProfile bool) bool {
	return s.mayApplyTo(unknownAccount, owner, seesProfile)
}

// mayApplyTo reports whether a statement's conditions could be true for some principal of an account.
func (s *statement) mayApplyTo(account, owner string, seesProfile bool) bool {
	in := &Input{Principal: Principal{Account: account}, Resource: Resource{Account: owner}}
	unknown := fromRequest | fromResourceName | fromRegistration | fromChosenID
	if seesProfile {
		unknown |= fromProfileOrSignIn
	}
	e := &estimator{frame: frame{in: in}, statement: s, unknown: unknown}
	return e.conditions().can(canBeTrue)
}

// MayAllowBeyond reports whether the policy could allow in, and none of its peers. It takes
// request.*, env.*, session.* and the time as unknown, but as the same for all of them.
// When in doubt, it says yes.
//
// An Allow that pins a workload, and would admit it as any runtime principal of the account, does not count:
// there the workload has the right, and not the principal.
func (p *Policy) MayAllowBeyond(in *Input, peers ...*Input) bool {
	if p == nil {
		return false
	}
	for _, s := range p.statements {
		if s.deny && !s.estimateFor(in, p.kind).can(canBeFalse) {
			return false
		}
	}
	for _, s := range p.statements {
		if s.deny {
			continue
		}
		allows := s.estimateFor(in, p.kind)
		if allows.can(canBeTrue) && !p.alsoAllowsAny(s, allows, in, peers) {
			return true
		}
	}
	return false
}

// alsoAllowsAny reports whether one of the peers is allowed whenever a statement allows in.
func (p *Policy) alsoAllowsAny(s *statement, allows estimate, in *Input, peers []*Input) bool {
	for _, peer := range peers {
		if p.alsoAllows(s, allows, in, peer) {
			return true
		}
	}
	if !s.pinsForAnyone {
		return false
	}
	anyRuntime := *in
	anyRuntime.Principal = Principal{
		ID:            "any principal",
		Account:       in.Principal.Account,
		Type:          "runtime",
		Groups:        []string{},
		Role:          in.Principal.Role,
		Authenticated: in.Principal.Authenticated,
		Attributes:    map[string]any{},
	}
	return p.alsoAllows(s, allows, in, &anyRuntime)
}

// alsoAllows reports whether peer is allowed whenever a statement, whose estimate is allows, allows in.
func (p *Policy) alsoAllows(s *statement, allows estimate, in, peer *Input) bool {
	// The sign-in of a principal from an unnamed account is worth less than that of one whom the statement names.
	if s.admit(peer, p.kind) != s.admit(in, p.kind) {
		return false
	}
	allowsPeer := s.estimateFor(peer, p.kind)
	if allowsPeer != alwaysTrue && allowsPeer != allows {
		return false
	}
	for _, other := range p.statements {
		if !other.deny {
			continue
		}
		deniesPeer := other.estimateFor(peer, p.kind)
		if deniesPeer != alwaysFalse && deniesPeer != other.estimateFor(in, p.kind) {
			return false
		}
	}
	return true
}
