package policyengine

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

const (
	maxReleases  = 10_000
	maxSetClaims = 128
)

// A ReferenceSet contains the releases that approved() asks about. It is immutable and safe for concurrent use.
type ReferenceSet struct {
	id       string
	releases []Release
	coverage []releaseCoverage // of each release
	indexes  []*claimIndex
	warnings []Problem
}

// A releaseCoverage is what a release says beyond the firmware. See [fact.narrows] and [fact.tiesBoot].
type releaseCoverage struct{ narrows, tiesBoot bool }

// CompileSet checks and indexes releases. Its error is a [*Problem].
func CompileSet(id string, releases []Release) (*ReferenceSet, error) {
	c := &setCompiler{releaseNames: map[string]bool{}, paths: map[string]env.Path{}}
	c.moveTo("releases")
	if len(releases) > maxReleases {
		return nil, c.errorf("there are %d, and the limit is %d", len(releases), maxReleases)
	}
	set := &ReferenceSet{
		id:       id,
		releases: make([]Release, len(releases)),
		coverage: make([]releaseCoverage, len(releases)),
	}
	for i, given := range releases {
		release, coverage, err := c.release(fmt.Sprintf("releases[%d]", i), given)
		if err != nil {
			return nil, err
		}
		set.releases[i] = release
		set.coverage[i] = coverage
	}
	c.moveTo("releases")
	if len(c.paths) > maxSetClaims {
		return nil, c.errorf("they list %d different claims, and the limit is %d", len(c.paths), maxSetClaims)
	}
	for _, name := range slices.Sorted(maps.Keys(c.paths)) {
		set.indexes = append(set.indexes, indexClaim(c.paths[name], set.releases))
	}
	set.warnings = c.warnings
	return set, nil
}

// ID returns what [Options.Sets] gives for the set.
func (s *ReferenceSet) ID() string { return s.id }

// Releases returns the releases with their values spelled as in env. They must not be changed.
func (s *ReferenceSet) Releases() []Release { return s.releases }

// Warnings returns what is allowed in the set, but probably not meant.
func (s *ReferenceSet) Warnings() []Problem { return slices.Clone(s.warnings) }

// A setCompiler checks the releases of one set. It uses the compiler only to report problems.
type setCompiler struct {
	compiler

	releaseNames map[string]bool
	// paths has every claim that a release lists, by its canonical name.
	paths map[string]env.Path
}

// release checks a release, and returns it with its claims in canonical form.
func (c *setCompiler) release(where string, r Release) (Release, releaseCoverage, error) {
	c.moveTo(where)
	if r.Name != "" && c.releaseNames[r.Name] {
		return Release{}, releaseCoverage{}, c.errorf("another release has the name %.100q", r.Name)
	}
	c.releaseNames[r.Name] = true
	if !r.ExpiresAt.IsZero() && !r.ExpiresAt.After(r.NotBefore) {
		return Release{}, releaseCoverage{}, c.errorf("expires_at must be after not_before")
	}

	c.moveTo(where + ".claims")
	claims, known, err := c.claims(r.Claims)
	if err != nil {
		return Release{}, releaseCoverage{}, err
	}
	r.Claims = claims

	// approved() counts as a pin, so every release must be one.
	c.moveTo(where)
	if !known.implies((*fact).pins) {
		return Release{}, releaseCoverage{}, c.errorf("it must list measurement or image_digest: " +
			"whoever chooses the firmware can set all other registers")
	}
	coverage := releaseCoverage{narrows: known.implies((*fact).narrows), tiesBoot: known.implies((*fact).tiesBoot)}
	if !r.Revoked && !coverage.narrows {
		c.warnAboutMeasurementAlone(r)
	}
	return r, coverage, nil
}

func (c *setCompiler) warnAboutMeasurementAlone(r Release) {
	if !r.MeasuresKernel {
		c.warn("it lists measurement alone, " + firmwareWarning + "; also list " + narrowingClaims +
			", or set measures_kernel if this is an SNP direct boot that measures the kernel")
		return
	}
	if slices.Contains(r.Claims["tee_type"], any(env.TypeTDX)) {
		c.warn("it lists measurement alone, and measures_kernel has no effect on TDX; " +
			"also list RTMR 1 and 2, or init data")
	}
}

// claims returns a release's claims in canonical form, and what is known of a guest that matches them.
func (c *setCompiler) claims(given map[string]Values) (map[string]Values, *guarantee, error) {
	claims := map[string]Values{}
	var known *guarantee
	for _, written := range slices.Sorted(maps.Keys(given)) {
		path, err := env.ParsePath(written)
		if err != nil {
			return nil, nil, c.wrap(err)
		}
		name := path.String()
		if path.Kind() == env.Strings {
			return nil, nil, c.errorf("%s is a list, and does not say which workload runs; test it in a policy", name)
		}
		if claims[name] != nil {
			return nil, nil, c.errorf("%s is listed twice", name)
		}
		values, err := c.claimValues(path, given[written])
		if err != nil {
			return nil, nil, err
		}
		c.paths[name] = path
		claims[name] = values
		known = allOf(known, claimGuarantee(name, values))
	}
	return claims, known, nil
}

// claimValues returns the values of one claim in canonical form, each once.
func (c *setCompiler) claimValues(path env.Path, given Values) (Values, error) {
	if len(given) == 0 {
		return nil, c.errorf("%s has no value, so nothing could match; leave it out to allow any", path)
	}
	var values Values
	seen := map[any]bool{}
	for _, written := range given {
		text, isText := written.(string)
		if isText && path.Kind() != env.Object {
			written = strings.TrimSpace(text)
		}
		value, err := path.Parse(written)
		if errors.Is(err, env.ErrDigestLength) {
			c.warn("%v", err)
		} else if err != nil {
			return nil, c.wrap(err)
		}
		if !seen[value] {
			seen[value] = true
			values = append(values, value)
		}
	}
	return values, nil
}
