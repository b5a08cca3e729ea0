package policyengine

import (
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
)

// This file says what a policy could allow or deny, from its patterns alone.

// A Reach is some actions on some resources. As in an access policy, it has Vouchsafe's
// own actions only if Action spells out their prefix, and then no others.
type Reach struct{ Action, Resource arn.Pattern }

// Own reports whether the actions are Vouchsafe's own.
func (r Reach) Own() bool { return isOwnPattern(r.Action) }

// isOwnPattern reports whether a pattern spells out the prefix of Vouchsafe's own actions.
func isOwnPattern(action arn.Pattern) bool { return OwnAction(action.Prefix()) }

// mayInclude reports whether a pattern could match one of r's actions.
func (r Reach) mayInclude(action arn.Pattern) bool {
	if isOwnPattern(action) && !r.Own() {
		return false
	}
	return action.MayOverlap(r.Action)
}

var matchAll = arn.Wildcard("*")

// patternsOf returns a statement's actions or resources, and "*" if the list was left out.
func patternsOf(patterns []*pattern) []arn.Pattern {
	if patterns == nil {
		return []arn.Pattern{matchAll}
	}
	var all []arn.Pattern
	for _, p := range patterns {
		all = append(all, p.Pattern)
	}
	return all
}

func (s *statement) anyAction(test func(arn.Pattern) bool) bool {
	return slices.ContainsFunc(patternsOf(s.actions), test)
}

func (s *statement) anyResource(test func(arn.Pattern) bool) bool {
	return slices.ContainsFunc(patternsOf(s.resources), test)
}

// Reach returns all that an access policy could ever allow, whatever its conditions; with denials, also all that it
// could deny. Of a statement with very many patterns it ignores the resources.
func (p *Policy) Reach(denials bool) []Reach {
	const maxPairs = 256
	if p == nil {
		return nil
	}
	var all []Reach
	for _, s := range p.statements {
		wanted := denials || !s.deny
		if s.disabled || !wanted {
			continue
		}
		actions := patternsOf(s.actions)
		resources := patternsOf(s.resources)
		if len(actions)*len(resources) > maxPairs {
			resources = []arn.Pattern{matchAll}
		}
		for _, action := range actions {
			for _, resource := range resources {
				all = append(all, Reach{Action: action, Resource: resource})
			}
		}
	}
	return all
}

// AlwaysAllows reports whether one Allow of an access policy covers all of r, with no condition. It ignores the Denies.
func (p *Policy) AlwaysAllows(r Reach) bool {
	coversAction := func(action arn.Pattern) bool { return isOwnPattern(action) == r.Own() && action.Covers(r.Action) }
	coversResource := func(resource arn.Pattern) bool { return resource.Covers(r.Resource) }
	return p.anyEnabled(func(s *statement) bool {
		if s.deny || !s.isUnconditional() {
			return false
		}
		return s.anyAction(coversAction) && s.anyResource(coversResource)
	})
}

// isUnconditional reports whether the statement asks nothing beyond the action and the resource.
func (s *statement) isUnconditional() bool {
	if s.accounts != nil || s.hasTimeLimit() {
		return false
	}
	for _, condition := range s.conditions {
		if !condition.constant || condition.value != true {
			return false
		}
	}
	return true
}

// MayAllow reports whether an access policy could allow any of r, whatever its conditions.
func (p *Policy) MayAllow(r Reach) bool {
	overlaps := func(action arn.Pattern) bool { return isOwnPattern(action) == r.Own() && action.MayOverlap(r.Action) }
	return p.anyEnabled(func(s *statement) bool {
		return !s.deny && s.anyAction(overlaps) && s.anyResource(r.Resource.MayOverlap)
	})
}

// MayDeny reports whether a Deny of the policy could apply to any of r.
func (p *Policy) MayDeny(r Reach) bool {
	return p.anyEnabled(func(s *statement) bool {
		return s.deny && s.anyAction(r.mayInclude) && s.anyResource(r.Resource.MayOverlap)
	})
}

// MayAllowUnpinned reports whether some Allow does not say which workload it must be.
func (p *Policy) MayAllowUnpinned() bool {
	return p.anyEnabled(func(s *statement) bool { return !s.deny && !s.pins })
}

// Begun returns the policy as if its statements that are not yet in force were.
func (p *Policy) Begun() *Policy {
	if p == nil {
		return nil
	}
	all := &Policy{kind: p.kind, sets: p.sets}
	for _, s := range p.statements {
		begun := *s
		begun.notBefore = time.Time{}
		all.statements = append(all.statements, &begun)
	}
	return all
}

// actionsIn returns the patterns of actions by which a statement could apply to any of r, now or later.
func (s *statement) actionsIn(r Reach, now time.Time) []string {
	if s.disabled || hasExpired(s.expiresAt, now) || !s.anyResource(r.Resource.MayOverlap) {
		return nil
	}
	var actions []string
	for _, action := range patternsOf(s.actions) {
		if r.mayInclude(action) {
			actions = append(actions, action.String())
		}
	}
	return actions
}
