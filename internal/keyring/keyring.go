// Package keyring keeps the server's secret keys in the store, sealed under the
// master key with AES-GCM.
//
// It guarantees that a wrong or missing master key changes nothing, and that
// servers which start together on one store end up with the same keys.
package keyring

import (
	"bytes"
	"context"
	"crypto"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/durable"
	"github.com/vouchsafe-sts/vouchsafe/internal/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/strictjson"
)

const (
	storeKey = "keyring"
	keySize  = 32
)

// A Keyring holds the keys unsealed.
type Keyring struct {
	// Signing has the key that signs first.
	Signing []crypto.Signer
	Nonce   []byte
	// APIKeyHash keys the hashes of API keys.
	APIKeyHash []byte
}

// sealed is the stored form, before sealing.
type sealed struct {
	Signing    []signingKey `json:"signing"`
	Nonce      []byte       `json:"nonce"`
	APIKeyHash []byte       `json:"api_key_hash"`
}

type signingKey struct {
	Algorithm string `json:"algorithm"`
	PKCS8     []byte `json:"pkcs8"`
}

// Options say where the master key is, and what to sign with.
type Options struct {
	MasterKeyFile string
	// MayCreate lets a store that has no keys yet get a new master key.
	MayCreate bool
	// Algorithm gets a new key if it has none. Earlier keys go on verifying.
	Algorithm string
}

// Open unseals the keys, and makes those that are missing.
func Open(ctx context.Context, s store.Store, options Options) (*Keyring, error) {
	for {
		item, err := s.Get(ctx, storeKey)
		if err != nil {
			return nil, err
		}
		aead, err := masterCipher(options.MasterKeyFile, options.MayCreate && item.Revision == 0)
		if err != nil {
			return nil, err
		}
		keys := sealed{Nonce: randomKey(), APIKeyHash: randomKey()}
		if item.Revision != 0 {
			plain, err := aead.Open(nil, nil, item.Value, []byte(storeKey))
			if err != nil {
				return nil, fmt.Errorf("wrong master key: %s does not unseal this store's keys; put back the one that it was made with", options.MasterKeyFile)
			}
			if err := strictjson.UnmarshalOwn(plain, &keys); err != nil {
				return nil, err
			}
		}
		if i := slices.IndexFunc(keys.Signing, func(k signingKey) bool { return k.Algorithm == options.Algorithm }); i >= 0 {
			return keys.open(i)
		}
		plain, err := keys.withNewKey(options.Algorithm)
		if err != nil {
			return nil, err
		}
		_, err = s.Commit(ctx, store.Txn{
			If:   map[string]int64{storeKey: item.Revision},
			Then: []store.Op{{Key: storeKey, Value: aead.Seal(nil, nil, plain, []byte(storeKey))}},
		})
		if err != nil && !errors.Is(err, store.ErrConflict) {
			return nil, err
		}
	}
}

func (k sealed) withNewKey(algorithm string) ([]byte, error) {
	key, err := jose.GenerateKey(algorithm)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key.Signer())
	if err != nil {
		return nil, err
	}
	k.Signing = append(k.Signing, signingKey{algorithm, der})
	return strictjson.Marshal(k)
}

func (k sealed) open(signing int) (*Keyring, error) {
	ring := &Keyring{Nonce: k.Nonce, APIKeyHash: k.APIKeyHash}
	for _, stored := range k.Signing {
		key, err := jose.ParsePKCS8(stored.PKCS8)
		if err != nil {
			return nil, err
		}
		ring.Signing = append(ring.Signing, key.Signer())
	}
	ring.Signing[0], ring.Signing[signing] = ring.Signing[signing], ring.Signing[0]
	return ring, nil
}

func randomKey() []byte {
	key := make([]byte, keySize)
	rand.Read(key)
	return key
}

func masterCipher(path string, mayCreate bool) (cipher.AEAD, error) {
	master, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) && mayCreate {
		master = []byte(hex.EncodeToString(randomKey()) + "\n")
		err = durable.WriteFile(path, master)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read the master key, which seals the store's keys: %w", err)
	}
	// An editor's line ending must not make it another key. A binary key may end in such a byte by chance.
	trimmed := bytes.TrimRight(master, "\r\n")
	if len(master) < keySize || len(trimmed) < keySize-2 {
		return nil, fmt.Errorf("the master key in %s has %d bytes, and needs %d or more", path, len(trimmed), keySize)
	}
	key, err := hkdf.Key(sha256.New, trimmed, nil, "vouchsafe sealing key", keySize)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}
