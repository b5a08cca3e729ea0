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

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/seal"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// StoreKey is where the store has the sealed keys.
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
	// FirstFederationKey, if set, is used where a new store would get a new RSA key. It makes tests faster.
	FirstFederationKey *jose.PrivateKey
}

// Open unseals the keys, and makes those that are missing.
func Open(ctx context.Context, s store.Store, options Options) (*Keyring, error) {
	item, err := s.Get(ctx, StoreKey)
	if err != nil {
		return nil, err
	}
	isNew := item.Revision == 0
	if isNew && options.Algorithm == "" {
		return nil, ErrNoKeys
	}
	k := &Keyring{store: s, now: options.Now, salt: randomBytes(saltSize)}
	if len(item.Value) > saltSize {
		k.salt = item.Value[:saltSize]
	}
	k.master, err = options.Master.sealer(k.salt, isNew)
	if err != nil {
		return nil, err
	}

	err = k.change(ctx, func(c *contents) error {
		if c.Nonce == nil {
			c.Secrets = newSecrets()
		}
		k.Secrets = c.Secrets
		if options.Algorithm == "" {
			return nil
		}
		return c.ensureSigningKeys(options, k.now())
	})
	if !errors.Is(err, errWrongKey) {
		return k, err
	}
	if isNew {
		// Another server made the keys first, with a salt of its own.
		return Open(ctx, s, options)
	}
	return k, options.Master.wrongKeyError()
}

func newSecrets() Secrets {
	return Secrets{
		Nonce:      randomBytes(keySize),
		APIKeyHash: randomBytes(keySize),
		Data:       randomBytes(keySize),
		Audit:      randomBytes(keySize),
	}
}

var errWrongKey = errors.New("wrong master key")

// splitSalt takes a stored value apart. It is the salt, followed by the sealed contents.
func splitSalt(value []byte) (salt, sealed []byte) {
	size := min(saltSize, len(value))
	return value[:size], value[size:]
}

// unseal returns the contents of a stored value, and their encoding. Both are empty if there is no value.
func (k *Keyring) unseal(value []byte) (contents, []byte, error) {
	if value == nil {
		return contents{}, nil, nil
	}
	_, sealed := splitSalt(value)
	plain, err := k.master.Open(sealed, StoreKey)
	if err != nil {
		return contents{}, nil, errWrongKey
	}
	var c contents
	if err := strictjson.UnmarshalOwn(plain, &c); err != nil {
		return contents{}, nil, err
	}
	return c, plain, nil
}

// change edits the stored keys, and returns once this server uses the result.
func (k *Keyring) change(ctx context.Context, edit func(*contents) error) error {
	err := store.Change(ctx, k.store, StoreKey, func(old []byte) (store.Op, error) {
		c, before, err := k.unseal(old)
		if err != nil {
			return store.Op{}, err
		}
		if err := edit(&c); err != nil {
			return store.Op{}, err
		}
		after, err := strictjson.Marshal(c)
		if err != nil {
			return store.Op{}, err
		}
		// Sealing gives other bytes each time, which would look like a change to every server.
		if bytes.Equal(after, before) {
			return store.Op{Value: old}, nil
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
	isUnchanged := item.Revision != 0 && bytes.Equal(item.Value, k.inUse)
	if k.follower == nil || isUnchanged {
		return nil
	}
	c, err := k.unsealOwn(item)
	if err != nil {
		return fmt.Errorf("%w: %w", store.ErrReplaced, err)
	}
	keys, err := c.Signing.parse()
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
	return c.Signing.parse()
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

func randomBytes(size int) []byte {
	random := make([]byte, size)
	rand.Read(random)
	return random
}
