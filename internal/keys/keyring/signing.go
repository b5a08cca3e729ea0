package keyring

import (
	"context"
	"crypto/x509"
	"slices"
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

func algorithmFor(use, configured string) string {
	if use == UseFederation {
		return jose.RS256 // the only one that every cloud takes
	}
	return configured
}

func (keys signingKeys) newest(use string) (newest *signingKey) {
	for _, k := range keys {
		if k.Use == use {
			newest = k
		}
	}
	return newest
}

// with adds a key. It takes the place of any that has not begun to sign, and expired keys go.
func (keys signingKeys) with(use, algorithm string, now time.Time, delay time.Duration) (signingKeys, error) {
	private, err := jose.GenerateKey(algorithm)
	for err == nil && private.Public.ID[0] == '-' { // a command line would take that id for a flag
		private, err = jose.GenerateKey(algorithm)
	}
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(private.Signer())
	if err != nil {
		return nil, err
	}
	keys = slices.DeleteFunc(slices.Clone(keys), func(k *signingKey) bool {
		// A server whose clock is ahead may already sign with one that is nearly due.
		return keys.state(k, now) == "expired" || k.Use == use && keys.state(k, now.Add(time.Minute)) == "next"
	})
	if len(keys) >= maxKeys {
		return nil, api.Errorf(api.LimitExceeded, "there are %d keys, which is the limit; retire some", maxKeys)
	}
	added := &signingKey{Key{ID: private.Public.ID, Algorithm: algorithm, Use: use, SignsFrom: now.Add(delay).Truncate(time.Second).UTC()}, der}
	if before := keys.newest(use); before != nil {
		before.PublishedUntil = added.SignsFrom.Add(overlap)
	}
	return append(keys, added), nil
}

func (keys signingKeys) state(k *signingKey, now time.Time) string {
	var signer *signingKey
	for _, other := range keys {
		if other.Use == k.Use && (signer == nil || !now.Before(other.SignsFrom)) {
			signer = other
		}
	}
	switch {
	case k == signer:
		return "signing"
	case slices.Index(keys, k) > slices.Index(keys, signer):
		return "next"
	case now.Before(k.PublishedUntil):
		return "verifying"
	default:
		return "expired"
	}
}

func (keys signingKeys) open() (opened []sts.SigningKey, err error) {
	for _, k := range keys {
		private, err := jose.ParsePKCS8(k.PKCS8)
		if err != nil {
			return nil, err
		}
		opened = append(opened, sts.SigningKey{Signer: private.Signer(), Federation: k.Use == UseFederation, SignsFrom: k.SignsFrom, Until: k.PublishedUntil})
	}
	return opened, nil
}

// List describes the signing keys.
func (k *Keyring) List(ctx context.Context) (list []Key, err error) {
	c, err := k.read(ctx)
	for _, key := range c.Signing {
		key.State = c.Signing.state(key, k.now())
		list = append(list, key.Key)
	}
	return list, err
}

// Rotate publishes a new key for each use, which signs after a delay.
func (k *Keyring) Rotate(ctx context.Context, delay time.Duration) error {
	return k.change(ctx, func(c *contents) (err error) {
		for _, use := range []string{UseSessions, UseFederation} {
			if c.Signing, err = c.Signing.with(use, c.Signing.newest(use).Algorithm, k.now(), delay); err != nil {
				return err
			}
		}
		return nil
	})
}

// Retire removes a key. Only with force does it remove one whose tokens may be live, which ends them.
func (k *Keyring) Retire(ctx context.Context, id string, force bool) error {
	return k.change(ctx, func(c *contents) error {
		i := slices.IndexFunc(c.Signing, func(key *signingKey) bool { return key.ID == id })
		if i < 0 {
			return api.Errorf(api.NotFound, "there is no key %.100q", id)
		}
		key := c.Signing[i]
		switch state := c.Signing.state(key, k.now()); {
		case state == "signing":
			return api.Errorf(api.InUse, "the key signs now; rotate first, with no delay if it has leaked")
		case state == "verifying" && !force:
			return api.Errorf(api.InUse, "its tokens may be live until %s; wait, or force it, which ends them", key.PublishedUntil.Format(time.RFC3339))
		}
		c.Signing = slices.Delete(c.Signing, i, i+1)
		c.Signing.newest(key.Use).PublishedUntil = time.Time{}
		return nil
	})
}

// ReplaceAll puts new keys in place of all that there are, which ends every token.
func (k *Keyring) ReplaceAll(ctx context.Context) error {
	return k.change(ctx, func(c *contents) (err error) {
		var fresh signingKeys
		for _, use := range []string{UseSessions, UseFederation} {
			if fresh, err = fresh.with(use, c.Signing.newest(use).Algorithm, k.now(), 0); err != nil {
				return err
			}
		}
		c.Signing = fresh
		return nil
	})
}
