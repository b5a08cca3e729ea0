package sts

import (
	"crypto"
	"errors"
	"fmt"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
)

// A SigningKey is a P-256, Ed25519 or RSA key. It is published from the moment that the service has it.
type SigningKey struct {
	Signer crypto.Signer
	// Federation marks an RSA key for the tokens that others take, which Vouchsafe itself never does.
	Federation bool
	// SignsFrom is when it takes over from the keys before it in the list.
	SignsFrom time.Time
	// Until, if set, is when it stops being published and verifying.
	Until time.Time
}

// A keyUse keeps the two kinds of token apart, so that one made for a cloud never passes as ours.
type keyUse int

const (
	ownTokens keyUse = iota
	federationTokens
)

type signingKey struct {
	*jose.PrivateKey
	use       keyUse
	signsFrom time.Time
	until     time.Time
}

type signingKeys []*signingKey

// SetKeys replaces [Config.SigningKeys]. The tokens of a key that is left out stop verifying at once.
func (s *Service) SetKeys(given []SigningKey) error {
	var keys signingKeys
	for i, k := range given {
		private, err := jose.NewPrivateKey(k.Signer)
		if err != nil {
			return fmt.Errorf("signing key %d: %w", i, err)
		}
		key := &signingKey{PrivateKey: private, use: ownTokens, signsFrom: k.SignsFrom, until: k.Until}
		if k.Federation {
			key.use = federationTokens
		}
		keys = append(keys, key)
	}
	if keys.signer(ownTokens, s.config.Now()) == nil {
		return errors.New("sts: a signing key is required")
	}
	s.tokens.keys.Store(&keys)
	return nil
}

// signer returns the last key that is due or, if the clock is behind them all, the first. It may be nil.
func (keys signingKeys) signer(use keyUse, now time.Time) *signingKey {
	var signer *signingKey
	for _, k := range keys {
		if k.use != use || hasExpired(k.until, now) {
			continue
		}
		if signer == nil || !now.Before(k.signsFrom) {
			signer = k
		}
	}
	return signer
}

// verifier returns the key of our own tokens that has this id, or nil.
func (keys signingKeys) verifier(id string, now time.Time) *jose.PublicKey {
	for _, k := range keys {
		if k.Public.ID == id && k.use == ownTokens && !hasExpired(k.until, now) {
			return k.Public
		}
	}
	return nil
}

// KeySet returns the JWKS that verifies the service's tokens.
func (s *Service) KeySet() []byte {
	var public []*jose.PublicKey
	for _, k := range *s.tokens.keys.Load() {
		if !hasExpired(k.until, s.config.Now()) {
			public = append(public, k.Public)
		}
	}
	set, _ := jose.KeySet(public) // maps of strings always encode
	return set
}
