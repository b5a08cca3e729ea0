package sts_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// releaseOf returns a release that approves a guest's measurement and its runtime measurement register 1.
func releaseOf(name string, spec simulator.Spec) Object {
	return Object{
		"name": name,
		"claims": Object{
			"measurement": fmt.Sprintf("%X", spec.Measurement),
			"tdx.rtmr1":   []string{fmt.Sprintf("%x", spec.RTMRs[1])},
		},
	}
}

func TestSessionsFollowTheReleasesOfAReferenceSet(t *testing.T) {
	s := Start(t).Tenant()
	v1 := Healthy
	v2 := guest(func(g *simulator.Spec) {
		g.Measurement[0] = 2
		g.RTMRs[1][0] = 2
	})
	v1Release := releaseOf("v1", v1)
	v2Release := releaseOf("v2", v2)
	s.Create("reference-sets", Object{
		"id":         "set-1",
		"name":       "inference",
		"account_id": "acme",
		"releases":   []Object{v1Release},
	})
	s.Patch("/roles/reader", Object{"trust_policy": `approved("inference")`})
	v1Token := s.Session()
	s.Assume(s.Attest(v2)).Want(401, "trust_denied")

	// Both releases are approved for a minute, but a mix of their claims is not.
	v1Release["expires_at"] = s.Clock.Now().Add(time.Minute)
	s.Patch("/reference-sets/set-1", Object{"releases": []Object{v1Release, v2Release}})
	NoError(t, s.Restart())
	v2Token := s.Assume(s.Attest(v2)).Text("token")
	mixed := guest(func(g *simulator.Spec) { g.RTMRs = v2.RTMRs })
	s.Assume(s.Attest(mixed)).Want(401, "trust_denied")
	s.Evaluate(v1Token).Allowed()

	s.Clock.Advance(time.Minute)
	s.Evaluate(v1Token).Denied("trust_denied")
	s.Evaluate(v2Token).Allowed()

	v2Release["revoked"] = true
	s.Patch("/reference-sets/set-1", Object{"releases": []Object{v2Release}})
	s.Evaluate(v2Token).Denied("trust_denied")
}

var healthyReleases = []Object{{"claims": Object{"measurement": healthyMeasurement}}}

// trustSystemSet creates the system's reference set "base", with the ID "systems", and makes "reader" trust it.
func trustSystemSet(s *Server) {
	set := Object{"id": "systems", "name": "base", "releases": healthyReleases}
	s.Create("reference-sets", set).Want(201, "measurement alone")
	s.Patch("/roles/reader", Object{"trust_policy": `approved("base")`})
}

func TestAPolicyCannotNameAnotherAccountsSetOrAnUnknownOne(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "other"})
	s.Create("reference-sets", Object{
		"id":         "theirs",
		"name":       "base",
		"account_id": "other",
		"releases":   healthyReleases,
	})
	trust := func(name string) Answer {
		return s.Admin("PATCH", "/roles/reader", Object{"trust_policy": fmt.Sprintf("approved(%q)", name)})
	}
	trust("theirs").Want(400, "there is no reference set")
	trust("base").Want(400, "there is no reference set")

	trustSystemSet(s)
	trust("bsae").Want(400, `did you mean "base"`)
}

func TestAReferenceSetInUseCannotBeDeletedOrRenamed(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	trustSystemSet(s)
	s.Admin("DELETE", "/reference-sets/systems", nil).Want(409, `role "reader"`)
	s.Admin("PATCH", "/reference-sets/systems", Object{"name": "renamed"}).Want(409, "cannot be renamed")
}

func TestALaterSetOfTheSameNameAppliesOnlyOnceThePolicyIsEdited(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	trustSystemSet(s)
	s.Create("reference-sets", Object{"id": "own", "name": "base", "account_id": "acme"})
	s.Admin("POST", "/reference-sets", Object{"name": "own", "account_id": "acme"}).Want(409, `"own" already has`)
	NoError(t, s.Restart())
	token := s.Session()

	s.Patch("/roles/reader", Object{"description": "saved again"})
	s.Evaluate(token).Allowed()
	s.Patch("/roles/reader", Object{"access_policy": `approved("base")`})
	s.Evaluate(token).Allowed()

	// The edited policy resolves to acme's own set, which is empty.
	s.Patch("/roles/reader", Object{"trust_policy": `(approved("base"))`, "access_policy": "true"})
	s.Evaluate(token).Denied("trust_denied")
	s.Admin("DELETE", "/reference-sets/systems", nil).Want(204)
}
