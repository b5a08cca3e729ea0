package iam

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"time"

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

func (r retirement) key() releaseKey { return releaseKey{r.Name, r.Claims} }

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
	retirementsPrefix  = "retirements/"
	mostRetirements    = 1000
	longestRetiredName = 256
)

// retirementKeys returns where that list is kept. A set that is made again may have the same id or the same name.
func (s *referenceSet) retirementKeys() (keys []string) {
	for _, name := range slices.Compact([]string{s.ID, cmp.Or(s.Name, s.ID)}) {
		keys = append(keys, retirementsPrefix+accountOf(s)+"/"+url.PathEscape(name))
	}
	return keys
}

// loadRetirements returns the list that is stored beside a set, oldest first.
func (t *transaction) loadRetirements(s *referenceSet) (all []retirement, err error) {
	seen := map[releaseKey]bool{}
	for _, key := range s.retirementKeys() {
		item, err := t.get(key)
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
			if !seen[r.key()] {
				seen[r.key()] = true
				all = append(all, r)
			}
		}
	}
	return all, nil
}

// noteReinstated reads from a set's JSON which releases say "revoked": false, as opposed to nothing.
func (s *referenceSet) noteReinstated(body []byte) error {
	var given struct {
		Releases []struct {
			Revoked *bool `json:"revoked"`
		} `json:"releases"`
	}
	if err := strictjson.UnmarshalOwn(body, &given); err != nil {
		return invalid("%v", err)
	}
	s.reinstated = map[int]bool{}
	for i, r := range given.Releases {
		if r.Revoked != nil && !*r.Revoked {
			s.reinstated[i] = true
		}
	}
	return nil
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
		if !h.current[r.key()].isSet() { // of two nameless twins, the retired one counts
			h.current[r.key()] = r
		}
	}
	for _, r := range remembered {
		if now, isCurrent := h.current[r.key()]; isCurrent {
			now.PlannedExpiry = r.PlannedExpiry
			h.current[r.key()] = now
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
	key := retirementOf(release).key()
	if own, isCurrent := h.current[key]; isCurrent {
		return []retirement{own}
	}
	return slices.Concat(h.byName[key.name], h.byClaims[key.claims])
}

// applyTo returns the release with the retirement in force. An expiry that is given, and is new, is deliberate.
func (r retirement) applyTo(release, given policyengine.Release) policyengine.Release {
	release.Revoked = release.Revoked || r.Revoked
	outdated := given.ExpiresAt.IsZero() || given.ExpiresAt.Equal(r.PlannedExpiry)
	if !outdated || !endsSooner(release.ExpiresAt, r.ExpiresAt) {
		return release
	}
	if r.ExpiresAt.After(release.NotBefore) {
		release.ExpiresAt = r.ExpiresAt
	} else {
		release.Revoked = true // it would expire before it begins
	}
	return release
}

// keepRetired carries retirements over to the set that is being saved. old is nil for a new one.
func (s *referenceSet) keepRetired(c *checker, old object) error {
	var current []policyengine.Release
	if before, replaces := old.(*referenceSet); replaces {
		current = before.Releases
	}
	remembered, err := c.t.loadRetirements(s)
	if err != nil {
		return err
	}
	isRetired := func(r policyengine.Release) bool { return r.Revoked || !r.ExpiresAt.IsZero() }
	if len(remembered) == 0 && !slices.ContainsFunc(current, isRetired) {
		return nil
	}
	spelled, err := policyengine.CompileSet(s.ID, s.Releases)
	if err != nil {
		return c.report("", nil, err)
	}
	history := newReleaseHistory(current, remembered)
	for i, given := range spelled.Releases() {
		kept := given
		for _, r := range history.find(given) {
			kept = r.applyTo(kept, given)
		}
		if !s.reinstated[i] {
			s.Releases[i] = kept
		}
		if warning := describeKept(given, kept, s.reinstated[i], c.t.now); warning != "" {
			c.warnings = append(c.warnings, fmt.Sprintf("releases[%d]: %s", i, warning))
		}
	}
	return nil
}

// describeKept tells the author where a release is not as it was given, or comes back.
func describeKept(given, kept policyengine.Release, reinstated bool, now time.Time) string {
	const remedy = `to lift that, say "revoked": false`
	stillRevoked := kept.Revoked && !given.Revoked
	stillExpires := !kept.ExpiresAt.Equal(given.ExpiresAt)
	switch {
	case reinstated && (stillRevoked || stillExpires && !kept.ExpiresAt.After(now)):
		return fmt.Sprintf(`release %.100q was retired, and "revoked": false brings it back`, given.Name)
	case reinstated || given.Revoked:
		return ""
	case stillRevoked:
		return fmt.Sprintf("release %.100q was retired, and stays so; %s", given.Name, remedy)
	case stillExpires:
		return fmt.Sprintf("release %.100q keeps its expiry, %s; %s", given.Name, kept.ExpiresAt.Format(time.RFC3339), remedy)
	default:
		return ""
	}
}

// rememberRetired brings the list that is stored beside a set up to date with a change of the set.
func (t *transaction) rememberRetired(c objectChange) error {
	set := c.object().(*referenceSet)
	before, _ := c.before.get().(*referenceSet)
	remembered, err := t.loadRetirements(cmp.Or(before, set))
	if err != nil {
		return err
	}
	var was, is []policyengine.Release
	if before != nil {
		was = before.Releases
	}
	if c.after != nil {
		is = set.Releases
	}
	remembered = updateRetirements(remembered, was, is)
	value, err := strictjson.Marshal(remembered)
	if err != nil {
		return err
	}
	for _, key := range set.retirementKeys() {
		item, err := t.get(key)
		if err != nil {
			return err
		}
		if len(remembered) == 0 && item.Revision != 0 {
			t.write(store.Op{Key: key, Delete: true})
		} else if len(remembered) > 0 && !bytes.Equal(item.Value, value) {
			t.write(store.Op{Key: key, Value: value})
		}
	}
	return nil
}

// updateRetirements returns what is to be remembered once a set's releases have changed from before to after.
func updateRetirements(remembered []retirement, before, after []policyengine.Release) (updated []retirement) {
	present := map[releaseKey]retirement{}
	for _, release := range after {
		r := retirementOf(release)
		present[r.key()] = r
	}
	known := map[releaseKey]bool{}
	planned := map[releaseKey]time.Time{}
	for _, r := range remembered {
		planned[r.key()] = r.PlannedExpiry
	}
	var fresh []retirement
	for _, release := range before {
		r := retirementOf(release)
		known[r.key()] = true
		r.PlannedExpiry = planned[r.key()]
		now, stays := present[r.key()]
		if stays && endsSooner(r.ExpiresAt, now.ExpiresAt) {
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
	for _, r := range remembered {
		now, isBack := present[r.key()]
		stillCutShort := !r.PlannedExpiry.IsZero() && r.ExpiresAt.Equal(now.ExpiresAt)
		if !known[r.key()] && (!isBack || stillCutShort) {
			updated = append(updated, r)
		}
	}
	return trimRetirements(append(updated, fresh...))
}

// trimRetirements bounds a list. It forgets expiries before revoked releases, and the oldest first.
func trimRetirements(all []retirement) []retirement {
	var expiring, revoked []retirement
	for _, r := range all {
		if len(r.Name) > longestRetiredName {
			r.Name = ""
		}
		if r.Revoked {
			revoked = append(revoked, r)
		} else {
			expiring = append(expiring, r)
		}
	}
	all = slices.Concat(expiring, revoked)
	return all[max(0, len(all)-mostRetirements):]
}
