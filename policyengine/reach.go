package policyengine

import (
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
)

// A Reach is some actions on some resources. As in an access policy, it has Vouchsafe's
// own actions only if Action spells out their prefix, and then no others.
type Reach struct{ Action, Resource arn.Pattern }

var anything = arn.Wildcard("*")

// OwnAction reports whether an action is one of Vouchsafe's own.
func OwnAction(action string) bool {
	return strings.HasPrefix(action, "iam:") || strings.HasPrefix(action, "sts:")
}

// Own reports whether the actions are Vouchsafe's own.
func (r Reach) Own() bool { return OwnAction(r.Action.Prefix()) }

func patternsOf(patterns []*pattern) (all []arn.Pattern) {
	if patterns == nil {
		return []arn.Pattern{anything}
	}
	for _, p := range patterns {
		all = append(all, p.Pattern)
	}
	return all
}

// Reach returns all that an access policy could ever allow, whatever its conditions; with denials, also all that it could deny.
// Of a statement with very many patterns it ignores the resources.
func (p *Policy) Reach(denials bool) (all []Reach) {
	if p == nil {
		return nil
	}
	for _, s := range p.statements {
		if s.disabled || s.deny && !denials {
			continue
		}
		actions, resources := patternsOf(s.actions), patternsOf(s.resources)
		if len(actions)*len(resources) > 256 {
			resources = patternsOf(nil)
		}
		for _, action := range actions {
			for _, resource := range resources {
				all = append(all, Reach{action, resource})
			}
		}
	}
	return all
}

// AlwaysAllows reports whether one Allow of an access policy covers all of r, with no condition. It ignores the Denies.
func (p *Policy) AlwaysAllows(r Reach) bool {
	return p != nil && slices.ContainsFunc(p.statements, func(s *statement) bool {
		return !s.deny && !s.disabled && s.always() &&
			slices.ContainsFunc(patternsOf(s.actions), func(a arn.Pattern) bool { return OwnAction(a.Prefix()) == r.Own() && a.Covers(r.Action) }) &&
			slices.ContainsFunc(patternsOf(s.resources), func(held arn.Pattern) bool { return held.Covers(r.Resource) })
	})
}

func (s *statement) always() bool {
	return s.accounts == nil && s.notBefore.IsZero() && s.expiresAt.IsZero() && !slices.ContainsFunc(s.conditions, func(n *node) bool { return !n.constant || n.value != true })
}

// MayAllow reports whether an access policy could allow any of r, whatever its conditions.
func (p *Policy) MayAllow(r Reach) bool {
	return p.overlaps(r, false, func(action arn.Pattern) bool { return OwnAction(action.Prefix()) == r.Own() })
}

// MayDeny reports whether a Deny of the policy could apply to any of r.
func (p *Policy) MayDeny(r Reach) bool {
	return p.overlaps(r, true, func(action arn.Pattern) bool { return r.Own() || !OwnAction(action.Prefix()) })
}

func (p *Policy) overlaps(r Reach, deny bool, counts func(action arn.Pattern) bool) bool {
	return p != nil && slices.ContainsFunc(p.statements, func(s *statement) bool {
		return s.deny == deny && !s.disabled &&
			slices.ContainsFunc(patternsOf(s.actions), func(a arn.Pattern) bool { return counts(a) && a.MayOverlap(r.Action) }) &&
			slices.ContainsFunc(patternsOf(s.resources), r.Resource.MayOverlap)
	})
}

// MayAllowUnpinned reports whether some Allow does not say which workload it must be.
func (p *Policy) MayAllowUnpinned() bool {
	return p != nil && slices.ContainsFunc(p.statements, func(s *statement) bool { return !s.deny && !s.disabled && !s.pins })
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

// Terms are what one statement asks, beyond the action and the resource.
type Terms struct {
	Statement string `json:"statement"`
	Effect    string `json:"effect"`
	// Actions are patterns, in which a variable shows as a wildcard.
	Actions []string `json:"actions"`
	// Accounts, if set, are those whose principals it applies to.
	Accounts []string `json:"accounts,omitzero"`
	// Conditions must all hold.
	Conditions []string  `json:"conditions,omitzero"`
	NotBefore  time.Time `json:"not_before,omitzero"`
	ExpiresAt  time.Time `json:"expires_at,omitzero"`
}

// Terms returns those of each statement that could apply to any of r, now or later.
func (p *Policy) Terms(r Reach, now time.Time) (all []Terms) {
	if p == nil {
		return nil
	}
	for _, s := range p.statements {
		terms := Terms{
			Statement: s.name, Effect: s.effect(), Actions: s.actionsIn(r, now), Accounts: slices.Clone(s.accounts),
			NotBefore: s.notBefore, ExpiresAt: s.expiresAt,
		}
		if terms.Actions == nil {
			continue
		}
		terms.Conditions = slices.DeleteFunc(slices.Clone(s.source), func(text string) bool { return text == "true" })
		all = append(all, terms)
	}
	return all
}

// actionsIn returns the patterns of actions by which a statement could apply to any of r, now or later.
func (s *statement) actionsIn(r Reach, now time.Time) (actions []string) {
	expired := !s.expiresAt.IsZero() && !now.Before(s.expiresAt)
	if s.disabled || expired || !slices.ContainsFunc(patternsOf(s.resources), r.Resource.MayOverlap) {
		return nil
	}
	for _, action := range patternsOf(s.actions) {
		if action.MayOverlap(r.Action) && (r.Own() || !OwnAction(action.Prefix())) {
			actions = append(actions, action.String())
		}
	}
	return actions
}

func (t Terms) String() string {
	text := t.Effect + " " + strings.Join(t.Actions, ", ")
	if t.Accounts != nil {
		text += " for the accounts " + strings.Join(t.Accounts, ", ")
	}
	if len(t.Conditions) > 0 {
		text += " when " + strings.Join(strings.Fields(strings.Join(t.Conditions, ", and ")), " ")
	}
	if !t.NotBefore.IsZero() {
		text += ", from " + t.NotBefore.Format(time.RFC3339)
	}
	if !t.ExpiresAt.IsZero() {
		text += ", until " + t.ExpiresAt.Format(time.RFC3339)
	}
	return text
}
