package policyengine_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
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

func withSets(document string) *policyengine.Policy {
	if !strings.HasPrefix(document, "{") {
		document = strconv.Quote(document)
	}
	return Must(policyengine.Compile([]byte(document), policyengine.Options{Kind: policyengine.Trust, Sets: func(name string) (string, error) { return name, nil }}))
}

func TestTheIndexAgreesWithTheDefinition(t *testing.T) {
	random, now, policy := rand.New(rand.NewPCG(3, 4)), NewClock().Now(), withSets(`approved("s")`)
	paths, matched := []string{"measurement", "tdx.rtmr0", "tdx.rtmr1", "tdx.rtmr2"}, 0
	for range 60 {
		releases := make([]policyengine.Release, random.IntN(200))
		for i := range releases {
			r := policyengine.Release{Claims: map[string]policyengine.Values{}, Revoked: random.IntN(5) == 0}
			for j, path := range paths {
				for n := random.IntN(3); j == 0 && r.Claims[path] == nil || n > 0; n-- {
					r.Claims[path] = append(r.Claims[path], register(random.IntN(20)))
				}
			}
			r.NotBefore, r.ExpiresAt = now.Add(time.Duration(random.IntN(5)-3)*time.Second), now.Add(time.Duration(random.IntN(5))*time.Second)
			if !r.ExpiresAt.After(r.NotBefore) {
				r.NotBefore = time.Time{}
			}
			releases[i] = r
		}
		in := &policyengine.Input{Sets: []*policyengine.ReferenceSet{Must(policyengine.CompileSet("s", releases))}, Now: now}
		for range 100 {
			pick := func() string { return []string{"", register(random.IntN(20))}[min(random.IntN(8), 1)] }
			in.Env = &env.Env{Measurement: pick(), TDX: env.TDX{RTMR0: pick(), RTMR1: pick(), RTMR2: pick()}}
			want := slices.ContainsFunc(releases, func(r policyengine.Release) bool {
				return !r.Revoked && !now.Before(r.NotBefore) && now.Before(r.ExpiresAt) && !slices.ContainsFunc(paths, func(path string) bool {
					return r.Claims[path] != nil && !slices.Contains(r.Claims[path], env.Lookup(path).Value(in.Env))
				})
			})
			if got := policy.Evaluate(in); got.Allowed != want || got.Pinned != want {
				t.Fatalf("%+v for %+v, want %v", got, in.Env, want)
			} else if want {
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
		if got := withSets(document).Evaluate(in); got.Allowed != want {
			t.Errorf("%s: %s", document, got.Reason())
		}
	}
}

func TestReleasesAreCheckedOnSaving(t *testing.T) {
	m := `"measurement": "` + register(1) + `"`
	for releases, says := range map[string]string{
		`[{"claims": {"tdx.rtmr1": "` + register(1) + `"}}]`:                                                    "releases[0]: it must list measurement or image_digest",
		`[{"claims": {"measurement": []}}]`:                                                                     "has no value",
		`[{"claims": {"measurement": null}}]`:                                                                   "must be a string",
		`[{"claims": {"measurement": "not hex!"}}]`:                                                             "not a digest",
		`[{"claims": {` + m + `, "rtmr1": "00"}}]`:                                                              `did you mean "tdx.rtmr1"`,
		`[{"claims": {` + m + `, "env.measurement": "00"}}]`:                                                    "listed twice",
		`[{"claims": {` + m + `, "risks": "debug"}}]`:                                                           "is a list",
		`[{"claims": {` + m + `, "tee_type": "TXD"}}]`:                                                          "unknown value",
		`[{"name": "a", "claims": {` + m + `}}, {"name": "a", "claims": {` + m + `}}]`:                          "releases[1]: another release has the name",
		`[{"claims": {` + m + `}, "not_before": "2027-01-01T00:00:00Z", "expires_at": "2026-01-01T00:00:00Z"}]`: "must be after",
	} {
		_, err := compileSet("s", releases)
		WantError(t, err, says)
	}
	set := Must(compileSet("s", `[{"claims": {"env.measurement": ["0xAB`+register(1)[2:]+`", "abcd"]}}, {"claims": {`+m+`, "tee_type": "sev-snp", "snp.vmpl": "0"}}]`))
	if got := fmt.Sprint(set.Releases()[0].Claims, set.Releases()[1].Claims["tee_type"], set.Warnings()); !strings.HasPrefix(got, "map[measurement:[ab00") ||
		!strings.Contains(got, "[SNP]") || !strings.Contains(got, "impossible length") || strings.Count(got, "measurement alone") != 2 {
		t.Errorf("got %s", got)
	}
	for expression, says := range map[string]string{`approved(request.context.set)`: "must be written out", `approved("s")`: `no reference set "s"`, `aproved("s")`: `did you mean "approved"`} {
		_, err := policyengine.Compile([]byte(strconv.Quote(expression)), policyengine.Options{})
		WantError(t, err, says)
	}
}

// All releases share the firmware and twenty values of RTMR0, and the guest runs the last.
func BenchmarkApproved(b *testing.B) {
	for _, count := range []int{1, 1000} {
		b.Run(fmt.Sprint(count, "-releases"), func(b *testing.B) {
			var sizes policyengine.Values
			for i := range 20 {
				sizes = append(sizes, register(i))
			}
			releases := make([]policyengine.Release, count)
			for i := range releases {
				releases[i].Claims = map[string]policyengine.Values{"measurement": {register(0)}, "tdx.rtmr0": sizes, "tdx.rtmr1": {register(i / 10)}, "tdx.rtmr2": {register(i)}}
			}
			policy, in := withSets(`approved("s")`), &policyengine.Input{
				Sets: []*policyengine.ReferenceSet{Must(policyengine.CompileSet("s", releases))},
				Env:  &env.Env{Measurement: register(0), TDX: env.TDX{RTMR0: register(7), RTMR1: register((count - 1) / 10), RTMR2: register(count - 1)}},
			}
			for b.Loop() {
				if !policy.Evaluate(in).Allowed {
					b.Fatal("denied")
				}
			}
		})
	}
}
