package sts

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"runtime"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/limit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A throttle keeps bad attestation from taking the processor or filling the audit log. Good guests may share an address
// with a flood, and only verifying tells them apart. So such an address is slowed down, and not shut out.
type throttle struct {
	failures *limit.Limiter
	lane     limit.Lane
	tried    *lru.Cache[[sha256.Size]byte, bool] // the marks of what has failed, or is waiting
}

const (
	// turn is about ten times what the dearest evidence takes to verify. It covers so many bytes, on one of at most eight cores.
	turn, turnBytes = 10 * time.Millisecond, 32 << 10
	// How long attestation waits that may be new, and any other.
	longWait, shortWait = 2 * time.Second, 100 * time.Millisecond
)

func newThrottle() *throttle {
	t := &throttle{failures: limit.New("failed attestations from this address", 50, 1000)}
	t.tried, _ = lru.New[[sha256.Size]byte, bool](4096) // fails only on a size below 1
	return t
}

// throttled runs verify, in its turn if the sender has failed too often. Such a sender's failures become [api.RateLimited].
func (s *Service) throttled(ctx context.Context, sender, attestationToken string, verify func() error) error {
	t, now := s.throttle, s.config.Now()
	var booked time.Duration
	var mark [sha256.Size]byte
	first := false
	if t.failures.Check(sender, now) != nil {
		patience, fresh := shortWait, s.freshPart(attestationToken)
		mark = sha256.Sum256([]byte(fresh))
		// Marked before it waits, or its copies would fill the lane until the first of them has failed.
		if tried, _ := t.tried.ContainsOrAdd(mark, true); fresh != "" && !tried {
			patience, first = longWait, true
		}
		booked = turn * time.Duration(1+len(attestationToken)/turnBytes) / time.Duration(min(runtime.GOMAXPROCS(0), 8))
		if err := t.lane.Wait(ctx, now, booked, patience); err != nil {
			t.unmark(mark, first)
			return err
		}
	}
	err := verify()
	if code := api.CodeOf(err); err == nil || code != api.AttestationInvalid && code != api.InvalidRequest {
		t.lane.Refund(booked)
		t.unmark(mark, first)
		return err
	}
	return cmp.Or(t.failures.Take(sender, s.config.Now()), err)
}

func (t *throttle) unmark(mark [sha256.Size]byte, own bool) {
	if own {
		t.tried.Remove(mark)
	}
}

// freshPart returns what would be new in each good attestation: a nonce of ours, or a JWT's claims. It verifies nothing.
func (s *Service) freshPart(attestationToken string) string {
	if parts := strings.SplitN(attestationToken, ".", 4); len(parts) == 3 {
		return parts[1]
	}
	var e struct {
		RuntimeData envelope.RuntimeData `json:"runtime_data"`
	}
	document, _ := base64.StdEncoding.DecodeString(attestationToken) // what cannot be read has no nonce
	if strictjson.Unmarshal(document, &e) != nil || e.RuntimeData.Nonce == nil {
		return ""
	}
	if !s.isOurNonce(*e.RuntimeData.Nonce) {
		return ""
	}
	return *e.RuntimeData.Nonce
}
