package jose

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"encoding/base64"
	"errors"
	"fmt"
	"math/big"
)

// The algorithms that we sign with.
const (
	ES256 = "ES256"
	EdDSA = "EdDSA"
	RS256 = "RS256"
)

const (
	minRSABits = 2048
	// maxRSABits bounds the work that a stranger's key can cause.
	maxRSABits = 8192
)

var (
	// b64 is strict, so that each value has one spelling.
	b64    = base64.RawURLEncoding.Strict()
	curves = map[string]elliptic.Curve{"P-256": elliptic.P256(), "P-384": elliptic.P384(), "P-521": elliptic.P521()}
)

// A PublicKey is an EC, RSA or Ed25519 public key that is fit for use.
type PublicKey struct {
	// ID is the JWK's "kid".
	ID string
	// Algorithm is its "alg". If it is set, the key is used with no other.
	Algorithm string

	key crypto.PublicKey
	// fields are those of the JWK that its thumbprint covers (RFC 7638).
	fields map[string]string
}

// NewPublicKey wraps a key from the standard library. It refuses a weak one.
func NewPublicKey(key crypto.PublicKey) (*PublicKey, error) {
	fields, err := fieldsOf(key)
	if err != nil {
		return nil, err
	}
	return &PublicKey{key: key, fields: fields}, nil
}

// Crypto returns the key as the standard library has it.
func (k *PublicKey) Crypto() crypto.PublicKey { return k.key }

func (k *PublicKey) mayBeUsedWith(algorithm string) bool {
	return k.Algorithm == "" || k.Algorithm == algorithm
}

func fieldsOf(key crypto.PublicKey) (map[string]string, error) {
	switch key := key.(type) {
	case *ecdsa.PublicKey:
		return ecFields(key)
	case *rsa.PublicKey:
		return rsaFields(key)
	case ed25519.PublicKey:
		if len(key) != ed25519.PublicKeySize {
			return nil, errors.New("an Ed25519 key must have 32 bytes")
		}
		return map[string]string{"kty": "OKP", "crv": "Ed25519", "x": b64.EncodeToString(key)}, nil
	default:
		return nil, fmt.Errorf("a key of type %T is not supported", key)
	}
}

func ecFields(key *ecdsa.PublicKey) (map[string]string, error) {
	point, err := key.Bytes()
	if err != nil || curves[key.Params().Name] == nil {
		return nil, errors.New("an EC key must be on P-256, P-384 or P-521")
	}
	// An uncompressed point is one byte for its form, then X, then Y.
	coordinates := point[1:]
	size := len(coordinates) / 2
	return map[string]string{
		"kty": "EC",
		"crv": key.Params().Name,
		"x":   b64.EncodeToString(coordinates[:size]),
		"y":   b64.EncodeToString(coordinates[size:]),
	}, nil
}

func rsaFields(key *rsa.PublicKey) (map[string]string, error) {
	if bits := key.N.BitLen(); bits < minRSABits || bits > maxRSABits {
		return nil, fmt.Errorf("an RSA key must have %d to %d bits, not %d", minRSABits, maxRSABits, bits)
	}
	// With an exponent of 1, anyone could sign and nothing would be encrypted.
	if key.E < 3 || key.E%2 == 0 || key.N.Bit(0) == 0 {
		return nil, errors.New("the RSA key's exponent or modulus is impossible")
	}
	return map[string]string{
		"kty": "RSA",
		"n":   b64.EncodeToString(key.N.Bytes()),
		"e":   b64.EncodeToString(big.NewInt(int64(key.E)).Bytes()),
	}, nil
}
