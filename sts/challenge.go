package sts

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A nonce is its expiry, some random bytes, and a MAC of both. So issuing one stores nothing.
const (
	nonceBodySize = 8 + 16
	nonceMACSize  = 24
	// clockSlack keeps a spent nonce on record although clocks differ, or step back.
	clockSlack = time.Minute
)

var nonceEncoding = base64.RawURLEncoding

// Challenge returns a nonce that can be redeemed once, within five minutes.
func (s *Service) Challenge() api.Challenge {
	expiry := s.config.Now().Add(api.ChallengeLife).Truncate(time.Second).UTC()
	body := make([]byte, nonceBodySize)
	binary.BigEndian.PutUint64(body, uint64(expiry.Unix()))
	rand.Read(body[8:])
	return api.Challenge{Nonce: s.nonce(body), ExpiresAt: expiry}
}

func (s *Service) nonce(body []byte) string {
	mac := hmac.New(sha256.New, s.config.NonceKey)
	mac.Write(body)
	return nonceEncoding.EncodeToString(append(body[:nonceBodySize:nonceBodySize], mac.Sum(nil)[:nonceMACSize]...))
}

// issued returns the expiry of a nonce of ours. It compares the text, so that no
// other spelling of a spent nonce passes as a new one.
func (s *Service) issued(nonce string) (expiry time.Time, ours bool) {
	raw, err := nonceEncoding.DecodeString(nonce)
	if err != nil || len(raw) != nonceBodySize+nonceMACSize || !hmac.Equal([]byte(nonce), []byte(s.nonce(raw[:nonceBodySize]))) {
		return time.Time{}, false
	}
	return time.Unix(int64(binary.BigEndian.Uint64(raw)), 0), true
}

func (s *Service) redeem(ctx context.Context, nonce string) error {
	const wayOut = "; take a new one from /sts/challenge and attest again"
	expiry, ours := s.issued(nonce)
	if !ours {
		return api.Errorf(api.AttestationInvalid, "this server did not issue the nonce"+wayOut)
	}
	left := expiry.Sub(s.config.Now())
	if left <= 0 {
		return api.Errorf(api.AttestationInvalid, "the nonce has expired"+wayOut)
	}
	first, forgotten, err := s.spend(ctx, "nonce/"+nonce, left+clockSlack, expiry.Add(-api.ChallengeLife))
	if err != nil {
		return s.unavailable("the nonce cannot be recorded", err)
	}
	if forgotten {
		return api.Errorf(api.AttestationInvalid, "the nonce is older than a restore of the store"+wayOut)
	}
	if !first {
		return api.Errorf(api.AttestationInvalid, "the nonce is already spent, so the evidence is a replay"+wayOut)
	}
	return nil
}
