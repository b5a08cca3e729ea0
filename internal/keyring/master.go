package keyring

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/vouchsafe-sts/vouchsafe/internal/durable"
)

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
