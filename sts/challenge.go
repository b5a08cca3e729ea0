package sts

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A nonce is its expiry, some random bytes, and a MAC of both. So issuing one stores nothing.
const (
	nonceExpirySize = 8
	nonceBodySize   = nonceExpirySize + 16
	nonceMACSize    = 24
)

var nonceEncoding = base64.RawURLEncoding

// Challenge returns a nonce that can be redeemed once, within five minutes.
func (s *Service) Challenge() api.Challenge {
	expiry := s.config.Now().Add(api.ChallengeLife).Truncate(time.Second).UTC()
	body := make([]byte, nonceBodySize)
	binary.BigEndian.PutUint64(body, uint64(expiry.Unix()))
	rand.Read(body[nonceExpirySize:])
	return api.Challenge{Nonce: s.signNonce(body), ExpiresAt: expiry}
}

func (s *Service) signNonce(body []byte) string {
	mac := hmac.New(sha256.New, s.config.NonceKey)
	mac.Write(body)
	tag := mac.Sum(nil)[:nonceMACSize]
	return nonceEncoding.EncodeToString(slices.Concat(body, tag))
}

// nonceExpiry returns when a nonce expires, if it is ours.
func (s *Service) nonceExpiry(nonce string) (expiry time.Time, ours bool) {
	raw, err := nonceEncoding.DecodeString(nonce)
	if err != nil || len(raw) != nonceBodySize+nonceMACSize {
		return time.Time{}, false
	}
	// The text is compared and not the bytes, so that no other spelling of a spent nonce passes as a new one.
	want := s.signNonce(raw[:nonceBodySize])
	if !hmac.Equal([]byte(nonce), []byte(want)) {
		return time.Time{}, false
	}
	return time.Unix(int64(binary.BigEndian.Uint64(raw)), 0), true
}

func (s *Service) isOurNonce(nonce string) bool {
	_, ours := s.nonceExpiry(nonce)
	return ours
}

// redeemNonce uses up a nonce, so that the evidence which contains it cannot be replayed.
func (s *Service) redeemNonce(ctx context.Context, nonce string) error {
	expiry, ours := s.nonceExpiry(nonce)
	if !ours {
		return badNonce("this server did not issue the nonce")
	}
	left := expiry.Sub(s.config.Now())
	if left <= 0 {
		return badNonce("the nonce has expired")
	}
	issuedAt := expiry.Add(-api.ChallengeLife)
	first, forgotten, err := s.spend(ctx, "nonce/"+nonce, left+clockSlack, issuedAt)
	if err != nil {
		return s.unavailable("the nonce cannot be recorded", err)
	}
	if forgotten {
		return badNonce("the nonce is older than a restore of the store")
	}
	if !first {
		return badNonce("the nonce is already spent, so the evidence is a replay")
	}
	return nil
}

func badNonce(problem string) error {
	return api.Errorf(api.AttestationInvalid, "%s; take a new one from /sts/challenge and attest again", problem)
}
