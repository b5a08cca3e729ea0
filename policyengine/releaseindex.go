package policyengine

import (
	"math"
	"math/bits"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

// This file finds the releases of a reference set that match a guest. It tests 64 releases at a time.

const wordBits = 64

// A bitset has a bit for each release. It leaves out the words that are zero at either end.
type bitset struct {
	// first is the number of the word that words begins with.
	first int
	words []uint64
}

// with returns b with a release added. Releases must be added in rising order.
func (b bitset) with(release int) bitset {
	w := release / wordBits
	if b.words == nil {
		b.first = w
	}
	for b.end() <= w {
		b.words = append(b.words, 0)
	}
	b.words[w-b.first] |= 1 << (release % wordBits)
	return b
}

func (b bitset) end() int { return b.first + len(b.words) }

func (b bitset) word(w int) uint64 {
	if w < b.first || w >= b.end() {
		return 0
	}
	return b.words[w-b.first]
}

func (b bitset) has(release int) bool {
	return b.word(release/wordBits)&(1<<(release%wordBits)) != 0
}

// A claimIndex says which releases allow each value of one claim.
type claimIndex struct {
	path     env.Path
	name     string
	allowing map[any]bitset
	// unlisted has the releases that do not list the claim, and so allow any value.
	unlisted bitset
}

func indexClaim(path env.Path, releases []Release) *claimIndex {
	index := &claimIndex{path: path, name: path.String(), allowing: map[any]bitset{}}
	for i, r := range releases {
		values, listed := r.Claims[index.name]
		if !listed {
			index.unlisted = index.unlisted.with(i)
		}
		for _, value := range values {
			index.allowing[value] = index.allowing[value].with(i)
		}
	}
	return index
}

// A claimFilter passes the releases that accept the guest's value of one claim: those in either bitset.
type claimFilter struct{ allowing, unlisted bitset }

// cost is that of one match, in steps.
func (s *ReferenceSet) cost() int { return len(s.indexes) + len(s.releases)/wordBits }

// match reports whether a live release matches in all its claims. If none does, but one might
// if the guest had some claim, absentClaim names that claim. include, if not nil, chooses among the releases.
func (s *ReferenceSet) match(in *Input, include func(release int) bool) (matches bool, absentClaim string, err error) {
	const typicalClaims = 16 // so many fit on the stack
	filters := make([]claimFilter, 0, typicalClaims)
	absentClaims := make([]*claimIndex, 0, typicalClaims)
	for _, index := range s.indexes {
		value := index.path.Value(in.Env)
		if !env.IsScalar(value) {
			absentClaims = append(absentClaims, index)
			continue
		}
		filters = append(filters, claimFilter{allowing: index.allowing[value], unlisted: index.unlisted})
	}

	now := in.now()
	first, end := s.wordsToSearch(filters)
	for w := first; w < end; w++ {
		// Each round takes the lowest bit, and then clears it.
		for candidates := s.candidates(w, filters); candidates != 0; candidates &= candidates - 1 {
			position := w*wordBits + bits.TrailingZeros64(candidates)
			if include != nil && !include(position) {
				continue
			}
			release := &s.releases[position]
			if now.IsZero() && release.dependsOnTime() {
				err = absent("request.time")
				continue
			}
			if release.retiredReason(now) != "" {
				continue
			}
			if needed := firstListedBy(position, absentClaims); needed != nil {
				absentClaim = needed.name
				continue
			}
			return true, "", nil
		}
	}
	return false, absentClaim, err
}

// wordsToSearch returns the range of words outside which no release passes all the filters.
func (s *ReferenceSet) wordsToSearch(filters []claimFilter) (first, end int) {
	end = (len(s.releases) + wordBits - 1) / wordBits
	for i := range filters {
		filter := &filters[i]
		if filter.unlisted.words == nil {
			first = max(first, filter.allowing.first)
			end = min(end, filter.allowing.end())
		}
	}
	return first, end
}

// candidates returns the releases in one word that pass all the filters.
func (s *ReferenceSet) candidates(w int, filters []claimFilter) uint64 {
	unusedBits := max(0, (w+1)*wordBits-len(s.releases))
	passing := uint64(math.MaxUint64) >> unusedBits
	for i := 0; i < len(filters) && passing != 0; i++ {
		passing &= filters[i].allowing.word(w) | filters[i].unlisted.word(w)
	}
	return passing
}

// firstListedBy returns the first of the claims that a release lists, or nil.
func firstListedBy(release int, claims []*claimIndex) *claimIndex {
	for _, claim := range claims {
		if !claim.unlisted.has(release) {
			return claim
		}
	}
	return nil
}
