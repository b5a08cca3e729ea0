package sts

import (
	"crypto"
	"errors"
	"fmt"
	"slices"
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

type signingKey struct {
	*jose.PrivateKey
	federation       bool
	signsFrom, until time.Time
}

func (k *signingKey) liveAt(now time.Time) bool { return k.until.IsZero() || now.Before(k.until) }

type signingKeys []*signingKey

// SetKeys replaces [Config.SigningKeys]. The tokens of a key that is left out stop verifying at once.
func (s *Service) SetKeys(given []SigningKey) error {
	var keys signingKeys
	for i, k := range given {
		private, err := jose.NewPrivateKey(k.Signer)
		if err != nil {
			return fmt.Errorf("signing key %d: %w", i, err)
		}
		keys = append(keys, &signingKey{private, k.Federation, k.SignsFrom, k.Until})
	}
	if keys.signer(false, s.config.Now()) == nil {
		return errors.New("sts: a signing key is required")
	}
	s.tokens.keys.Store(&keys)
	return nil
}

// signer returns the last key that is due or, if the clock is behind them all, the first.
func (keys signingKeys) signer(federation bool, now time.Time) (signer *signingKey) {
	for _, k := range keys {
		if k.federation == federation && k.liveAt(now) && (signer == nil || !now.Before(k.signsFrom)) {
			signer = k
		}
	}
	return signer
}

// verifier returns the key of our own tokens that has this id, or nil.
func (keys signingKeys) verifier(id string, now time.Time) *jose.PublicKey {
	if i := slices.IndexFunc(keys, func(k *signingKey) bool { return k.Public.ID == id && !k.federation && k.liveAt(now) }); i >= 0 {
		return keys[i].Public
	}
	return nil
}

// KeySet returns the JWKS that verifies the service's tokens.
func (s *Service) KeySet() []byte {
	var public []*jose.PublicKey
	for _, k := range *s.tokens.keys.Load() {
		if k.liveAt(s.config.Now()) {
			public = append(public, k.Public)
		}
	}
	set, _ := jose.KeySet(public) // maps of strings always encode
	return set
}
