package sts_test

import (
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// presenting returns the request field that presents an attestation with an evaluation.
func presenting(attestationToken string) Object {
	return Object{"attestation_token": attestationToken}
}

func TestAPresentedAttestationCountsForOneEvaluation(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	token := unattestedSession(s)
	s.Evaluate(token).Denied("access_denied")

	attested := presenting(s.Attest(Healthy))
	answer := s.Evaluate(token, attested).Allowed()
	if s.Record(answer).Shown == nil {
		t.Error("the audit record lacks the presented claims")
	}
	s.Evaluate(token, attested).Want(401, "already spent")

	debug := guest(func(g *simulator.Spec) { g.Debug = true })
	s.Evaluate(token, presenting(s.Attest(debug))).Denied("risk_not_accepted", `"debug"`)

	// Neither attestation stays with the cached token.
	s.Evaluate(token).Denied("access_denied")
}

func TestTheRisksOfAPresentedAttestationApplyToOneEvaluation(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	token := s.Session()
	s.Evaluate(token, presenting(s.Attest(Healthy))).Allowed()
	s.Evaluate(token, presenting(s.AttestWith(Healthy, nil))).Denied("risk_not_accepted", `"unfresh"`)
	s.Evaluate(token).Allowed()
}

func TestAPresentedAttestationMustMatchTheTokensClaims(t *testing.T) {
	s, trustee := withTrustee(t)
	token := s.Session()

	otherImage := guest(func(g *simulator.Spec) { g.Measurement[0]++ })
	s.Evaluate(token, presenting(s.Attest(otherImage))).Want(401, "attestation_invalid", "measurement differs")
	otherRegister := guest(func(g *simulator.Spec) { g.RTMRs[2][0]++ })
	s.Evaluate(token, presenting(s.Attest(otherRegister))).Want(401, "tdx.rtmr2 differs")

	// Leaving a claim out is a mismatch too.
	s.Evaluate(token, asRoot(s), Object{"context": Object{"env": Object{"rack": "r7"}}}).
		Want(401, "it has no measurement")
	s.Evaluate(token, presenting(earWithOurNonce(s, trustee))).Want(401, "it has no tdx.rtmr0")
}

func TestAnEnvObjectInTheContextCountsAsBareClaims(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	token := unattestedSession(s)
	bare := Object{"context": Object{"env": Object{"measurement": healthyMeasurement}}}
	s.Evaluate(token, bare).Want(401, "sts:AssertEnv")
	s.Evaluate(token, bare, asRoot(s)).Denied("risk_not_accepted", `"asserted"`)

	s.Patch("/roles/later", accepting("asserted"))
	s.Evaluate(token, bare, asRoot(s)).Allowed()
	s.Evaluate(token, bare, presenting(s.Attest(Healthy))).Want(400, "not both")

	// An env that is no object is ordinary context.
	s.Evaluate(s.Session(), Object{"context": Object{"env": "prod"}}).Allowed()
}

func TestAPresentedAttestationCannotChangeTheEncryptionKey(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	ownKey := newKey()
	otherKey := newKey()
	naming := func(key *jose.PrivateKey) Object {
		return presenting(attestWithKey(s, key.Public.JWK()))
	}
	answer := s.Evaluate(s.Session(), naming(otherKey)).Allowed()
	if answer.Body["tee_pubkey"] != nil {
		t.Errorf("got %s, with a key that no trust policy has seen", answer.Raw)
	}

	bound := unattestedSession(s, proveAssume(s, ownKey))
	s.Evaluate(bound, naming(otherKey)).Want(401, "another key than the token is bound to")
	s.Evaluate(bound, naming(ownKey)).Allowed()
}
