// Package seal encrypts what the server keeps at rest, with AES-256-GCM.
//
// It guarantees that what was sealed for one purpose opens for no other.
package seal

import (
	"crypto/aes"
	"crypto/cipher"
	"errors"
)

// A Sealer is safe for concurrent use.
type Sealer struct{ aead cipher.AEAD }

// New takes a key of 32 bytes. Callers derive that themselves, so a key that AES refuses is a bug, and panics.
func New(key []byte) Sealer {
	block, err := aes.NewCipher(key)
	if err != nil {
		panic(err)
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	if err != nil {
		panic(err)
	}
	return Sealer{aead}
}

// Seal encrypts plain for a purpose.
func (s Sealer) Seal(plain []byte, purpose string) []byte {
	return s.aead.Seal(nil, nil, plain, []byte(purpose))
}

// Open decrypts what was sealed for the same purpose.
func (s Sealer) Open(sealed []byte, purpose string) ([]byte, error) {
	plain, err := s.aead.Open(nil, nil, sealed, []byte(purpose))
	if err != nil {
		return nil, errors.New("it was sealed under another key, or for something else")
	}
	return plain, nil
}
