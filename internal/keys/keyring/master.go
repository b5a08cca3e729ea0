package keyring

import (
	"bytes"
	"context"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"golang.org/x/crypto/argon2"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/seal"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
)

const saltSize, minPassphrase = 16, 12

// A Master says where the master key comes from: a passphrase if there is one, and otherwise a file.
type Master struct {
	Passphrase, File string
	// MayCreate lets a store that has no keys yet get a new file.
	MayCreate bool
}

func (m Master) String() string {
	if m.Passphrase != "" {
		return "the passphrase"
	}
	return m.File
}

// sealer derives the sealing key. The salt stands before the sealed keys in the store.
func (m Master) sealer(salt []byte, isNew bool) (seal.Sealer, error) {
	if m.Passphrase != "" {
		if len(m.Passphrase) < minPassphrase {
			return seal.Sealer{}, fmt.Errorf("the master passphrase needs %d characters or more", minPassphrase)
		}
		return seal.New(argon2.IDKey([]byte(m.Passphrase), salt, 3, 64<<10, 4, keySize)), nil // as RFC 9106 advises
	}
	master, err := os.ReadFile(m.File)
	if errors.Is(err, fs.ErrNotExist) && m.MayCreate && isNew {
		master = []byte(hex.EncodeToString(randomKey()) + "\n")
		err = durable.WriteFile(m.File, master)
	}
	if err != nil {
		return seal.Sealer{}, fmt.Errorf("cannot read the master key, which seals the store's keys: %w", err)
	}
	// An editor's line ending must not make it another key. A binary key may end in such a byte by chance.
	trimmed := bytes.TrimRight(master, "\r\n")
	if len(master) < keySize || len(trimmed) < keySize-2 {
		return seal.Sealer{}, fmt.Errorf("the master key in %s has %d bytes, and needs %d or more", m.File, len(trimmed), keySize)
	}
	key, err := hkdf.Key(sha256.New, trimmed, salt, "vouchsafe sealing key", keySize)
	if err != nil {
		return seal.Sealer{}, err
	}
	return seal.New(key), nil
}

// Check returns why the master key cannot seal the keys of a new installation, or nil.
func (m Master) Check() error {
	_, err := m.sealer(make([]byte, saltSize), true)
	return err
}

// ChangeMaster seals the keys under another master key. No other server may be running.
func (k *Keyring) ChangeMaster(ctx context.Context, next Master) error {
	salt := randomKey()[:saltSize]
	sealer, err := next.sealer(salt, true)
	if err != nil {
		return err
	}
	err = store.Change(ctx, k.store, StoreKey, func(old []byte) (store.Op, error) {
		_, plain, err := k.unseal(old)
		return store.Op{Value: slices.Concat(salt, sealer.Seal(plain, StoreKey))}, err
	})
	if err == nil {
		k.salt, k.master = salt, sealer
	}
	return err
}

func (m Master) wrong() error {
	return fmt.Errorf("%w: %s does not unseal this store's keys; put back the one that it was made with", errWrongKey, m)
}

// Opens returns nil if this is the master key of a value under [StoreKey].
func (m Master) Opens(value []byte) error {
	salt := value[:min(saltSize, len(value))]
	sealer, err := m.sealer(salt, false)
	if err != nil {
		return err
	} else if _, err := sealer.Open(value[len(salt):], StoreKey); err != nil {
		return m.wrong()
	}
	return nil
}
