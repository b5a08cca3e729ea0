package policyengine

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

const maxReleases, maxSetClaims = 10_000, 128

// A Release is one version of a workload.
type Release struct {
	Name string `json:"name"`
	// Claims maps paths in env to their allowed values. A guest must match in all.
	Claims    map[string]Values `json:"claims"`
	NotBefore time.Time         `json:"not_before,omitzero"`
	ExpiresAt time.Time         `json:"expires_at,omitzero"`
	Revoked   bool              `json:"revoked"`
	// MeasuresKernel says that the measurement covers the kernel, as in an SNP direct boot.
	MeasuresKernel bool `json:"measures_kernel,omitzero"`
}

// Values are written as a list, or as just one.
type Values []any

// UnmarshalJSON reads either.
func (v *Values) UnmarshalJSON(data []byte) error {
	var given any
	err := strictjson.UnmarshalOwn(data, &given)
	if list, isList := given.([]any); isList {
		*v = list
	} else {
		*v = Values{given}
	}
	return err
}

// ReleaseClaims returns the claims that say which workload a guest runs, as a
// release lists them. It leaves out the registers that change while a guest runs,
// or from one guest to the next.
func ReleaseClaims(e *env.Env) map[string]Values {
	claims := map[string]Values{}
	for _, path := range []string{
		"tee_type", "measurement", "image_digest", "init_data", "tdx.rtmr0", "tdx.rtmr1", "tdx.rtmr2",
		"tpm.pcr4", "tpm.pcr7", "tpm.pcr8", "tpm.pcr9", "tpm.pcr11",
	} {
		if value := env.Lookup(path).Value(e); value != nil {
			claims[path] = Values{value}
		}
	}
	if e.TPM != nil && onlyZeros(e.InitData) { // Trustee's tokens of such a guest do not have it
		delete(claims, "init_data")
	}
	return claims
}

// ReleaseName makes a name of the date and a digest of the claims.
func ReleaseName(claims map[string]Values, now time.Time) string {
	encoded, _ := strictjson.Marshal(claims) // they were decoded from JSON
	return fmt.Sprintf("%s-%.4x", now.UTC().Format(time.DateOnly), sha256.Sum256(encoded))
}

// retired says why the release does not count at a time, or returns "".
func (r *Release) retired(now time.Time) string {
	switch {
	case r.Revoked:
		return "it is revoked"
	case now.Before(r.NotBefore):
		return "it is not yet in force"
	case !r.ExpiresAt.IsZero() && !now.Before(r.ExpiresAt):
		return "it has expired"
	default:
		return ""
	}
}

// A ReferenceSet holds the releases that approved() asks about. It is immutable and safe for concurrent use.
type ReferenceSet struct {
	id       string
	releases []Release
	depths   []depth // of each release
	indexes  []*claimIndex
	warnings []Problem
}

// A depth is what a release says beyond the firmware. See the methods of [fact] with these names.
type depth struct{ narrows, tiesBoot bool }

// CompileSet checks and indexes releases. Its error is a [*Problem].
func CompileSet(id string, releases []Release) (set *ReferenceSet, err error) {
	c, set := new(compiler), &ReferenceSet{id: id, releases: make([]Release, len(releases)), depths: make([]depth, len(releases))}
	defer func() {
		if err = asProblem(recover()); err != nil {
			set = nil
		}
	}()
	if c.moveTo("releases"); len(releases) > maxReleases {
		c.fail("there are %d, and the limit is %d", len(releases), maxReleases)
	}
	names, paths := map[string]bool{}, map[string]env.Path{}
	for i, given := range releases {
		where := fmt.Sprintf("releases[%d]", i)
		if c.moveTo(where); given.Name != "" && names[given.Name] {
			c.fail("another release has the name %.100q", given.Name)
		}
		names[given.Name] = true
		set.releases[i], set.depths[i] = c.release(where, given, paths)
	}
	if c.moveTo("releases"); len(paths) > maxSetClaims {
		c.fail("they list %d different claims, and the limit is %d", len(paths), maxSetClaims)
	}
	for _, name := range slices.Sorted(maps.Keys(paths)) {
		set.indexes = append(set.indexes, indexClaim(paths[name], set.releases))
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

func (c *compiler) release(where string, given Release, paths map[string]env.Path) (Release, depth) {
	r := given
	if r.Claims = map[string]Values{}; !r.ExpiresAt.IsZero() && !r.ExpiresAt.After(r.NotBefore) {
		c.fail("expires_at must be after not_before")
	}
	var known *guarantee
	for _, name := range slices.Sorted(maps.Keys(given.Claims)) {
		c.moveTo(where + ".claims")
		path, err := env.ParsePath(name)
		c.check(err)
		switch name := path.String(); {
		case path.Kind() == env.Strings:
			c.fail("%s is a list, and does not say which workload runs; test it in a policy", name)
		case r.Claims[name] != nil:
			c.fail("%s is listed twice", name)
		}
		values := c.releaseValues(path, given.Claims[name])
		paths[path.String()], r.Claims[path.String()] = path, values
		known = allOf(known, tie(&node{field: "env." + path.String()}, constant([]any(values), anyType)))
	}
	d := depth{narrows: known.implies((*fact).narrows), tiesBoot: known.implies((*fact).tiesBoot)}
	c.moveTo(where)
	switch {
	case !known.implies((*fact).pins):
		c.fail("it must list measurement or image_digest: whoever chooses the firmware can set all other registers")
	case r.Revoked, d.narrows:
	case !r.MeasuresKernel:
		c.warn("it lists measurement alone, " + firmwareWarning + "; also list " + narrowingClaims +
			", or set measures_kernel if this is an SNP direct boot that measures the kernel")
	case slices.Contains(r.Claims["tee_type"], any(env.TypeTDX)):
		c.warn("it lists measurement alone, and measures_kernel has no effect on TDX; also list RTMR 1 and 2, or init data")
	}
	return r, d
}

func (c *compiler) releaseValues(path env.Path, given Values) (values Values) {
	if len(given) == 0 {
		c.fail("%s has no value, so nothing could match; leave it out to allow any", path)
	}
	seen := map[any]bool{}
	for _, pasted := range given {
		if text, ok := pasted.(string); ok && path.Kind() != env.Object {
			pasted = strings.TrimSpace(text)
		}
		value, err := path.Parse(pasted)
		if errors.Is(err, env.ErrDigestLength) {
			c.warn("%v", err)
		} else {
			c.check(err)
		}
		if !seen[value] {
			seen[value], values = true, append(values, value)
		}
	}
	return values
}
