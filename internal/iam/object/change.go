package object

import (
	"cmp"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// A Change is the creation, update or deletion of one object.
type Change struct {
	Kind *Kind
	// Before is nil for a new object.
	Before *Stored
	// After is nil for a deleted object.
	After *Stored
}

// Object returns the object after the change, or the deleted one.
func (c Change) Object() Object { return cmp.Or(c.After, c.Before).Object }

// Account returns the object's account, which is "system" for the system's.
func (c Change) Account() string { return AccountOf(c.Object()) }

// Revokes reports whether the change is one of the ways to end access. It may do more besides.
func (c Change) Revokes() bool {
	if c.Kind == Revocations {
		return c.After != nil
	}
	if c.Before == nil || c.After == nil {
		return c.After == nil
	}
	switch after := c.After.Object.(type) {
	case *Principal:
		before := c.Before.Object.(*Principal)
		left := func(group string) bool { return !slices.Contains(after.Groups, group) }
		return disables(before.Enabled, after.Enabled) || slices.ContainsFunc(before.Groups, left)
	case *Binding:
		before := c.Before.Object.(*Binding)
		return disables(before.Enabled, after.Enabled) || EndsSooner(before.ExpiresAt, after.ExpiresAt)
	case *APIKey:
		before := c.Before.Object.(*APIKey)
		sameID := func(a, b KeyVersion) bool { return a.ID == b.ID }
		rotated := !slices.EqualFunc(c.Before.Hidden.Versions, c.After.Hidden.Versions, sameID)
		return rotated || disables(before.Enabled, after.Enabled) || EndsSooner(before.ExpiresAt, after.ExpiresAt)
	case *Resource:
		return c.Before.Hidden.Secret != nil && c.After.Hidden.Secret == nil
	case *ReferenceSet:
		return retiresAny(c.Before.Object.(*ReferenceSet).Releases, after.Releases)
	default:
		return false
	}
}

func disables(before, after *bool) bool { return *before && !*after }

// EndsSooner reports whether the expiry after is earlier than the expiry before. Zero is never.
func EndsSooner(before, after time.Time) bool {
	return !after.IsZero() && (before.IsZero() || after.Before(before))
}

// retiresAny reports whether a release that was not revoked is now revoked, gone, or due to expire sooner.
func retiresAny(before, after []policyengine.Release) bool {
	if len(after) < len(before) {
		return true
	}
	for i, was := range before {
		is := after[i]
		retired := is.Revoked || is.Name != was.Name || EndsSooner(was.ExpiresAt, is.ExpiresAt)
		if !was.Revoked && retired {
			return true
		}
	}
	return false
}
