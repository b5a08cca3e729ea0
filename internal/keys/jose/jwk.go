package jose

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/big"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// A jwk is a JSON Web Key as it is read.
type jwk struct {
	Type      string `json:"kty"`
	ID        string `json:"kid"`
	Algorithm string `json:"alg"`
	Curve     string `json:"crv"`
	X         number `json:"x"`
	Y         number `json:"y"`
	N         number `json:"n"`
	E         number `json:"e"`
	// These are secret parts. They are read only to refuse a key that has one.
	D json.RawMessage `json:"d"`
	P json.RawMessage `json:"p"`
	Q json.RawMessage `json:"q"`
	K json.RawMessage `json:"k"`
}

// A number is big-endian, and written in base64url.
type number []byte

func (n *number) UnmarshalJSON(data []byte) error {
	var text string
	if err := strictjson.Unmarshal(data, &text); err != nil {
		return err
	}
	decoded, err := b64.DecodeString(text)
	if err != nil {
		return errors.New("not base64url without padding")
	}
	*n = decoded
	return nil
}

// ParseJWK reads a public JWK.
func ParseJWK(data []byte) (*PublicKey, error) {
	var parsed jwk
	if err := strictjson.Unmarshal(data, &parsed); err != nil {
		return nil, err
	}
	raw, err := parsed.publicKey()
	if err != nil {
		return nil, err
	}
	key, err := NewPublicKey(raw)
	if err != nil {
		return nil, err
	}
	key.ID = parsed.ID
	key.Algorithm = parsed.Algorithm
	return key, nil
}

func (j *jwk) publicKey() (crypto.PublicKey, error) {
	switch {
	case j.D != nil || j.P != nil || j.Q != nil || j.K != nil:
		return nil, errors.New("the JWK holds a private or symmetric key")
	case j.Type == "EC" && curves[j.Curve] != nil:
		return j.ecKey()
	case j.Type == "RSA":
		return j.rsaKey()
	case j.Type == "OKP" && j.Curve == "Ed25519":
		return ed25519.PublicKey(j.X), nil
	default:
		return nil, fmt.Errorf("a JWK with kty %.16q and crv %.16q is not supported", j.Type, j.Curve)
	}
}

func (j *jwk) ecKey() (crypto.PublicKey, error) {
	const uncompressed = 4
	curve := curves[j.Curve]
	size := (curve.Params().BitSize + 7) / 8
	if len(j.X) > size || len(j.Y) > size {
		return nil, fmt.Errorf("the JWK's point is not on %s", j.Curve)
	}
	// Older Trustee releases leave out leading zeros, so each coordinate is padded.
	point := make([]byte, 1+2*size)
	point[0] = uncompressed
	copy(point[1+size-len(j.X):], j.X)
	copy(point[1+2*size-len(j.Y):], j.Y)
	key, err := ecdsa.ParseUncompressedPublicKey(curve, point)
	if err != nil {
		return nil, fmt.Errorf("the JWK's point is not on %s", j.Curve)
	}
	return key, nil
}

func (j *jwk) rsaKey() (crypto.PublicKey, error) {
	// The exponent must fit an int on every platform.
	const maxExponentBits = 31
	exponent := new(big.Int).SetBytes(j.E)
	if exponent.BitLen() > maxExponentBits {
		return nil, errors.New("the RSA key's exponent is too large")
	}
	return &rsa.PublicKey{N: new(big.Int).SetBytes(j.N), E: int(exponent.Int64())}, nil
}

// Thumbprint returns the key's SHA-256 thumbprint (RFC 7638).
func (k *PublicKey) Thumbprint() string {
	sum := sha256.Sum256(encodeFields(k.fields))
	return b64.EncodeToString(sum[:])
}

// JWK returns the key with its algorithm, and nothing else that came with it.
func (k *PublicKey) JWK() json.RawMessage {
	return encodeFields(k.fieldsWithAlgorithm())
}

// KeySet returns a JWKS that publishes keys for verifying signatures.
func KeySet(keys []*PublicKey) ([]byte, error) {
	set := []map[string]string{}
	for _, k := range keys {
		fields := k.fieldsWithAlgorithm()
		fields["kid"] = k.ID
		fields["use"] = "sig"
		set = append(set, fields)
	}
	return strictjson.Marshal(map[string]any{"keys": set})
}

func (k *PublicKey) fieldsWithAlgorithm() map[string]string {
	fields := maps.Clone(k.fields)
	if k.Algorithm != "" {
		fields["alg"] = k.Algorithm
	}
	return fields
}

// encodeFields sorts the names, as a thumbprint requires.
func encodeFields(fields map[string]string) []byte {
	data, _ := strictjson.Marshal(fields) // a map of strings always encodes
	return data
}
