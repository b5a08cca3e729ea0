package keyring

import (
	"context"
	"crypto/x509"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// What a signing key is for.
const (
	UseSessions   = "sessions"
	UseFederation = "federation"
)

const (
	// DefaultDelay is how long a new key is published before it signs. kbshook looks every ten minutes.
	DefaultDelay = 15 * time.Minute
	// overlap is the longest life of a token, and a margin for clocks.
	overlap = 24*time.Hour + 5*time.Minute
	maxKeys = 40
)

var uses = []string{UseSessions, UseFederation}

// The values of [Key.State], in the order in which a key has them.
const (
	stateNext      = "next"
	stateSigning   = "signing"
	stateVerifying = "verifying"
	stateExpired   = "expired"
)

// A Key describes a signing key.
type Key struct {
	ID        string    `json:"kid"`
	Algorithm string    `json:"alg"`
	Use       string    `json:"use"`
	SignsFrom time.Time `json:"signs_from"`
	// PublishedUntil is set once it has a successor.
	PublishedUntil time.Time `json:"published_until,omitzero"`
	// State is next, signing, verifying or expired.
	State string `json:"state,omitzero"`
}

type signingKey struct {
	Key
	PKCS8 []byte `json:"pkcs8"`
}

// signingKeys are in the order in which they sign.
type signingKeys []*signingKey

// ensureSigningKeys makes the keys that are missing, and begins a rotation if the configured algorithm has changed.
func (c *contents) ensureSigningKeys(options Options, now time.Time) error {
	if err := c.Signing.ensure(UseSessions, options.Algorithm, now); err != nil {
		return err
	}
	if options.FirstFederationKey != nil && c.Signing.newest(UseFederation) == nil {
		return c.Signing.add(UseFederation, options.FirstFederationKey, now, 0)
	}
	// RS256 is the only algorithm that every cloud takes.
	return c.Signing.ensure(UseFederation, jose.RS256, now)
}

func (keys *signingKeys) ensure(use, algorithm string, now time.Time) error {
	newest := keys.newest(use)
	if newest == nil {
		return keys.generate(use, algorithm, now, 0)
	}
	if newest.Algorithm != algorithm {
		return keys.generate(use, algorithm, now, DefaultDelay)
	}
	return nil
}

// newest returns the last key for a use, or nil.
func (keys signingKeys) newest(use string) *signingKey {
	for _, k := range slices.Backward(keys) {
		if k.Use == use {
			return k
		}
	}
	return nil
}

// generate adds a new key.
func (keys *signingKeys) generate(use, algorithm string, now time.Time, delay time.Duration) error {
	for {
		private, err := jose.GenerateKey(algorithm)
		if err != nil {
			return err
		}
		// A command line would take an id that begins with "-" for a flag.
		if !strings.HasPrefix(private.Public.ID, "-") {
			return keys.add(use, private, now, delay)
		}
	}
}

// add adds a key that signs after a delay. It replaces any that has not begun to sign, and drops expired keys.
func (keys *signingKeys) add(use string, private *jose.PrivateKey, now time.Time, delay time.Duration) error {
	added, err := newSigningKey(use, private, now.Add(delay))
	if err != nil {
		return err
	}
	var kept signingKeys
	for _, k := range *keys {
		// A server whose clock is ahead may already sign with a key that is nearly due, so that one stays.
		isReplaced := k.Use == use && keys.state(k, now.Add(time.Minute)) == stateNext
		if !isReplaced && keys.state(k, now) != stateExpired {
			kept = append(kept, k)
		}
	}
	if len(kept) >= maxKeys {
		return api.Errorf(api.LimitExceeded, "there are %d keys, which is the limit; retire some", maxKeys)
	}
	if previous := kept.newest(use); previous != nil {
		previous.PublishedUntil = added.SignsFrom.Add(overlap)
	}
	kept = append(kept, added)
	*keys = kept
	return nil
}

func newSigningKey(use string, private *jose.PrivateKey, signsFrom time.Time) (*signingKey, error) {
	der, err := x509.MarshalPKCS8PrivateKey(private.Signer())
	if err != nil {
		return nil, err
	}
	key := Key{
		ID:        private.Public.ID,
		Algorithm: private.Public.Algorithm,
		Use:       use,
		SignsFrom: signsFrom.Truncate(time.Second).UTC(),
	}
	return &signingKey{Key: key, PKCS8: der}, nil
}

// signer returns the last key for a use that is due or, if the clock is behind them all, the first.
func (keys signingKeys) signer(use string, now time.Time) *signingKey {
	var signer *signingKey
	for _, k := range keys {
		if k.Use == use && (signer == nil || !now.Before(k.SignsFrom)) {
			signer = k
		}
	}
	return signer
}

func (keys signingKeys) state(k *signingKey, now time.Time) string {
	signer := keys.signer(k.Use, now)
	switch {
	case k == signer:
		return stateSigning
	case slices.Index(keys, k) > slices.Index(keys, signer):
		return stateNext
	case now.Before(k.PublishedUntil):
		return stateVerifying
	default:
		return stateExpired
	}
}

func (keys signingKeys) parse() ([]sts.SigningKey, error) {
	var parsed []sts.SigningKey
	for _, k := range keys {
		private, err := jose.ParsePKCS8(k.PKCS8)
		if err != nil {
			return nil, err
		}
		parsed = append(parsed, sts.SigningKey{
			Signer:     private.Signer(),
			Federation: k.Use == UseFederation,
			SignsFrom:  k.SignsFrom,
			Until:      k.PublishedUntil,
		})
	}
	return parsed, nil
}

// List describes the signing keys.
func (k *Keyring) List(ctx context.Context) ([]Key, error) {
	c, err := k.read(ctx)
	if err != nil {
		return nil, err
	}
	var list []Key
	for _, key := range c.Signing {
		key.State = c.Signing.state(key, k.now())
		list = append(list, key.Key)
	}
	return list, nil
}

// Rotate publishes a new key for each use, which signs after a delay.
func (k *Keyring) Rotate(ctx context.Context, delay time.Duration) error {
	return k.change(ctx, func(c *contents) error {
		for _, use := range uses {
			algorithm := c.Signing.newest(use).Algorithm
			if err := c.Signing.generate(use, algorithm, k.now(), delay); err != nil {
				return err
			}
		}
		return nil
	})
}

// Retire removes a key. Only with force does it remove one whose tokens may still be valid, which revokes them.
func (k *Keyring) Retire(ctx context.Context, id string, force bool) error {
	return k.change(ctx, func(c *contents) error {
		i := slices.IndexFunc(c.Signing, func(key *signingKey) bool { return key.ID == id })
		if i < 0 {
			return api.Errorf(api.NotFound, "there is no key %.100q", id)
		}
		key := c.Signing[i]
		state := c.Signing.state(key, k.now())
		if state == stateSigning {
			return api.Errorf(api.InUse, "the key signs now; rotate first, with no delay if it has leaked")
		}
		if state == stateVerifying && !force {
			return api.Errorf(api.InUse, "its tokens may be live until %s; wait, or force it, which ends them",
				key.PublishedUntil.Format(time.RFC3339))
		}
		c.Signing = slices.Delete(c.Signing, i, i+1)
		// If the retired key was to be its successor, the one before it must stay published.
		c.Signing.newest(key.Use).PublishedUntil = time.Time{}
		return nil
	})
}

// ReplaceAll puts new keys in place of all that there are, which revokes every token.
func (k *Keyring) ReplaceAll(ctx context.Context) error {
	return k.change(ctx, func(c *contents) error {
		var fresh signingKeys
		for _, use := range uses {
			algorithm := c.Signing.newest(use).Algorithm
			if err := fresh.generate(use, algorithm, k.now(), 0); err != nil {
				return err
			}
		}
		c.Signing = fresh
		return nil
	})
}
