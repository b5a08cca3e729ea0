// Package jose signs, verifies and encrypts JOSE objects. It is the only
// package that imports jwx, and uses it for the cryptography alone.
//
// It guarantees that the key, never the token, decides which algorithms are
// possible; that no symmetric or private key is taken as a public one or
// published; that a header with "crit" is refused; and that nothing is fetched.
package jose

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"maps"
	"math/big"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// The algorithms that we sign with.
const (
	ES256 = "ES256"
	EdDSA = "EdDSA"
	RS256 = "RS256"
)

const minRSABits, maxRSABits = 2048, 8192

var (
	b64    = base64.RawURLEncoding.Strict()
	curves = map[string]elliptic.Curve{"P-256": elliptic.P256(), "P-384": elliptic.P384(), "P-521": elliptic.P521()}
)

// A PublicKey is an EC, RSA or Ed25519 public key that is fit for use.
type PublicKey struct {
	// ID and Algorithm are the JWK's "kid" and "alg". An Algorithm pins the key to it.
	ID, Algorithm string

	key     crypto.PublicKey
	members map[string]string // those of RFC 7638
}

// NewPublicKey wraps a key from the standard library.
func NewPublicKey(key crypto.PublicKey) (*PublicKey, error) {
	k := &PublicKey{key: key}
	switch key := key.(type) {
	case *ecdsa.PublicKey:
		point, err := key.Bytes()
		if err != nil || curves[key.Params().Name] == nil {
			return nil, errors.New("an EC key must be on P-256, P-384 or P-521")
		}
		x, y := point[1:1+len(point)/2], point[1+len(point)/2:]
		k.members = map[string]string{"kty": "EC", "crv": key.Params().Name, "x": b64.EncodeToString(x), "y": b64.EncodeToString(y)}
	case *rsa.PublicKey:
		if bits := key.N.BitLen(); bits < minRSABits || bits > maxRSABits {
			return nil, fmt.Errorf("an RSA key must have %d to %d bits, not %d", minRSABits, maxRSABits, bits)
		}
		if key.E < 3 || key.E%2 == 0 || key.N.Bit(0) == 0 {
			return nil, errors.New("the RSA key's exponent or modulus is impossible")
		}
		k.members = map[string]string{"kty": "RSA", "n": b64.EncodeToString(key.N.Bytes()), "e": b64.EncodeToString(big.NewInt(int64(key.E)).Bytes())}
	case ed25519.PublicKey:
		if len(key) != ed25519.PublicKeySize {
			return nil, errors.New("an Ed25519 key must have 32 bytes")
		}
		k.members = map[string]string{"kty": "OKP", "crv": "Ed25519", "x": b64.EncodeToString(key)}
	default:
		return nil, fmt.Errorf("a key of type %T is not supported", key)
	}
	return k, nil
}

type jwkMembers struct {
	Type      string          `json:"kty"`
	ID        string          `json:"kid"`
	Algorithm string          `json:"alg"`
	Curve     string          `json:"crv"`
	X         coordinate      `json:"x"`
	Y         coordinate      `json:"y"`
	N         coordinate      `json:"n"`
	E         coordinate      `json:"e"`
	D         json.RawMessage `json:"d"`
	P         json.RawMessage `json:"p"`
	Q         json.RawMessage `json:"q"`
	K         json.RawMessage `json:"k"`
}

// A coordinate is a number in base64url.
type coordinate []byte

func (c *coordinate) UnmarshalJSON(data []byte) (err error) {
	var text string
	if err := strictjson.Unmarshal(data, &text); err != nil {
		return err
	}
	if *c, err = b64.DecodeString(text); err != nil {
		return errors.New("not base64url without padding")
	}
	return nil
}

// ParseJWK reads a public JWK.
func ParseJWK(data []byte) (*PublicKey, error) {
	var m jwkMembers
	if err := strictjson.Unmarshal(data, &m); err != nil {
		return nil, err
	}
	key, err := m.publicKey()
	if err != nil {
		return nil, err
	}
	k, err := NewPublicKey(key)
	if err != nil {
		return nil, err
	}
	k.ID, k.Algorithm = m.ID, m.Algorithm
	return k, nil
}

func (m *jwkMembers) publicKey() (crypto.PublicKey, error) {
	switch {
	case m.D != nil || m.P != nil || m.Q != nil || m.K != nil:
		return nil, errors.New("the JWK holds a private or symmetric key")
	case m.Type == "EC" && curves[m.Curve] != nil:
		size := (curves[m.Curve].Params().BitSize + 7) / 8
		if len(m.X) > size || len(m.Y) > size {
			return nil, fmt.Errorf("the JWK's point is not on %s", m.Curve)
		}
		// Older Trustee releases leave out leading zeros.
		point := make([]byte, 1+2*size)
		point[0] = 4
		copy(point[1+size-len(m.X):], m.X)
		copy(point[1+2*size-len(m.Y):], m.Y)
		key, err := ecdsa.ParseUncompressedPublicKey(curves[m.Curve], point)
		if err != nil {
			return nil, fmt.Errorf("the JWK's point is not on %s", m.Curve)
		}
		return key, nil
	case m.Type == "RSA":
		e := new(big.Int).SetBytes(m.E)
		if e.BitLen() > 31 {
			return nil, errors.New("the RSA key's exponent is too large")
		}
		return &rsa.PublicKey{N: new(big.Int).SetBytes(m.N), E: int(e.Int64())}, nil
	case m.Type == "OKP" && m.Curve == "Ed25519":
		return ed25519.PublicKey(m.X), nil
	default:
		return nil, fmt.Errorf("a JWK with kty %.16q and crv %.16q is not supported", m.Type, m.Curve)
	}
}

// Crypto returns the key as the standard library has it.
func (k *PublicKey) Crypto() crypto.PublicKey { return k.key }

// Thumbprint returns the key's SHA-256 thumbprint (RFC 7638).
func (k *PublicKey) Thumbprint() string {
	sum := sha256.Sum256(encodeMembers(k.members))
	return b64.EncodeToString(sum[:])
}

// JWK returns the key with its algorithm, and nothing else that came with it.
func (k *PublicKey) JWK() json.RawMessage {
	return encodeMembers(k.with("alg", k.Algorithm))
}

// KeySet returns a JWKS that publishes keys for verifying signatures.
func KeySet(keys []*PublicKey) ([]byte, error) {
	set := []map[string]string{}
	for _, k := range keys {
		members := k.with("alg", k.Algorithm)
		members["kid"], members["use"] = k.ID, "sig"
		set = append(set, members)
	}
	return strictjson.Marshal(map[string]any{"keys": set})
}

func (k *PublicKey) with(name, value string) map[string]string {
	members := maps.Clone(k.members)
	if value != "" {
		members[name] = value
	}
	return members
}

func encodeMembers(members map[string]string) []byte {
	data, _ := strictjson.Marshal(members) // a map of strings always encodes
	return data
}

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
	public.ID, public.Algorithm = public.Thumbprint(), public.signatureAlgorithms()[0]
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
