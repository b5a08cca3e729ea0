package iam

import (
	"cmp"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// An objectChange is one that a transaction makes. before is nil for a new object, and after for a deleted one.
type objectChange struct {
	kind   *Kind
	before *stored
	after  *stored
}

// noteChange is called for each object that is stored or deleted.
func (t *transaction) noteChange(by author, c objectChange) error {
	// A change that the server makes by itself may come with those of an author.
	if t.by.Authority == nil {
		t.by = by
	}
	t.changes = append(t.changes, c)
	if c.kind == ReferenceSets {
		return t.rememberRetired(c)
	}
	return t.rememberDisabled(c)
}

func (c objectChange) object() object { return cmp.Or(c.after, c.before).object }

func (c objectChange) account() string { return accountOf(c.object()) }

// revokes reports whether the change is one of the ways to end access. It may do more besides.
func (c objectChange) revokes() bool {
	if c.kind == Revocations {
		return c.after != nil
	}
	if c.before == nil || c.after == nil {
		return c.after == nil
	}
	switch after := c.after.object.(type) {
	case *principal:
		before := c.before.object.(*principal)
		left := func(group string) bool { return !slices.Contains(after.Groups, group) }
		return switchesOff(before.Enabled, after.Enabled) || slices.ContainsFunc(before.Groups, left)
	case *binding:
		before := c.before.object.(*binding)
		return switchesOff(before.Enabled, after.Enabled) || endsSooner(before.ExpiresAt, after.ExpiresAt)
	case *apiKey:
		before := c.before.object.(*apiKey)
		sameID := func(a, b keyVersion) bool { return a.ID == b.ID }
		rotated := !slices.EqualFunc(c.before.Hidden.Versions, c.after.Hidden.Versions, sameID)
		return rotated || switchesOff(before.Enabled, after.Enabled) || endsSooner(before.ExpiresAt, after.ExpiresAt)
	case *resource:
		return c.before.Hidden.Secret != nil && c.after.Hidden.Secret == nil
	case *referenceSet:
		return retiresAny(c.before.object.(*referenceSet).Releases, after.Releases)
	default:
		return false
	}
}

func switchesOff(before, after *bool) bool { return *before && !*after }

// endsSooner compares two times of expiry, of which zero is never.
func endsSooner(before, after time.Time) bool {
	return !after.IsZero() && (before.IsZero() || after.Before(before))
}

// retiresAny reports whether a release that was not revoked is now revoked, gone, or due to expire sooner.
func retiresAny(before, after []policyengine.Release) bool {
	if len(after) < len(before) {
		return true
	}
	for i, was := range before {
		is := after[i]
		if !was.Revoked && (is.Revoked || is.Name != was.Name || endsSooner(was.ExpiresAt, is.ExpiresAt)) {
			return true
		}
	}
	return false
}

// mostSmall is the number of objects above which a transaction counts as large.
const mostSmall = 100

func (t *transaction) isLarge() bool { return max(t.declared, len(t.changes)) > mostSmall }

// isUrgent reports whether the transaction goes ahead of those that do not revoke.
func (t *transaction) isUrgent() bool {
	return !t.isLarge() && slices.ContainsFunc(t.changes, objectChange.revokes)
}
