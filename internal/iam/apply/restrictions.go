package apply

import (
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/rules"
)

// This file keeps a routine apply from undoing what was done in an incident, or from doing so in silence.
// Package rules does the same for retired releases, however they are saved.

const howToLift = `to lift that, say "enabled": true`

// keepRestrictions changes a declared object so that it enables nothing that it does not mention.
// old is nil for a new one. Warnings say what was kept, and what the manifest does enable.
func (p *planner) keepRestrictions(d declaration, old *object.Stored) error {
	enabled := rules.EnabledField(d.Object)
	if enabled == nil {
		return nil
	}
	wasDisabled, err := p.wasDisabled(d, old)
	if err != nil {
		return err
	}
	saysEnabled := *enabled != nil && **enabled
	if wasDisabled && saysEnabled {
		p.warnf(d, `the %s was disabled, and "enabled": true brings it back`, d.Kind.Name)
	}
	// An update that leaves the field out keeps its value anyway.
	if wasDisabled && *enabled == nil && old == nil {
		*enabled = new(false)
		p.warnf(d, "the %s was disabled when it was deleted, and stays so; %s", d.Kind.Name, howToLift)
	}
	if before, replacesBinding := old.ObjectOrNil().(*object.Binding); replacesBinding {
		p.keepExpiry(d, before, saysEnabled)
	}
	return nil
}

func (p *planner) wasDisabled(d declaration, old *object.Stored) (bool, error) {
	if old == nil {
		return p.t.WasDisabled(d.Kind, d.Object)
	}
	return !**rules.EnabledField(old.Object), nil
}

// keepExpiry is for a declared binding that replaces another.
func (p *planner) keepExpiry(d declaration, before *object.Binding, saysEnabled bool) {
	if before.ExpiresAt.IsZero() {
		return
	}
	after := d.Object.(*object.Binding)
	expiry := before.ExpiresAt.Format(time.RFC3339)
	if after.ExpiresAt.IsZero() && !saysEnabled {
		after.ExpiresAt = before.ExpiresAt
		p.warnf(d, "the binding keeps its expiry, %s; %s", expiry, howToLift)
	} else if object.EndsSooner(after.ExpiresAt, before.ExpiresAt) {
		p.warnf(d, "the binding was to expire at %s, and this extends it", expiry)
	}
}

// restrictions are the fields that only ever take access away, and that an incident may have added by hand.
var restrictions = []string{"guardrails", "policy", "when", "require_proof", "strict_pins"}

func (p *planner) warnOfLiftedRestrictions(d declaration, update Change) {
	isSet := func(value any) bool { return value != nil && value != any(false) }
	for _, field := range restrictions {
		if isSet(update.Before[field]) && !isSet(update.After[field]) {
			p.warnf(d, "the stored %s has %q, and this removes that", update.Kind, field)
		}
	}
}
