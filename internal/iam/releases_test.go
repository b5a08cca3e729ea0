package iam_test

import (
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/apply"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// An incident has a guest that the release "v1" of the set "images" admits.
type incident struct {
	*Server
	t     *testing.T
	token string
}

func releaseOf(name, digits string, more ...Object) Object {
	release := Object{"name": name, "claims": Object{"measurement": strings.Repeat(digits, 48)}}
	for _, fields := range more {
		maps.Copy(release, fields)
	}
	return release
}

func v1(more ...Object) Object { return releaseOf("v1", "12", more...) }

func imagesWith(releases ...Object) Object {
	return Object{"id": "images", "account_id": "acme", "releases": append([]Object{}, releases...)}
}

func startIncident(t *testing.T, release Object) *incident {
	in := &incident{Server: Start(t).Tenant(), t: t}
	in.apply(release).Want(200)
	in.Patch("/roles/reader", Object{"trust_policy": `approved("images")`})
	in.token = in.Session()
	in.Evaluate(in.token).Allowed()
	return in
}

func (in *incident) apply(releases ...Object) Answer {
	return in.Admin("POST", "/apply", Object{"manifest": Object{"reference_sets": []Object{imagesWith(releases...)}}})
}

func (in *incident) edit(releases ...Object) {
	in.Patch("/reference-sets/images", Object{"releases": releases})
}

func (in *incident) wantRetired() {
	in.t.Helper()
	in.Assume(in.Attest(Healthy)).Want(401, "trust_denied")
}

func (in *incident) wantLive() {
	in.t.Helper()
	in.Assume(in.Attest(Healthy)).Want(200)
}

// pruneSet deletes the set by a manifest, and returns what makes the role use a set of that name again.
func (in *incident) pruneSet() (useAgain func()) {
	in.Patch("/roles/reader", Object{"trust_policy": "false"})
	manifest := Object{"accounts": []Object{{"id": "acme"}}, "reference_sets": []Object{}}
	in.Admin("POST", "/apply", Object{"manifest": manifest, "prune": true}).Want(200)
	in.Admin("GET", "/reference-sets/images", nil).Want(404)
	return func() { in.Patch("/roles/reader", Object{"trust_policy": `approved("images")`}) }
}

func TestARetiredReleaseStaysRetired(t *testing.T) {
	Slow(t)
	twoValues := Object{"claims": Object{"measurement": []string{strings.Repeat("34", 48), strings.Repeat("12", 48)}}}
	for name, save := range map[string]func(*incident) Answer{
		"apply":        func(in *incident) Answer { return in.apply(v1()) },
		"null":         func(in *incident) Answer { return in.apply(v1(Object{"revoked": nil})) },
		"renamed":      func(in *incident) Answer { return in.apply(releaseOf("one", "12")) },
		"without name": func(in *incident) Answer { return in.apply(releaseOf("", "12")) },
		"widened":      func(in *incident) Answer { return in.apply(v1(twoValues)) },
		"reordered":    func(in *incident) Answer { return in.apply(releaseOf("v0", "56"), v1()) },
		"with a twin":  func(in *incident) Answer { return in.apply(v1(), releaseOf("twin", "12")) },
		"respelled": func(in *incident) Answer {
			return in.apply(Object{"name": "one", "claims": Object{"env.measurement": "0x" + strings.Repeat("12", 48)}})
		},
		"PUT": func(in *incident) Answer { return in.Admin("PUT", "/reference-sets/images", imagesWith(v1())) },
		"PATCH": func(in *incident) Answer {
			return in.Admin("PATCH", "/reference-sets/images", Object{"releases": []Object{v1()}})
		},
		"dropped and put back": func(in *incident) Answer {
			in.apply(releaseOf("v2", "34")).Want(200)
			in.apply().Want(200)
			return in.apply(v1())
		},
		"dropped and put back wider": func(in *incident) Answer {
			in.apply().Want(200)
			return in.apply(v1(twoValues))
		},
		"pruned and declared again": func(in *incident) Answer {
			defer in.pruneSet()()
			return in.apply(v1())
		},
		"pruned and declared again by name": func(in *incident) Answer {
			defer in.pruneSet()()
			set := Object{"name": "images", "account_id": "acme", "releases": []Object{v1()}}
			return in.Admin("POST", "/apply", Object{"manifest": Object{"reference_sets": []Object{set}}})
		},
	} {
		t.Run(name, func(t *testing.T) {
			in := startIncident(t, v1())
			in.edit(v1(Object{"revoked": true}))
			save(in).Want(200, "was retired, and stays so", `"revoked": false`)
			in.wantRetired()
			in.Evaluate(in.token).Denied("trust_denied")
		})
	}
}

func TestOnlyRevokedFalseBringsAReleaseBack(t *testing.T) {
	in := startIncident(t, v1())
	in.edit(v1(Object{"revoked": true}))
	dryRun := Object{"manifest": Object{"reference_sets": []Object{imagesWith(v1())}}, "dry_run": true}
	if planned := changesOf(in.Admin("POST", "/apply", dryRun).Want(200, "stays so")); planned != "" {
		t.Errorf("a manifest that does not mention the revocation plans the changes %s", planned)
	}
	in.apply().Want(200)
	in.apply(v1(Object{"revoked": false})).Want(200, "brings it back")
	in.wantLive()

	// Nothing is remembered against it any more.
	in.apply().Want(200)
	answer := in.apply(v1()).Want(200)
	if strings.Contains(answer.Raw, "retired") {
		t.Errorf("a release that was brought back is still remembered as retired: %s", answer.Raw)
	}
	in.wantLive()
}

func TestARetirementLeavesOtherReleasesAlone(t *testing.T) {
	in := startIncident(t, v1())
	in.edit(v1(Object{"revoked": true}), releaseOf("again", "12", Object{"revoked": false}))
	in.apply(v1(), releaseOf("again", "12")).Want(200)
	in.wantLive()

	in.apply().Want(200)
	in.Create("accounts", Object{"id": "other"})
	theirs := in.Create("reference-sets", Object{"name": "images", "account_id": "other", "releases": []Object{v1()}})
	if strings.Contains(theirs.Raw, "retired") {
		t.Errorf("another account's set got %s", theirs.Raw)
	}
}

func TestAnExpiryThatWasBroughtForwardStays(t *testing.T) {
	in := startIncident(t, v1())
	after := func(hours int) Object {
		return Object{"expires_at": in.Clock.Now().Add(time.Duration(hours) * time.Hour)}
	}
	in.edit(v1(after(-1)))
	in.apply(v1()).Want(200, "keeps its expiry")
	in.wantRetired()
	in.apply(v1(Object{"not_before": in.Clock.Now().Add(-time.Minute)})).Want(200, "stays so")
	in.wantRetired()

	in.apply(v1(after(100), Object{"revoked": false})).Want(200, "brings it back")
	in.edit(v1(after(5)))
	in.edit(v1(after(-1)))
	for range 2 {
		in.apply(v1(after(100))).Want(200, "keeps its expiry")
		in.wantRetired()
		in.apply().Want(200)
	}
	in.apply(v1(after(100))).Want(200, "keeps its expiry")
	in.apply(v1(after(100)), releaseOf("v2", "34")).Want(200, "keeps its expiry")

	in.apply(v1(after(200))).Want(200)
	in.wantLive()
}

func TestRevokedReleasesAreTheLastToBeForgotten(t *testing.T) {
	in := startIncident(t, v1())
	releases := []Object{v1(Object{"revoked": true})}
	for i := range 1100 {
		claims := Object{"measurement": fmt.Sprintf("%096x", i+1)}
		releases = append(releases, Object{"claims": claims, "expires_at": in.Clock.Now()})
	}
	in.edit(releases...)
	in.apply().Want(200)
	oldest := Object{"claims": releases[1]["claims"]}
	answer := in.apply(v1(), oldest).Want(200, "stays so")
	if strings.Contains(answer.Raw, "keeps its expiry") {
		t.Error("the list of dropped releases has no bound")
	}
}

func TestAnOldExportEnablesNothing(t *testing.T) {
	in := startIncident(t, v1())
	in.Create("bindings", Object{"id": "b", "principal_id": "vm", "role_id": "ReadOnly", "scope": "account/acme"})
	export := func(path string) []Object {
		return []Object{apply.Exported([]byte(in.Admin("GET", path, nil).Want(200).Raw))}
	}
	exportAll := func() Object {
		return Object{
			"reference_sets": export("/reference-sets/images"),
			"principals":     export("/principals/vm"),
			"bindings":       export("/bindings/b"),
		}
	}
	before := exportAll()
	in.edit(v1(Object{"revoked": true}))
	in.Patch("/principals/vm", Object{"enabled": false})
	in.Patch("/bindings/b", Object{"enabled": false})
	if changes := changesOf(in.Admin("POST", "/apply", Object{"manifest": before})); changes != "" {
		t.Errorf("the old export made the changes %s", changes)
	}

	elsewhere := Start(t).Tenant()
	elsewhere.Admin("POST", "/apply", Object{"manifest": exportAll()}).Want(200)
	for path, want := range map[string]string{
		"/reference-sets/images": `"revoked":true`,
		"/principals/vm":         `"enabled":false`,
		"/bindings/b":            `"enabled":false`,
	} {
		if got := elsewhere.Admin("GET", path, nil).Raw; !strings.Contains(got, want) {
			t.Errorf("a new export lost %s: %s", want, got)
		}
	}
}
