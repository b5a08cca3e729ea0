package policyengine_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

func register(n int) string { return fmt.Sprintf("%096x", n+1) }

func compileSet(id, releases string) (*policyengine.ReferenceSet, error) {
	var parsed []policyengine.Release
	Must(0, strictjson.UnmarshalKnown([]byte(releases), &parsed))
	return policyengine.CompileSet(id, parsed)
}

// indexedPaths are the claims of random releases and guests. Each has one of twenty values.
var indexedPaths = []string{"measurement", "tdx.rtmr0", "tdx.rtmr1", "tdx.rtmr2"}

func randomRelease(random *rand.Rand, now time.Time) policyengine.Release {
	r := policyengine.Release{Claims: map[string]policyengine.Values{}, Revoked: random.IntN(5) == 0}
	for _, path := range indexedPaths {
		count := random.IntN(3)
		if path == "measurement" {
			count = max(count, 1) // every release must list it
		}
		for range count {
			r.Claims[path] = append(r.Claims[path], register(random.IntN(20)))
		}
	}
	r.NotBefore = now.Add(time.Duration(random.IntN(5)-3) * time.Second)
	r.ExpiresAt = now.Add(time.Duration(random.IntN(5)) * time.Second)
	if !r.ExpiresAt.After(r.NotBefore) {
		r.NotBefore = time.Time{}
	}
	return r
}

// randomGuest lacks each claim one time in eight.
func randomGuest(random *rand.Rand) *env.Env {
	claim := func() string {
		value := register(random.IntN(20))
		if random.IntN(8) == 0 {
			return ""
		}
		return value
	}
	return &env.Env{Measurement: claim(), TDX: env.TDX{RTMR0: claim(), RTMR1: claim(), RTMR2: claim()}}
}

// matchesByDefinition is what the index must compute.
func matchesByDefinition(r policyengine.Release, guest *env.Env, now time.Time) bool {
	if r.Revoked || now.Before(r.NotBefore) || !now.Before(r.ExpiresAt) {
		return false
	}
	for _, path := range indexedPaths {
		allowed := r.Claims[path]
		if allowed != nil && !slices.Contains(allowed, env.Lookup(path).Value(guest)) {
			return false
		}
	}
	return true
}

func TestTheIndexAgreesWithTheDefinition(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	now := NewClock().Now()
	policy := compileWithSets(`approved("s")`)
	matched := 0
	for range 60 {
		releases := make([]policyengine.Release, random.IntN(200))
		for i := range releases {
			releases[i] = randomRelease(random, now)
		}
		set := Must(policyengine.CompileSet("s", releases))
		in := &policyengine.Input{Sets: []*policyengine.ReferenceSet{set}, Now: now}
		for range 100 {
			in.Env = randomGuest(random)
			want := slices.ContainsFunc(releases, func(r policyengine.Release) bool {
				return matchesByDefinition(r, in.Env, now)
			})
			got := policy.Evaluate(in)
			if got.Allowed != want || got.Pinned != want {
				t.Fatalf("got %+v for %+v, want Allowed and Pinned to be %v", got, in.Env, want)
			}
			if want {
				matched++
			}
		}
	}
	if matched < 500 || matched > 5500 {
		t.Errorf("%d of 6000 matched, which tests little", matched)
	}
}

func TestAnAbsentClaimNeverHelpsApproved(t *testing.T) {
	in := &policyengine.Input{Env: &env.Env{Measurement: register(1)}, Sets: []*policyengine.ReferenceSet{
		Must(compileSet("vm", `[{"claims": {"measurement": "`+register(1)+`"}}]`)),
		Must(compileSet("other", `[{"claims": {"measurement": "`+register(2)+`", "tdx.rtmr1": "`+register(2)+`"}}]`)),
		Must(compileSet("container", `[{"claims": {"image_digest": "`+register(1)[:64]+`"}}]`)),
	}}
	denyWhen := func(when string) string {
		return fmt.Sprintf(`{"statements": [{"effect": "Allow"}, {"effect": "Deny", "when": %q}]}`, when)
	}
	for document, want := range map[string]bool{
		`approved("container") || approved("vm")`:              true,
		`approved("container")`:                                false,
		`!approved("container")`:                               false,
		`approved("container") == false`:                       false,
		`approved("container") ? false : true`:                 false,
		`let a = approved("container"); !a`:                    false,
		`!approved("other")`:                                   true,
		`approved("unloaded") || true`:                         false,
		denyWhen(`approved("container")`):                      false,
		denyWhen(`approved("other")`):                          true,
		denyWhen(`!(approved("container") || approved("vm"))`): true,
	} {
		got := compileWithSets(document).Evaluate(in)
		if got.Allowed != want {
			t.Errorf("%s: %s; want allowed to be %v", document, got.Reason(), want)
		}
	}
}

func TestReleasesAreCheckedOnSaving(t *testing.T) {
	m := `"measurement": "` + register(1) + `"`
	for _, c := range []struct{ releases, want string }{
		{
			releases: `[{"claims": {"tdx.rtmr1": "` + register(1) + `"}}]`,
			want:     "releases[0]: it must list measurement or image_digest",
		},
		{releases: `[{"claims": {"measurement": []}}]`, want: "has no value"},
		{releases: `[{"claims": {"measurement": null}}]`, want: "must be a string"},
		{releases: `[{"claims": {"measurement": "not hex!"}}]`, want: "not a digest"},
		{releases: `[{"claims": {` + m + `, "rtmr1": "00"}}]`, want: `did you mean "tdx.rtmr1"`},
		{releases: `[{"claims": {` + m + `, "env.measurement": "00"}}]`, want: "listed twice"},
		{releases: `[{"claims": {` + m + `, "risks": "debug"}}]`, want: "is a list"},
		{releases: `[{"claims": {` + m + `, "tee_type": "TXD"}}]`, want: "unknown value"},
		{
			releases: `[{"name": "a", "claims": {` + m + `}}, {"name": "a", "claims": {` + m + `}}]`,
			want:     "releases[1]: another release has the name",
		},
		{
			releases: `[{"claims": {` + m + `}, ` +
				`"not_before": "2027-01-01T00:00:00Z", "expires_at": "2026-01-01T00:00:00Z"}]`,
			want: "must be after",
		},
	} {
		_, err := compileSet("s", c.releases)
		WantError(t, err, c.want)
	}
}

func TestReleasesAreRespelledAndWarnedAbout(t *testing.T) {
	set := Must(compileSet("s", `[
		{"claims": {"env.measurement": ["0xAB`+register(1)[2:]+`", "abcd"]}},
		{"claims": {"measurement": "`+register(1)+`", "tee_type": "sev-snp", "snp.vmpl": "0"}}
	]`))
	if got := fmt.Sprint(set.Releases()[0].Claims); !strings.HasPrefix(got, "map[measurement:[ab00") {
		t.Errorf("the claims %s are not in canonical form", got)
	}
	if got := fmt.Sprint(set.Releases()[1].Claims["tee_type"]); got != "[SNP]" {
		t.Errorf("tee_type is %s, want [SNP]", got)
	}
	warnings := fmt.Sprint(set.Warnings())
	if !strings.Contains(warnings, "impossible length") {
		t.Errorf("there is no warning about the short digest: %s", warnings)
	}
	if strings.Count(warnings, "measurement alone") != 2 {
		t.Errorf("both releases list a measurement alone, but the warnings are %s", warnings)
	}
}

func TestCallsOfApprovedAreCheckedOnSaving(t *testing.T) {
	for _, c := range []tableCase{
		{source: `approved(request.context.set)`, want: "must be written out"},
		{source: `approved("s")`, want: `no reference set "s"`},
		{source: `aproved("s")`, want: `did you mean "approved"`},
	} {
		_, err := compile(c.source, policyengine.AnyKind)
		WantError(t, err, c.want)
	}
}

// All releases share the firmware and twenty values of RTMR0, and the guest runs the last.
func BenchmarkApproved(b *testing.B) {
	var sizes policyengine.Values
	for i := range 20 {
		sizes = append(sizes, register(i))
	}
	for _, count := range []int{1, 1000} {
		b.Run(fmt.Sprint(count, "-releases"), func(b *testing.B) {
			releases := make([]policyengine.Release, count)
			for i := range releases {
				releases[i].Claims = map[string]policyengine.Values{
					"measurement": {register(0)},
					"tdx.rtmr0":   sizes,
					"tdx.rtmr1":   {register(i / 10)},
					"tdx.rtmr2":   {register(i)},
				}
			}
			last := count - 1
			policy := compileWithSets(`approved("s")`)
			in := &policyengine.Input{
				Sets: []*policyengine.ReferenceSet{Must(policyengine.CompileSet("s", releases))},
				Env: &env.Env{
					Measurement: register(0),
					TDX:         env.TDX{RTMR0: register(7), RTMR1: register(last / 10), RTMR2: register(last)},
				},
			}
			for b.Loop() {
				if !policy.Evaluate(in).Allowed {
					b.Fatal("denied")
				}
			}
		})
	}
}
