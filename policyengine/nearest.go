package policyengine

import (
	"cmp"
	"maps"
	"slices"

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
	if t.of.nearest[set] == nil {
		t.of.nearest[set] = set.nearest(in)
	}
	t.current.Nearest = t.of.nearest[set]
}

// nearest prefers, among equals, a live release and then a later one.
func (s *ReferenceSet) nearest(in *Input) *Nearest {
	now, seen := cmp.Or(in.Now, in.Request.Time), map[string]any{}
	for _, index := range s.indexes {
		if value := index.path.Value(in.Env); env.IsScalar(value) {
			seen[index.name] = value
		}
	}
	best, least := -1, 0
	for i, r := range s.releases {
		distance := min(len(r.retired(now)), 1)
		for claim, wanted := range r.Claims {
			if !slices.Contains(wanted, seen[claim]) {
				distance += 2
			}
		}
		if best < 0 || distance <= least {
			best, least = i, distance
		}
	}
	if best < 0 {
		return &Nearest{Set: s.id}
	}
	r := s.releases[best]
	nearest := &Nearest{Set: s.id, Release: cmp.Or(r.Name, "(unnamed)"), Retired: r.retired(now)}
	for _, claim := range slices.Sorted(maps.Keys(r.Claims)) {
		if wanted := r.Claims[claim]; !slices.Contains(wanted, seen[claim]) {
			nearest.Differences = append(nearest.Differences, Difference{claim, shown([]any(wanted)).([]any), shown(seen[claim])})
		}
	}
	return nearest
}
