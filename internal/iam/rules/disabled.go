package rules

import (
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// This file remembers which principals and bindings were disabled when they were deleted,
// so that a routine apply cannot bring them back enabled.

// disabledPrefix begins the keys of the principals and bindings that were disabled when they were deleted.
const disabledPrefix = "disabled/"

func disabledKey(k *object.Kind, o object.Object) string {
	return disabledPrefix + object.AccountOf(o) + "/" + k.Ref(o.Metadata().ID).String()
}

// EnabledField points to the field "enabled" of an object that a manifest can declare, or is nil.
func EnabledField(o object.Object) **bool {
	switch o := o.(type) {
	case *object.Principal:
		return &o.Enabled
	case *object.Binding:
		return &o.Enabled
	default:
		return nil
	}
}

// rememberDisabled notes that an object was deleted while it was disabled, until its id is used again.
func (t *Transaction) rememberDisabled(c object.Change) error {
	enabled := EnabledField(c.Object())
	isUpdate := c.Before != nil && c.After != nil
	if enabled == nil || isUpdate {
		return nil
	}
	key := disabledKey(c.Kind, c.Object())
	if c.After == nil {
		if !**enabled {
			t.Write(store.Op{Key: key})
		}
		return nil
	}
	remembered, err := t.WasDisabled(c.Kind, c.Object())
	if remembered {
		t.Write(store.Op{Key: key, Delete: true})
	}
	return err
}

// WasDisabled reports whether an object that does not exist was disabled when it was deleted.
func (t *Transaction) WasDisabled(k *object.Kind, o object.Object) (bool, error) {
	// Most accounts have no such key. Asking once spares a large manifest a read for each object.
	// A change in an account depends on all of that account, which covers this read.
	account := object.AccountOf(o)
	hasAny, asked := t.hasDisabled[account]
	if !asked {
		prefix := disabledPrefix + account + "/"
		some, err := t.ScanUntracked(prefix, 1)
		if err != nil {
			return false, err
		}
		hasAny = len(some) > 0
		t.hasDisabled[account] = hasAny
	}
	key := disabledKey(k, o)
	if !t.Wrote(key) && !hasAny {
		return false, nil
	}
	item, err := t.Get(key)
	return item.Revision != 0, err
}
