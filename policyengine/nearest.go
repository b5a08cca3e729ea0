package policyengine

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

// Nearest is the release of a set from which a guest differs least. One that matches differs in nothing.
type Nearest struct {
	// Set is an id.
	Set string `json:"set"`
	// Release is a name. It is empty if the set has no release.
	Release string `json:"release,omitzero"`
	// Retired says why the release does not count, if it does not.
	Retired     string       `json:"retired,omitzero"`
	Differences []Difference `json:"differences,omitzero"`
}

// A Difference is a claim in which a guest is not what a release lists. Seen is nil if it is absent.
type Difference struct {
	Claim  string `json:"claim"`
	Wanted []any  `json:"wanted"`
	Seen   any    `json:"seen"`
}

func (t *StatementTrace) noteNearest(set *ReferenceSet, in *Input) {
	if t == nil || t.current == nil {
		return
	}
	cache := t.explanation.nearest
	if cache[set] == nil {
		cache[set] = set.nearest(in)
	}
	t.current.Nearest = cache[set]
}

// nearest prefers, among equals, a live release and then a later one.
func (s *ReferenceSet) nearest(in *Input) *Nearest {
	if len(s.releases) == 0 {
		return &Nearest{Set: s.id}
	}
	now := in.now()
	seen := s.guestClaims(in)
	var best *Release
	minDistance := math.MaxInt
	for i := range s.releases {
		distance := s.releases[i].distance(seen, now)
		if distance <= minDistance {
			best = &s.releases[i]
			minDistance = distance
		}
	}
	return &Nearest{
		Set:         s.id,
		Release:     cmp.Or(best.Name, "(unnamed)"),
		Retired:     best.retiredReason(now),
		Differences: best.differences(seen),
	}
}

// guestClaims returns the guest's values of the claims that the set's releases list.
func (s *ReferenceSet) guestClaims(in *Input) map[string]any {
	seen := map[string]any{}
	for _, index := range s.indexes {
		value := index.path.Value(in.Env)
		if env.IsScalar(value) {
			seen[index.name] = value
		}
	}
	return seen
}

// distance counts a claim that differs for more than being retired.
func (r *Release) distance(seen map[string]any, now time.Time) int {
	distance := 0
	if r.retiredReason(now) != "" {
		distance = 1
	}
	for claim, wanted := range r.Claims {
		if !slices.Contains(wanted, seen[claim]) {
			distance += 2
		}
	}
	return distance
}

func (r *Release) differences(seen map[string]any) []Difference {
	var differences []Difference
	for _, claim := range slices.Sorted(maps.Keys(r.Claims)) {
		wanted := r.Claims[claim]
		if slices.Contains(wanted, seen[claim]) {
			continue
		}
		differences = append(differences, Difference{
			Claim:  claim,
			Wanted: displayValue([]any(wanted)).([]any),
			Seen:   displayValue(seen[claim]),
		})
	}
	return differences
}
