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

const (
	saltSize      = 16
	minPassphrase = 12

	// These are the second set of costs that RFC 9106 recommends.
	argonPasses    = 3
	argonMemoryKiB = 64 << 10
	argonThreads   = 4
)

// A Master says where the master key comes from: a passphrase if there is one, and otherwise a file.
type Master struct {
	Passphrase string
	File       string
	// MayCreate lets a store that has no keys yet get a new file.
	MayCreate bool
}

// String names the source, and never shows the passphrase.
func (m Master) String() string {
	if m.Passphrase != "" {
		return "the passphrase"
	}
	return m.File
}

// sealer derives the sealing key. isNew is set if nothing has been sealed under it yet.
func (m Master) sealer(salt []byte, isNew bool) (seal.Sealer, error) {
	if m.Passphrase != "" {
		if len(m.Passphrase) < minPassphrase {
			return seal.Sealer{}, fmt.Errorf("the master passphrase needs %d characters or more", minPassphrase)
		}
		key := argon2.IDKey([]byte(m.Passphrase), salt, argonPasses, argonMemoryKiB, argonThreads, keySize)
		return seal.New(key), nil
	}
	master, err := m.readFile(isNew)
	if err != nil {
		return seal.Sealer{}, err
	}
	key, err := hkdf.Key(sha256.New, master, salt, "vouchsafe sealing key", keySize)
	if err != nil {
		return seal.Sealer{}, err
	}
	return seal.New(key), nil
}

// readFile returns the master key. It makes a missing one only for new keys, since a new file could not open old ones.
func (m Master) readFile(isNew bool) ([]byte, error) {
	master, err := os.ReadFile(m.File)
	if errors.Is(err, fs.ErrNotExist) && m.MayCreate && isNew {
		master = []byte(hex.EncodeToString(randomBytes(keySize)) + "\n")
		err = durable.WriteFile(m.File, master)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read the master key, which seals the store's keys: %w", err)
	}
	// An editor's line ending must not make it another key. A binary key may end in such bytes by chance.
	const lineEnding = "\r\n"
	trimmed := bytes.TrimRight(master, lineEnding)
	if len(master) < keySize || len(trimmed) < keySize-len(lineEnding) {
		return nil, fmt.Errorf("the master key in %s has %d bytes, and needs %d or more", m.File, len(trimmed), keySize)
	}
	return trimmed, nil
}

// Check returns why the master key cannot seal the keys of a new installation, or nil.
func (m Master) Check() error {
	_, err := m.sealer(make([]byte, saltSize), true)
	return err
}

// Opens returns nil if this is the master key of a value under [StoreKey].
func (m Master) Opens(value []byte) error {
	salt, sealed := splitSalt(value)
	sealer, err := m.sealer(salt, false)
	if err != nil {
		return err
	}
	if _, err := sealer.Open(sealed, StoreKey); err != nil {
		return m.wrongKeyError()
	}
	return nil
}

func (m Master) wrongKeyError() error {
	return fmt.Errorf("%w: %s does not unseal this store's keys; put back the one that it was made with",
		errWrongKey, m)
}

// ChangeMaster seals the keys under another master key. No other server may be running.
func (k *Keyring) ChangeMaster(ctx context.Context, next Master) error {
	salt := randomBytes(saltSize)
	sealer, err := next.sealer(salt, true)
	if err != nil {
		return err
	}
	reseal := func(old []byte) (store.Op, error) {
		_, plain, err := k.unseal(old)
		if err != nil {
			return store.Op{}, err
		}
		return store.Op{Value: slices.Concat(salt, sealer.Seal(plain, StoreKey))}, nil
	}
	if err := store.Change(ctx, k.store, StoreKey, reseal); err != nil {
		return err
	}
	k.salt = salt
	k.master = sealer
	return nil
}
