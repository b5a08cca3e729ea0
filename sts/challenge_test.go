package sts_test

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

const nonceLifetime = 5 * time.Minute

func assumeWithNonce(s *Server, nonce string) Answer {
	return s.Assume(s.AttestWith(Healthy, Object{"nonce": nonce}))
}

func TestANonceIsAcceptedOnlyOnce(t *testing.T) {
	s := Start(t).Tenant()
	nonce := s.Nonce()
	assumeWithNonce(s, nonce).Want(200)
	assumeWithNonce(s, nonce).Want(401, "attestation_invalid", "already spent")

	// A base64 decoder skips line breaks, which must not give a spent nonce a second spelling.
	assumeWithNonce(s, nonce[:9]+"\n"+nonce[9:]).Want(401, "did not issue")

	NoError(t, s.Restart())
	s.Clock.Advance(nonceLifetime - time.Second)
	assumeWithNonce(s, nonce).Want(401, "already spent")
}

func TestANonceMustComeFromThisServer(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	assumeWithNonce(s, Start(t).Nonce()).Want(401, "attestation_invalid", "did not issue")
	assumeWithNonce(s, "").Want(401, "did not issue")
}

func TestANonceExpires(t *testing.T) {
	s := Start(t).Tenant()
	nonce := s.Nonce()
	NoError(t, s.Restart())
	s.Clock.Advance(nonceLifetime)
	assumeWithNonce(s, nonce).Want(401, "attestation_invalid", "expired")
}

func TestOnlyOneOfConcurrentRequestsRedeemsANonce(t *testing.T) {
	Slow(t)
	s := Start(t).Tenant()
	attestation := s.Attest(Healthy)
	var redeemed atomic.Int32
	var requests sync.WaitGroup
	for range 16 {
		requests.Go(func() {
			if s.Assume(attestation).Status == 200 {
				redeemed.Add(1)
			}
		})
	}
	requests.Wait()
	if redeemed.Load() != 1 {
		t.Errorf("one nonce was redeemed %d times", redeemed.Load())
	}
}
