package sts_test

import (
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestAFloodOfBadAttestationsIsThrottledAndGoodGuestsAreNot(t *testing.T) {
	Slow(t)
	const failuresBeforeThrottling = 1000
	s := Start(t).Tenant()
	bad := s.Attest(simulator.Spec{TEE: "tdx", Revoked: true})
	for range failuresBeforeThrottling {
		s.Assume(bad).Want(401, "revoked")
	}
	logSize := len(AuditText(s.Path()))

	throttled := s.Assume(bad).Want(429, "rate_limited", "failed attestations")
	if throttled.Header.Get("Retry-After") == "" {
		t.Error("a throttled answer has no Retry-After")
	}
	floodUntilVerificationStops(t, s, bad)
	if verified := countVerifiedCopies(s, "e30.e30.e30"); verified != 1 {
		t.Errorf("%d concurrent copies of one attestation were verified, want 1", verified)
	}
	s.Assume("e30.e30.e31").Want(429, "are waiting")
	if len(AuditText(s.Path())) != logSize {
		t.Error("throttled requests were written to the audit log")
	}

	for range 3 {
		s.Evaluate(s.Session()).Allowed()
	}
	s.Clock.Advance(time.Second)
	s.Assume(bad).Want(401, "revoked")
}

// floodUntilVerificationStops sends a bad attestation until the server refuses it without verifying it.
func floodUntilVerificationStops(t *testing.T, s *Server, attestation string) {
	t.Helper()
	const maxRetries = 1000
	for range 1 + maxRetries {
		answer := s.Assume(attestation).Want(429)
		if strings.Contains(answer.Raw, "are waiting") {
			return
		}
	}
	t.Fatal("the server still verifies each attestation of the flood")
}

// countVerifiedCopies sends ten copies of a bad attestation at once, and returns how many the server verified.
func countVerifiedCopies(s *Server, attestation string) int32 {
	var verified atomic.Int32
	var copies sync.WaitGroup
	for range 10 {
		copies.Go(func() {
			answer := s.Assume(attestation).Want(429)
			if strings.Contains(answer.Raw, "failed attestations") {
				verified.Add(1)
			}
		})
	}
	copies.Wait()
	return verified.Load()
}
