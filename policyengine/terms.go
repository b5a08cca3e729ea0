package policyengine

import (
	"slices"
	"strings"
	"time"
)

// Terms are what one statement asks, beyond the action and the resource.
type Terms struct {
	Statement string `json:"statement"`
	Effect    string `json:"effect"`
	// Actions are patterns, in which a variable shows as a wildcard.
	Actions []string `json:"actions"`
	// Accounts, if set, are those whose principals it applies to.
	Accounts []string `json:"accounts,omitzero"`
	// Conditions must all be true.
	Conditions []string  `json:"conditions,omitzero"`
	NotBefore  time.Time `json:"not_before,omitzero"`
	ExpiresAt  time.Time `json:"expires_at,omitzero"`
}

// Terms returns those of each statement that could apply to any of r, now or later.
func (p *Policy) Terms(r Reach, now time.Time) []Terms {
	if p == nil {
		return nil
	}
	isTrivial := func(condition string) bool { return condition == "true" }
	var all []Terms
	for _, s := range p.statements {
		actions := s.actionsIn(r, now)
		if actions == nil {
			continue
		}
		all = append(all, Terms{
			Statement:  s.name,
			Effect:     s.effect(),
			Actions:    actions,
			Accounts:   slices.Clone(s.accounts),
			Conditions: slices.DeleteFunc(slices.Clone(s.conditionTexts), isTrivial),
			NotBefore:  s.notBefore,
			ExpiresAt:  s.expiresAt,
		})
	}
	return all
}

func (t Terms) String() string {
	text := t.Effect + " " + strings.Join(t.Actions, ", ")
	if t.Accounts != nil {
		text += " for the accounts " + strings.Join(t.Accounts, ", ")
	}
	if len(t.Conditions) > 0 {
		words := strings.Fields(strings.Join(t.Conditions, ", and "))
		text += " when " + strings.Join(words, " ")
	}
	if !t.NotBefore.IsZero() {
		text += ", from " + t.NotBefore.Format(time.RFC3339)
	}
	if !t.ExpiresAt.IsZero() {
		text += ", until " + t.ExpiresAt.Format(time.RFC3339)
	}
	return text
}
