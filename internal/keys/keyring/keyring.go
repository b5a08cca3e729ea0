// Package keyring keeps the server's secret keys in the store, sealed under the
// master key with AES-GCM.
//
// It guarantees that a wrong or missing master key changes nothing; that servers
// which start together on one store end up with the same keys; and that a signing
// key is published before it signs, and until its last token has expired.
package keyring

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/seal"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// StoreKey holds the sealed keys.
const StoreKey = "keyring"

const keySize = 32

// ErrNoKeys is about a store that has no value under [StoreKey].
var ErrNoKeys = errors.New("the store has no keys, so it was emptied, or no server has ever run on it")

// Secrets are the keys that never change.
type Secrets struct {
	Nonce []byte `json:"nonce"`
	// APIKeyHash keys the hashes of API keys.
	APIKeyHash []byte `json:"api_key_hash"`
	// Data seals what objects keep secret, so that a new master key changes only the keyring.
	Data []byte `json:"data"`
	// Audit is the seed of the key that signs the audit log's checkpoints.
	Audit []byte `json:"audit"`
}

// contents is the stored form, before sealing.
type contents struct {
	Secrets
	Signing signingKeys `json:"signing"`
}

// A Keyring is safe for concurrent use.
type Keyring struct {
	Secrets

	store  store.Store
	salt   []byte
	master seal.Sealer
	now    func() time.Time

	// refreshing is held from reading the keys until they are in use, so that older ones never replace newer.
	// Revisions cannot tell which are older, since a restore takes them back.
	refreshing sync.Mutex
	inUse      []byte // as stored
	follower   func([]sts.SigningKey) error
}

// Options say where the master key is, and what to sign with.
type Options struct {
	Master Master
	// Algorithm, if it is not that of the newest key, causes a rotation. Empty, nothing is made or changed.
	Algorithm string
	Now       func() time.Time
}

// Open unseals the keys, and makes those that are missing.
func Open(ctx context.Context, s store.Store, options Options) (*Keyring, error) {
	item, err := s.Get(ctx, StoreKey)
	if err != nil {
		return nil, err
	}
	k := &Keyring{store: s, now: options.Now, salt: randomKey()[:saltSize]}
	if item.Revision == 0 && options.Algorithm == "" {
		return nil, ErrNoKeys
	} else if len(item.Value) > saltSize {
		k.salt = item.Value[:saltSize]
	}
	if k.master, err = options.Master.sealer(k.salt, item.Revision == 0); err != nil {
		return nil, err
	}
	err = k.change(ctx, func(c *contents) (err error) {
		if c.Nonce == nil {
			c.Secrets = Secrets{randomKey(), randomKey(), randomKey(), randomKey()}
		}
		if k.Secrets = c.Secrets; options.Algorithm == "" {
			return nil
		}
		for _, use := range []string{UseSessions, UseFederation} {
			algorithm := algorithmFor(use, options.Algorithm)
			if newest := c.Signing.newest(use); newest == nil {
				c.Signing, err = c.Signing.with(use, algorithm, k.now(), 0)
			} else if newest.Algorithm != algorithm {
				c.Signing, err = c.Signing.with(use, algorithm, k.now(), DefaultDelay)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	if errors.Is(err, errWrongKey) && item.Revision == 0 { // another server was first, with a salt of its own
		return Open(ctx, s, options)
	} else if errors.Is(err, errWrongKey) {
		err = options.Master.wrong()
	}
	return k, err
}

var errWrongKey = errors.New("wrong master key")

func (k *Keyring) unseal(value []byte) (c contents, plain []byte, err error) {
	if value == nil {
		return c, nil, nil
	}
	if plain, err = k.master.Open(value[min(saltSize, len(value)):], StoreKey); err != nil {
		return c, nil, errWrongKey
	}
	err = strictjson.UnmarshalOwn(plain, &c)
	return c, plain, err
}

// change edits the stored keys, and returns once this server uses the result.
func (k *Keyring) change(ctx context.Context, edit func(*contents) error) error {
	err := store.Change(ctx, k.store, StoreKey, func(old []byte) (store.Op, error) {
		c, before, err := k.unseal(old)
		if err == nil {
			err = edit(&c)
		}
		if err != nil {
			return store.Op{}, err
		}
		after, err := strictjson.Marshal(c)
		if err != nil || bytes.Equal(after, before) {
			return store.Op{Value: old}, err
		}
		return store.Op{Value: slices.Concat(k.salt, k.master.Seal(after, StoreKey))}, nil
	})
	if err != nil {
		return err
	}
	return k.Refresh(ctx)
}

// Refresh returns once this server uses the signing keys that are in the store now.
// It fails with [store.ErrReplaced] if those are not this installation's.
func (k *Keyring) Refresh(ctx context.Context) error {
	k.refreshing.Lock()
	defer k.refreshing.Unlock()
	item, err := k.store.Get(ctx, StoreKey)
	if err != nil {
		return err
	}
	if k.follower == nil || item.Revision != 0 && bytes.Equal(item.Value, k.inUse) {
		return nil
	}
	c, err := k.unsealOwn(item)
	if err != nil {
		return fmt.Errorf("%w: %w", store.ErrReplaced, err)
	}
	keys, err := c.Signing.open()
	if err != nil {
		return err
	}
	if err := k.follower(keys); err != nil {
		return err
	}
	k.inUse = item.Value
	return nil
}

// Recognize returns the keys in a store, still sealed, if they are this installation's.
func (k *Keyring) Recognize(ctx context.Context, s store.Store) (store.Item, error) {
	item, err := s.Get(ctx, StoreKey)
	if err != nil {
		return item, err
	}
	_, err = k.unsealOwn(item)
	return item, err
}

var errForeignKeys = errors.New("the store's keys are another installation's, or are sealed under another master key")

// unsealOwn opens the keys of the installation that k was opened on. Those of another have another salt,
// and so do not unseal even if the master key is the same.
func (k *Keyring) unsealOwn(item store.Item) (contents, error) {
	if item.Revision == 0 {
		return contents{}, ErrNoKeys
	}
	c, _, err := k.unseal(item.Value)
	if errors.Is(err, errWrongKey) {
		return c, errForeignKeys
	}
	return c, err
}

// Signing returns the signing keys as they are now.
func (k *Keyring) Signing(ctx context.Context) ([]sts.SigningKey, error) {
	c, err := k.read(ctx)
	if err != nil {
		return nil, err
	}
	return c.Signing.open()
}

func (k *Keyring) read(ctx context.Context) (contents, error) {
	item, err := k.store.Get(ctx, StoreKey)
	if err != nil {
		return contents{}, err
	}
	c, _, err := k.unseal(item.Value)
	return c, err
}

// Follow returns a function that, until its context ends, calls set whenever any server changes the signing keys.
func (k *Keyring) Follow(set func([]sts.SigningKey) error) func(context.Context) error {
	k.refreshing.Lock()
	defer k.refreshing.Unlock()
	k.follower = set
	return func(ctx context.Context) error {
		return k.store.Watch(ctx, StoreKey, func(store.Update) error { return k.Refresh(ctx) })
	}
}

func randomKey() []byte {
	key := make([]byte, keySize)
	rand.Read(key)
	return key
}
