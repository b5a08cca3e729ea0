package rules

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// A release is retired in an emergency, and the files that declare it seldom learn of that.
// So it stays retired, whichever way its set is saved, until a request says "revoked": false for it.

// A retirement says that a release is revoked, or expires.
type retirement struct {
	Name string `json:"name,omitzero"`
	// Claims is a digest of the release's, so that renaming it changes nothing.
	Claims    string    `json:"claims"`
	Revoked   bool      `json:"revoked,omitzero"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	// PlannedExpiry is the later time that ExpiresAt has replaced, which the files may still have.
	PlannedExpiry time.Time `json:"planned_expiry,omitzero"`
}

func retirementOf(r policyengine.Release) retirement {
	return retirement{Name: r.Name, Claims: claimsDigest(r.Claims), Revoked: r.Revoked, ExpiresAt: r.ExpiresAt}
}

func (r retirement) isSet() bool { return r.Revoked || !r.ExpiresAt.IsZero() }

// A releaseKey tells the releases of a set apart, of which several may have no name.
type releaseKey struct{ name, claims string }

func (r retirement) releaseKey() releaseKey { return releaseKey{r.Name, r.Claims} }

// claimsDigest takes claims as a compiled set spells them. The order of a claim's values does not count.
func claimsDigest(claims map[string]policyengine.Values) string {
	hash := sha256.New()
	for _, path := range slices.Sorted(maps.Keys(claims)) {
		var values []string
		for _, value := range claims[path] {
			values = append(values, fmt.Sprint(value))
		}
		slices.Sort(values)
		_, _ = fmt.Fprintf(hash, "%q%q", path, values) // a hash takes every write
	}
	return fmt.Sprintf("%.16x", hash.Sum(nil))
}

// What a set's own releases do not show is stored beside it, and outlives it: the retirements of
// releases that it has dropped, and the planned expiries. These bound the size of that list.
const (
	retirementsPrefix   = "retirements/"
	maxRetirements      = 1000
	maxRetiredNameBytes = 256
)

// retirementKeys returns where that list is kept. A set that is made again may have the same id or the same name.
func retirementKeys(s *object.ReferenceSet) (keys []string) {
	for _, name := range s.Names() {
		keys = append(keys, retirementsPrefix+object.AccountOf(s)+"/"+url.PathEscape(name))
	}
	return keys
}

// loadRetirements returns the list that is stored beside a set, oldest first.
func (t *Transaction) loadRetirements(s *object.ReferenceSet) (all []retirement, err error) {
	seen := map[releaseKey]bool{}
	for _, key := range retirementKeys(s) {
		item, err := t.Get(key)
		if err != nil {
			return nil, err
		}
		if item.Revision == 0 {
			continue
		}
		var some []retirement
		if err := strictjson.UnmarshalOwn(item.Value, &some); err != nil {
			return nil, fmt.Errorf("the stored %s cannot be read: %w", key, err)
		}
		for _, r := range some {
			if !seen[r.releaseKey()] {
				seen[r.releaseKey()] = true
				all = append(all, r)
			}
		}
	}
	return all, nil
}

// A releaseHistory finds what was known of a release before its set is saved.
type releaseHistory struct {
	// current has every release that the set has now, retired or not.
	current  map[releaseKey]retirement
	byName   map[string][]retirement
	byClaims map[string][]retirement
}

func newReleaseHistory(current []policyengine.Release, remembered []retirement) *releaseHistory {
	h := &releaseHistory{
		current:  map[releaseKey]retirement{},
		byName:   map[string][]retirement{},
		byClaims: map[string][]retirement{},
	}
	namesInUse := map[string]bool{}
	for _, release := range current {
		r := retirementOf(release)
		namesInUse[r.Name] = true
		// Of two without a name and with the same claims, the retired one counts.
		if !h.current[r.releaseKey()].isSet() {
			h.current[r.releaseKey()] = r
		}
	}
	for _, r := range remembered {
		if now, isCurrent := h.current[r.releaseKey()]; isCurrent {
			now.PlannedExpiry = r.PlannedExpiry
			h.current[r.releaseKey()] = now
			continue
		}
		h.byClaims[r.Claims] = append(h.byClaims[r.Claims], r)
		if !namesInUse[r.Name] {
			h.byName[r.Name] = append(h.byName[r.Name], r)
		}
	}
	for _, r := range h.current {
		if r.isSet() {
			h.byClaims[r.Claims] = append(h.byClaims[r.Claims], r)
			h.byName[r.Name] = append(h.byName[r.Name], r)
		}
	}
	delete(h.byName, "")
	return h
}

// find returns the retirements that apply to a release: its own, or else all with its name or its claims.
func (h *releaseHistory) find(release policyengine.Release) []retirement {
	key := retirementOf(release).releaseKey()
	if own, isCurrent := h.current[key]; isCurrent {
		return []retirement{own}
	}
	return slices.Concat(h.byName[key.name], h.byClaims[key.claims])
}

// applyTo returns the release with the retirement in force. An expiry that is given, and is new, is deliberate.
func (r retirement) applyTo(release, given policyengine.Release) policyengine.Release {
	release.Revoked = release.Revoked || r.Revoked
	outdated := given.ExpiresAt.IsZero() || given.ExpiresAt.Equal(r.PlannedExpiry)
	if !outdated || !object.EndsSooner(release.ExpiresAt, r.ExpiresAt) {
		return release
	}
	if r.ExpiresAt.After(release.NotBefore) {
		release.ExpiresAt = r.ExpiresAt
	} else {
		release.Revoked = true // it would expire before it begins
	}
	return release
}

// keepRetired carries retirements over to the set that is being saved.
func (s setRules) keepRetired(c *Checker) error {
	var current []policyengine.Release
	if before, replaces := c.old.ObjectOrNil().(*object.ReferenceSet); replaces {
		current = before.Releases
	}
	remembered, err := c.t.loadRetirements(s.ReferenceSet)
	if err != nil {
		return err
	}
	isRetired := func(r policyengine.Release) bool { return r.Revoked || !r.ExpiresAt.IsZero() }
	if len(remembered) == 0 && !slices.ContainsFunc(current, isRetired) {
		return nil
	}
	compiled, err := s.Compile()
	if err != nil {
		return err
	}
	history := newReleaseHistory(current, remembered)
	for i, given := range compiled.Releases() {
		kept := given
		for _, r := range history.find(given) {
			kept = r.applyTo(kept, given)
		}
		if !s.Reinstates(i) {
			s.Releases[i] = kept
		}
		warning := describeKept(given, kept, s.Reinstates(i), c.t.Now)
		if warning != "" {
			c.warnf("releases[%d]: %s", i, warning)
		}
	}
	return nil
}

// describeKept tells the author where a release is not as it was given, or comes back.
func describeKept(given, kept policyengine.Release, reinstated bool, now time.Time) string {
	const remedy = `to lift that, say "revoked": false`
	stillRevoked := kept.Revoked && !given.Revoked
	stillExpires := !kept.ExpiresAt.Equal(given.ExpiresAt)
	stillExpired := stillExpires && !kept.ExpiresAt.After(now)
	switch {
	case reinstated && (stillRevoked || stillExpired):
		return fmt.Sprintf(`release %.100q was retired, and "revoked": false brings it back`, given.Name)
	case reinstated || given.Revoked:
		return ""
	case stillRevoked:
		return fmt.Sprintf("release %.100q was retired, and stays so; %s", given.Name, remedy)
	case stillExpires:
		expiry := kept.ExpiresAt.Format(time.RFC3339)
		return fmt.Sprintf("release %.100q keeps its expiry, %s; %s", given.Name, expiry, remedy)
	default:
		return ""
	}
}

// rememberRetired brings the list that is stored beside a set up to date with a change of the set.
func (t *Transaction) rememberRetired(c object.Change) error {
	set := c.Object().(*object.ReferenceSet)
	before, _ := c.Before.ObjectOrNil().(*object.ReferenceSet)
	remembered, err := t.loadRetirements(cmp.Or(before, set))
	if err != nil {
		return err
	}
	var oldReleases, newReleases []policyengine.Release
	if before != nil {
		oldReleases = before.Releases
	}
	if c.After != nil {
		newReleases = set.Releases
	}
	remembered = updateRetirements(remembered, oldReleases, newReleases)
	value, err := strictjson.Marshal(remembered)
	if err != nil {
		return err
	}
	for _, key := range retirementKeys(set) {
		item, err := t.Get(key)
		if err != nil {
			return err
		}
		if len(remembered) == 0 && item.Revision != 0 {
			t.Write(store.Op{Key: key, Delete: true})
		} else if len(remembered) > 0 && !bytes.Equal(item.Value, value) {
			t.Write(store.Op{Key: key, Value: value})
		}
	}
	return nil
}

// updateRetirements returns what is to be remembered once a set's releases have changed from before to after.
func updateRetirements(remembered []retirement, before, after []policyengine.Release) (updated []retirement) {
	present := map[releaseKey]retirement{}
	for _, release := range after {
		r := retirementOf(release)
		present[r.releaseKey()] = r
	}
	known := map[releaseKey]bool{}
	planned := map[releaseKey]time.Time{}
	for _, r := range remembered {
		planned[r.releaseKey()] = r.PlannedExpiry
	}
	// fresh has the releases that this change drops while they are retired, and those with a planned expiry.
	var fresh []retirement
	for _, release := range before {
		r := retirementOf(release)
		known[r.releaseKey()] = true
		r.PlannedExpiry = planned[r.releaseKey()]
		now, stays := present[r.releaseKey()]
		if stays && object.EndsSooner(r.ExpiresAt, now.ExpiresAt) {
			now.PlannedExpiry = cmp.Or(r.PlannedExpiry, r.ExpiresAt)
		} else if stays && r.ExpiresAt.Equal(now.ExpiresAt) {
			now.PlannedExpiry = r.PlannedExpiry
		}
		if !stays && r.isSet() {
			fresh = append(fresh, r)
		} else if !now.PlannedExpiry.IsZero() {
			fresh = append(fresh, now)
		}
	}
	// An older entry stays until its release is back in the set, with no expiry left that was cut short.
	for _, r := range remembered {
		now, isBack := present[r.releaseKey()]
		stillCutShort := !r.PlannedExpiry.IsZero() && r.ExpiresAt.Equal(now.ExpiresAt)
		if !known[r.releaseKey()] && (!isBack || stillCutShort) {
			updated = append(updated, r)
		}
	}
	return trimRetirements(append(updated, fresh...))
}

// trimRetirements bounds a list. It forgets expiries before revoked releases, and the oldest first.
func trimRetirements(all []retirement) []retirement {
	var expiring, revoked []retirement
	for _, r := range all {
		if len(r.Name) > maxRetiredNameBytes {
			r.Name = ""
		}
		if r.Revoked {
			revoked = append(revoked, r)
		} else {
			expiring = append(expiring, r)
		}
	}
	all = slices.Concat(expiring, revoked)
	return all[max(0, len(all)-maxRetirements):]
}
