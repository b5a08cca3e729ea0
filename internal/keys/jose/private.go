package jose

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
)

// A PrivateKey signs and decrypts.
type PrivateKey struct {
	// Public has the thumbprint as its ID, and is pinned to the algorithm that the key signs with.
	Public *PublicKey

	key crypto.Signer
}

// GenerateKey makes a key for [ES256], [EdDSA] or [RS256].
func GenerateKey(algorithm string) (*PrivateKey, error) {
	var key crypto.Signer
	var err error
	switch algorithm {
	case ES256:
		key, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	case EdDSA:
		_, key, err = ed25519.GenerateKey(rand.Reader)
	case RS256:
		key, err = rsa.GenerateKey(rand.Reader, minRSABits)
	default:
		err = fmt.Errorf("unknown signing algorithm %q; expected %s, %s or %s", algorithm, ES256, EdDSA, RS256)
	}
	if err != nil {
		return nil, err
	}
	return NewPrivateKey(key)
}

// NewPrivateKey wraps a key from the standard library.
func NewPrivateKey(key crypto.Signer) (*PrivateKey, error) {
	public, err := NewPublicKey(key.Public())
	if err != nil {
		return nil, err
	}
	public.ID = public.Thumbprint()
	public.Algorithm = public.signatureAlgorithms()[0]
	return &PrivateKey{Public: public, key: key}, nil
}

// Signer returns the key as the standard library has it.
func (k *PrivateKey) Signer() crypto.Signer { return k.key }

// ParsePrivatePEM reads a private key in PKCS #8, PKCS #1 or SEC 1.
func ParsePrivatePEM(text []byte) (*PrivateKey, error) {
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if key, err := x509.ParsePKCS1PrivateKey(block.Bytes); err == nil {
			return NewPrivateKey(key)
		}
		if key, err := x509.ParseECPrivateKey(block.Bytes); err == nil {
			return NewPrivateKey(key)
		}
		if block.Type == "PRIVATE KEY" {
			return ParsePKCS8(block.Bytes)
		}
	}
	return nil, errors.New("there is no unencrypted private key in PEM")
}

// ParsePKCS8 reads a private key in PKCS #8.
func ParsePKCS8(der []byte) (*PrivateKey, error) {
	key, err := x509.ParsePKCS8PrivateKey(der)
	if err != nil {
		return nil, err
	}
	signer, ok := key.(crypto.Signer)
	if !ok {
		return nil, fmt.Errorf("a key of type %T cannot sign", key)
	}
	return NewPrivateKey(signer)
}
