package iam

import (
	"fmt"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// This file keeps a routine apply from undoing what was done in an incident, or from doing so in silence.
// Releases have their own rules, in releases.go.

// disabledPrefix begins the keys of the principals and bindings that were disabled when they were deleted.
const disabledPrefix = "disabled/"

func disabledKey(k *Kind, o object) string {
	return disabledPrefix + accountOf(o) + "/" + reference{k, o.meta().ID}.String()
}

// switchOf points to the field "enabled" of an object that a manifest can declare, or is nil.
func switchOf(o object) **bool {
	switch o := o.(type) {
	case *principal:
		return &o.Enabled
	case *binding:
		return &o.Enabled
	default:
		return nil
	}
}

// rememberDisabled notes that an object was deleted while it was disabled, until its id is used again.
func (t *transaction) rememberDisabled(c objectChange) error {
	enabled := switchOf(c.object())
	if enabled == nil || c.before != nil && c.after != nil {
		return nil
	}
	key := disabledKey(c.kind, c.object())
	if c.after == nil {
		if !**enabled {
			t.write(store.Op{Key: key})
		}
		return nil
	}
	remembered, err := t.wasDisabled(c.kind, c.object())
	if remembered {
		t.write(store.Op{Key: key, Delete: true})
	}
	return err
}

// wasDisabled reports whether an object that does not exist was disabled when it was deleted.
func (t *transaction) wasDisabled(k *Kind, o object) (bool, error) {
	// Most accounts have no such key. Asking once spares a large manifest a read for each object.
	account := accountOf(o)
	hasAny, asked := t.hasDisabled[account]
	if !asked {
		prefix := disabledPrefix + account + "/"
		some, err := t.store.Scan(t.ctx, prefix, "", 1)
		if err != nil {
			return false, err
		}
		hasAny = len(some) > 0
		t.hasDisabled[account] = hasAny
	}
	key := disabledKey(k, o)
	if _, written := t.pending[key]; !written && !hasAny {
		return false, nil
	}
	item, err := t.get(key)
	return item.Revision != 0, err
}

// keepSwitchedOff changes a declared object so that it switches nothing on that it does not mention.
// old is nil for a new one. The warnings say what was kept, and what the manifest does switch on.
func (t *transaction) keepSwitchedOff(k *Kind, o object, old *stored) (warnings []string, err error) {
	const remedy = `to lift that, say "enabled": true`
	enabled := switchOf(o)
	if enabled == nil {
		return nil, nil
	}
	var wasOff bool
	if old != nil {
		wasOff = !**switchOf(old.object)
	} else if wasOff, err = t.wasDisabled(k, o); err != nil {
		return nil, err
	}
	saysOn := *enabled != nil && **enabled
	if wasOff && saysOn {
		warnings = append(warnings, fmt.Sprintf(`the %s was disabled, and "enabled": true brings it back`, k.Name))
	} else if wasOff && *enabled == nil && old == nil {
		*enabled = new(false)
		warnings = append(warnings, fmt.Sprintf("the %s was disabled when it was deleted, and stays so; %s", k.Name, remedy))
	}

	before, replacesBinding := old.get().(*binding)
	if !replacesBinding || before.ExpiresAt.IsZero() {
		return warnings, nil
	}
	after := o.(*binding)
	expiry := before.ExpiresAt.Format(time.RFC3339)
	if after.ExpiresAt.IsZero() && !saysOn {
		after.ExpiresAt = before.ExpiresAt
		warnings = append(warnings, fmt.Sprintf("the binding keeps its expiry, %s; %s", expiry, remedy))
	} else if endsSooner(after.ExpiresAt, before.ExpiresAt) {
		warnings = append(warnings, fmt.Sprintf("the binding was to expire at %s, and this extends it", expiry))
	}
	return warnings, nil
}

// restrictions are the fields that only ever take access away, and that an incident may have added by hand.
var restrictions = []string{"guardrails", "policy", "when", "require_proof", "strict_pins"}

// liftedRestrictions warns of those that an update removes.
func liftedRestrictions(c Change) (warnings []string) {
	isSet := func(value any) bool { return value != nil && value != any(false) }
	for _, field := range restrictions {
		if isSet(c.Before[field]) && !isSet(c.After[field]) {
			warnings = append(warnings, fmt.Sprintf("the stored %s has %q, and this removes that", c.Kind, field))
		}
	}
	return warnings
}

// Exported is [Declared] for a file that is to be applied later. It leaves out "enabled": true and
// "revoked": false, with which the file would switch on whatever has been switched off since.
func Exported(stored []byte) map[string]any {
	object := Declared(stored)
	if object["enabled"] == any(true) {
		delete(object, "enabled")
	}
	releases, _ := object["releases"].([]any)
	for _, one := range releases {
		release, _ := one.(map[string]any)
		if release["revoked"] == any(false) {
			delete(release, "revoked")
		}
	}
	return object
}
