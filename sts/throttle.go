package sts

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"runtime"
	"strings"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/limit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A throttle keeps bad attestation from using up the processor or filling the audit log.
//
// Good guests may share an address with a flood, and only verifying tells them apart. So an address that
// fails too often is not shut out. Its attestations are verified at a limited pace instead.
type throttle struct {
	// failures counts the failed attestations of each address.
	failures *limit.Limiter
	// schedule paces the attestations of all addresses that are past that limit.
	schedule verifySchedule
	// tried has the hashed [Service.freshPart] of each paced attestation that has failed, or is waiting.
	tried *lru.Cache[[sha256.Size]byte, struct{}]
}

const (
	failedAttestationsPerSecond = 50
	failedAttestationsBurst     = 1000
	maxTriedAttestations        = 4096

	// verifySlot is about ten times what the most expensive evidence takes to verify.
	// An attestation reserves one slot for each verifySlotBytes, on one of at most maxVerifyCores.
	verifySlot      = 10 * time.Millisecond
	verifySlotBytes = 32 << 10
	maxVerifyCores  = 8

	// An attestation that has not been tried may be a good guest's, so it may wait longer than any other.
	maxWaitIfUntried = 2 * time.Second
	maxWaitIfTried   = 100 * time.Millisecond
)

func newThrottle() *throttle {
	tried, _ := lru.New[[sha256.Size]byte, struct{}](maxTriedAttestations) // fails only on a size below 1
	return &throttle{
		failures: limit.New(
			"failed attestations from this address", failedAttestationsPerSecond, failedAttestationsBurst),
		tried: tried,
	}
}

// throttled runs verify, after a wait if the sender has failed too often.
// Such a sender's failures become [api.RateLimited].
func (s *Service) throttled(ctx context.Context, sender, attestationToken string, verify func() error) error {
	now := s.config.Now()
	refund := func() {}
	if s.throttle.failures.Check(sender, now) != nil {
		var err error
		refund, err = s.throttle.waitForSlot(ctx, now, s.freshPart(attestationToken), len(attestationToken))
		if err != nil {
			return err
		}
	}

	verifyErr := verify()
	code := api.CodeOf(verifyErr)
	if code != api.AttestationInvalid && code != api.InvalidRequest {
		// The attestation was good, or the fault was not the sender's.
		refund()
		return verifyErr
	}
	if err := s.throttle.failures.Take(sender, s.config.Now()); err != nil {
		return err
	}
	return verifyErr
}

// waitForSlot waits until an attestation of size bytes may be verified.
// refund gives the slot back, and forgets that the attestation was tried.
func (t *throttle) waitForSlot(ctx context.Context, now time.Time, fresh string, size int) (refund func(), err error) {
	// Record it before it waits, or its copies would fill the schedule until the first of them has failed.
	key := sha256.Sum256([]byte(fresh))
	triedBefore, _ := t.tried.ContainsOrAdd(key, struct{}{})
	untried := fresh != "" && !triedBefore
	forget := func() {
		if untried {
			t.tried.Remove(key)
		}
	}
	maxWait := maxWaitIfTried
	if untried {
		maxWait = maxWaitIfUntried
	}

	slots := 1 + size/verifySlotBytes
	cores := min(runtime.GOMAXPROCS(0), maxVerifyCores)
	duration := verifySlot * time.Duration(slots) / time.Duration(cores)
	if err := t.schedule.wait(ctx, now, duration, maxWait); err != nil {
		forget()
		return nil, err
	}
	return func() {
		t.schedule.refund(duration)
		forget()
	}, nil
}

// freshPart returns what would be new in each good attestation: a nonce of ours, or a JWT's claims.
// It returns "" if there is neither. It verifies no evidence.
func (s *Service) freshPart(attestationToken string) string {
	const jwtParts = 3
	parts := strings.SplitN(attestationToken, ".", jwtParts+1)
	if len(parts) == jwtParts {
		return parts[1]
	}
	var evidence struct {
		RuntimeData envelope.RuntimeData `json:"runtime_data"`
	}
	document, _ := base64.StdEncoding.DecodeString(attestationToken) // what cannot be read has no nonce
	if err := strictjson.Unmarshal(document, &evidence); err != nil {
		return ""
	}
	nonce := evidence.RuntimeData.Nonce
	if nonce == nil || !s.isOurNonce(*nonce) {
		return ""
	}
	return *nonce
}

// A verifySchedule hands out periods of time, in order of arrival. Its zero value is ready for concurrent use.
type verifySchedule struct {
	mu     sync.Mutex
	freeAt time.Time
}

// wait reserves the next period of a duration, and returns when that begins.
// If that is further off than maxWait, it returns an [*api.Error] at once.
func (v *verifySchedule) wait(ctx context.Context, now time.Time, duration, maxWait time.Duration) error {
	delay, ok := v.reserve(now, duration, maxWait)
	if !ok {
		return &api.Error{
			Code:       api.RateLimited,
			Message:    "too many attestations from this address have failed, and too many are waiting; try again",
			RetryAfter: 1,
		}
	}
	select {
	case <-time.After(delay):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (v *verifySchedule) reserve(now time.Time, duration, maxWait time.Duration) (delay time.Duration, ok bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	delay = max(v.freeAt.Sub(now), 0)
	if delay > maxWait {
		return 0, false
	}
	v.freeAt = now.Add(delay + duration)
	return delay, true
}

// refund gives back time that was reserved.
func (v *verifySchedule) refund(duration time.Duration) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.freeAt = v.freeAt.Add(-duration)
}
