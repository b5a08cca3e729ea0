package sts_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// A revocable is a session that differs from all others in one claim.
type revocable struct {
	claim  string
	assume func() Answer
	token  string
	// value is what a revocation names to revoke this session alone.
	value any
	// earlierTokensOnly is set if the same guest can get a valid token after the revocation.
	earlierTokensOnly bool
}

// revocableSessions returns one session for each kind of claim that a revocation can name.
func revocableSessions(s *Server) []revocable {
	s.Create("principals", Object{"id": "vm2", "account_id": "acme", "principal_type": "runtime"})
	role := Object{
		"trust_policy":  "true",
		"access_policy": "true",
		"accept_risks":  []string{"simulated", "unpinned", "tcb-outdated", "asserted"},
	}
	s.Patch("/roles/reader", role)
	role["id"] = "writer"
	role["account_id"] = "acme"
	s.Create("roles", role)

	attested := func(spec simulator.Spec, more ...Object) func() Answer {
		return func() Answer { return s.Assume(s.Attest(spec), more...) }
	}
	asserted := func(claims Object) func() Answer {
		return func() Answer { return s.Assume(Bare(claims), asRoot(s)) }
	}
	image := strings.Repeat("ab", 32)
	sessions := []revocable{
		{claim: "measurement", assume: attested(guest(func(g *simulator.Spec) { g.Measurement[0] = 0xab }))},
		{claim: "platform_id", assume: attested(guest(func(g *simulator.Spec) { g.Machine = "stolen" }))},
		{claim: "advisory_ids", assume: attested(guest(func(g *simulator.Spec) { g.Outdated = true }))},
		{claim: "image_digest", assume: asserted(Object{"image_digest": image}), value: image},
		{claim: "claims.a.b", assume: asserted(Object{"a": Object{"b": []int{6, 7}}}), value: "7"},
		{claim: "jti", assume: attested(Healthy), earlierTokensOnly: true},
		{
			claim:             "principal",
			assume:            attested(Healthy, Object{"principal_id": "vm2"}),
			value:             "vm2",
			earlierTokensOnly: true,
		},
		{
			claim:             "role",
			assume:            attested(Healthy, Object{"role_id": "writer"}),
			value:             "writer",
			earlierTokensOnly: true,
		},
	}
	for i := range sessions {
		session := &sessions[i]
		session.token = session.assume().Text("token")
		if session.value == nil {
			session.value = valueInToken(session.token, session.claim)
		}
	}
	return sessions
}

// valueInToken returns a claim of a token, in another spelling where a revocation has to accept one.
func valueInToken(token, claim string) any {
	environment := Claims(token)["env"].(Object)
	switch claim {
	case "jti":
		return tokenID(token)
	case "measurement":
		return "0x" + strings.ToUpper(environment[claim].(string))
	case "advisory_ids":
		return strings.ToLower(environment[claim].([]any)[0].(string))
	default:
		return environment[claim]
	}
}

func TestARevocationRevokesExactlyWhatItNames(t *testing.T) {
	s := Start(t).Tenant()
	sessions := revocableSessions(s)
	neverRevoked := s.Session()
	for _, target := range sessions {
		t.Log("revoking by", target.claim)
		revocation := Object{"id": "r", "claim": target.claim, "value": target.value}
		preview := s.Admin("POST", "/revocations/preview", revocation).Want(200)
		if preview.Body["live"] != int64(1) || !strings.Contains(preview.Raw, tokenID(target.token)) {
			t.Errorf("%s: the preview is %s, want only the session with that claim", target.claim, preview.Raw)
		}
		s.Evaluate(target.token).Allowed()

		s.Create("revocations", revocation)
		NoError(t, s.Restart())
		s.Evaluate(target.token).Want(401, "revoked", `revocation "r"`)
		s.Evaluate(neverRevoked).Allowed()
		for _, other := range sessions {
			if other.claim != target.claim {
				s.Evaluate(other.token).Allowed()
			}
		}

		// The clock does not advance, so only the order of events tells an earlier token from a later one.
		later := target.assume()
		if target.earlierTokensOnly {
			s.Evaluate(later.Text("token")).Allowed()
		} else {
			later.Want(401, "revoked", "env."+target.claim)
		}

		s.Admin("DELETE", "/revocations/r", nil).Want(204)
		s.Evaluate(target.token).Allowed()
	}
}

func TestAnAccountsRevocationCoversOnlyItsRolesAndResources(t *testing.T) {
	Slow(t)
	s := withLab(Start(t).Tenant(), `principal.account == "acme"`)
	token := s.Session()
	neverUsedAtLab := s.Session()
	s.Evaluate(token, atLab).Allowed()

	revocation := Object{"account_id": "lab", "claim": "measurement", "value": healthyMeasurement}
	preview := s.Admin("POST", "/revocations/preview", revocation).Want(200)
	if preview.Body["live"] != int64(1) || strings.Contains(preview.Raw, tokenID(neverUsedAtLab)) {
		t.Errorf("the preview is %s, want only the session that used lab's key", preview.Raw)
	}

	s.Create("revocations", revocation)
	s.Evaluate(token, atLab).Want(401, "revoked")
	s.Evaluate(s.Session()).Allowed()
	results := batchResults(evaluateBatch(s, token, atLab, Object{"resource": Key}))
	if results[0]["code"] != "revoked" || results[1]["allowed"] != true {
		t.Errorf("the batch got %v, want only lab's key refused as revoked", results)
	}

	revocation["account_id"] = "acme"
	s.Create("revocations", revocation)
	s.Evaluate(token).Want(401, "revoked")
	s.Assume(s.Attest(Healthy)).Want(401, "revoked")
}

func TestTheRevocationOfATokenExpiresWithTheToken(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	s.Create("accounts", Object{"id": "empty"})
	revocation := Object{"id": "r", "account_id": "empty", "claim": "jti", "value": tokenID(s.Session())}
	s.Create("revocations", revocation)

	s.Clock.Advance(defaultTokenLifetime - time.Second)
	s.Patch("/revocations/r", Object{"reason": "stolen"})
	s.Admin("DELETE", "/accounts/empty", nil).Want(409, `revocation "r"`)

	s.Clock.Advance(2 * time.Second)
	s.Admin("GET", "/revocations/r", nil).Want(404)
	list := s.Admin("GET", "/revocations", nil).Want(200)
	if fmt.Sprint(list.Body["revocations"]) != "[]" {
		t.Errorf("the expired revocation is still listed: %s", list.Raw)
	}
	s.Admin("POST", "/revocations", revocation).Want(400, "nothing to revoke")
	s.Admin("DELETE", "/accounts/empty", nil).Want(204)
}

func TestRevokingRootRevokesOnlyItsEarlierTokens(t *testing.T) {
	Slow(t)
	s := Start(t)
	earlier := s.AdminToken()
	s.Create("revocations", Object{"claim": "principal", "value": "root"})
	s.Call("GET", "/accounts", nil, earlier).Want(401, "unauthenticated", "revoked")
	s.Admin("GET", "/accounts", nil).Want(200)
}

func TestInvalidRevocationRequestsAreRefused(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	for wantText, revocation := range map[string]Object{
		"needs a claim":              {"value": "x"},
		`did you mean "measurement"`: {"claim": "measurment", "value": "x"},
		"not a digest":               {"claim": "measurement", "value": "v1.2"},
		"is empty":                   {"claim": "owner", "value": " "},
		"must be a string":           {"claim": "measurement", "value": []string{"a"}},
		"its jti":                    {"claim": "jti", "value": s.AdminToken()},
	} {
		s.Admin("POST", "/revocations", revocation).Want(400, wantText)
	}
	s.Admin("POST", "/revocations", Object{"claim": "role", "value": "raeder"}).Want(404, `no role "raeder"`)
	s.Call("POST", "/revocations/preview", Object{"claim": "role", "value": "reader"}, "").Want(401)

	// An unusual token ID gets only a warning, and cannot be corrected afterwards.
	unusual := Object{"id": "r", "claim": "jti", "value": "of-another-server"}
	s.Create("revocations", unusual).Want(201, "does not look like")
	s.Admin("PATCH", "/revocations/r", Object{"value": "other"}).Want(400, "never change")
}
