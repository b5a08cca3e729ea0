package policyengine

import (
	"errors"
	"fmt"
	"hash/maphash"
)

// This file evaluates a policy while some of its input is unknown. It errs towards "perhaps".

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
	surelyTrue  = estimate{outcomes: canBeTrue}
	surelyFalse = estimate{outcomes: canBeFalse}
	surelyFails = estimate{outcomes: canFail}

	// The seed is secret, so nobody can write two conditions with one hash.
	formSeed = maphash.MakeSeed()
)

func (e estimate) can(o outcomes) bool { return e.outcomes&o != 0 }

func (e estimate) negated() estimate { return choose(e, surelyFalse, surelyTrue) }

// choose estimates "condition ? then : otherwise".
func choose(condition, then, otherwise estimate) estimate {
	switch condition {
	case surelyTrue:
		return then
	case surelyFalse:
		return otherwise
	case surelyFails:
		return surelyFails
	}
	possible := condition.outcomes & canFail
	if condition.can(canBeTrue) {
		possible |= then.outcomes
	}
	if condition.can(canBeFalse) {
		possible |= otherwise.outcomes
	}
	return estimate{possible, maphash.Comparable(formSeed, [3]estimate{condition, then, otherwise})}
}

// An estimator estimates one statement.
type estimator struct {
	frame
	statement *statement
	unknown   sources
	// principal caches principalAsRead.
	principal string
}

func (e *estimator) of(n *node) estimate {
	if !n.sources.has(e.unknown) {
		holds, err := n.test(&e.frame)
		return e.settled(n, holds, err)
	}
	if n.estimate != nil {
		return n.estimate(e)
	}
	return e.perhaps(n, n.sources)
}

// settled returns the estimate of a part that reads only what is known.
func (e *estimator) settled(part any, holds bool, err error) estimate {
	switch {
	case errors.Is(err, errStatementBudget):
		// A real evaluation may skip some of the work that this one has done.
		return e.perhaps(part, allSources)
	case err != nil:
		return surelyFails
	case holds:
		return surelyTrue
	default:
		return surelyFalse
	}
}

// perhaps returns the estimate of a part that could have any result.
func (e *estimator) perhaps(part any, from sources) estimate {
	type form struct {
		part      any
		principal string
	}
	f := form{part: part}
	if from.has(fromPrincipal) {
		f.principal = e.principalAsRead()
	}
	return estimate{canBeTrue | canBeFalse | canFail, maphash.Comparable(formSeed, f)}
}

// principalAsRead spells out all that the statement reads of the principal.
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

func (e *estimator) let(slot int, value, body *node) estimate {
	if value.sources.has(e.unknown) {
		return choose(e.perhaps(value, value.sources), e.of(body), surelyFails)
	}
	v, err := value.eval(&e.frame)
	if err != nil {
		return e.settled(value, false, err)
	}
	e.set(slot, v)
	return e.of(body)
}

// conditions estimates whether all of the statement's conditions hold.
func (e *estimator) conditions() estimate {
	all := surelyTrue
	for _, condition := range e.statement.conditions {
		all = choose(all, e.of(condition), surelyFalse)
	}
	return all
}

// coverage estimates whether the statement covers the action, the resource and the account.
func (e *estimator) coverage(kind Kind) estimate {
	s := e.statement
	covered, err := s.coversAccount(&e.frame)
	if err == nil && covered {
		if s.patternSources.has(e.unknown) {
			return e.perhaps(s, s.patternSources)
		}
		covered, err = s.coversAction(&e.frame, kind)
	}
	if err == nil && covered {
		covered, err = s.coversResource(&e.frame)
	}
	return e.settled(s, covered, err)
}

// estimateFor estimates whether a statement applies, for any request, claims and time.
func (s *statement) estimateFor(in *Input, kind Kind) estimate {
	admitted := s.admit(in, kind)
	if s.disabled || !admitted.applies {
		return surelyFalse
	}
	e := &estimator{frame: frame{in: in, seesProfile: admitted.seesProfile}, statement: s, unknown: fromRequest}
	applies := e.coverage(kind)
	if !s.notBefore.IsZero() || !s.expiresAt.IsZero() {
		applies = choose(applies, e.perhaps(&s.notBefore, fromRequest), surelyFalse)
	}
	if !applies.can(canBeTrue) {
		return applies
	}
	return choose(applies, e.conditions(), surelyFalse)
}

// mayHoldForStranger reports whether a statement's conditions could hold for some principal
// of an account that they do not spell out.
func (s *statement) mayHoldForStranger(owner string, seesProfile bool) bool {
	return s.mayHoldFor(unknownAccount, owner, seesProfile)
}

// mayHoldFor reports whether a statement's conditions could hold for some principal of an account.
func (s *statement) mayHoldFor(account, owner string, seesProfile bool) bool {
	in := &Input{Principal: Principal{Account: account}, Resource: Resource{Account: owner}}
	unknown := fromRequest | fromResourceName | fromRegistration | fromChosenID
	if seesProfile {
		unknown |= fromProfile | fromSignIn
	}
	e := &estimator{frame: frame{in: in}, statement: s, unknown: unknown}
	return e.conditions().can(canBeTrue)
}

// MayAllowBeyond reports whether the policy could allow in, and none of its peers. It takes
// request.*, env.*, session.* and the time as unknown, but as the same for all of them, and "perhaps" as yes.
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
	blank := *in
	blank.Principal = Principal{
		ID: "any principal", Account: in.Principal.Account, Type: "runtime", Role: in.Principal.Role,
		Groups: []string{}, Attributes: map[string]any{}, Authenticated: in.Principal.Authenticated,
	}
	return p.alsoAllows(s, allows, in, &blank)
}

func (p *Policy) alsoAllows(s *statement, allows estimate, in, peer *Input) bool {
	// A stranger's sign-in is worth less than that of a principal whom the statement names.
	if s.admit(peer, p.kind) != s.admit(in, p.kind) {
		return false
	}
	allowsPeer := s.estimateFor(peer, p.kind)
	if allowsPeer != surelyTrue && allowsPeer != allows {
		return false
	}
	for _, other := range p.statements {
		if !other.deny {
			continue
		}
		deniesPeer := other.estimateFor(peer, p.kind)
		if deniesPeer != surelyFalse && deniesPeer != other.estimateFor(in, p.kind) {
			return false
		}
	}
	return true
}
