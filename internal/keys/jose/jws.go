package jose

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/lestrrat-go/jwx/v2/jwa"
	"github.com/lestrrat-go/jwx/v2/jws"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// A Header is the protected header of a JWS. Until the signature is verified,
// all of it is the sender's word.
type Header struct {
	Algorithm string          `json:"alg"`
	KeyID     string          `json:"kid,omitzero"`
	Type      string          `json:"typ,omitzero"`
	Critical  json.RawMessage `json:"crit,omitzero"`
	Key       json.RawMessage `json:"jwk,omitzero"`
	Chain     []string        `json:"x5c,omitzero"`
}

// Sign returns claims as a compact JWS of the given type. We encode the claims
// ourselves because jwx v2 does not escape their names.
func (k *PrivateKey) Sign(tokenType string, claims any) (string, error) {
	return k.signUnder(Header{Algorithm: k.Public.Algorithm, KeyID: k.Public.ID, Type: tokenType}, claims)
}

func (k *PrivateKey) signUnder(h Header, claims any) (string, error) {
	header, err := strictjson.Marshal(h)
	if err != nil {
		return "", err
	}
	payload, err := strictjson.Marshal(claims)
	if err != nil {
		return "", err
	}
	return k.SignBytes(k.Public.Algorithm, header, payload)
}

// SignBytes returns a compact JWS of exactly this header and payload.
func (k *PrivateKey) SignBytes(algorithm string, header, payload []byte) (string, error) {
	signer, err := jws.NewSigner(jwa.SignatureAlgorithm(algorithm))
	if err != nil {
		return "", err
	}
	signed := b64.EncodeToString(header) + "." + b64.EncodeToString(payload)
	signature, err := signer.Sign([]byte(signed), k.key)
	if err != nil {
		return "", err
	}
	return signed + "." + b64.EncodeToString(signature), nil
}

// A JWS is a parsed token whose signature has not been checked.
type JWS struct {
	Header Header

	signed             string
	payload, signature []byte
}

// ParseJWS reads a compact JWS. Its errors never quote the token.
func ParseJWS(token string) (*JWS, error) {
	parts := strings.SplitN(token, ".", 4)
	if len(parts) != 3 {
		return nil, errors.New("a JWT has three parts with dots between them")
	}
	var decoded [3][]byte
	for i, name := range []string{"header", "payload", "signature"} {
		var err error
		// The decoder skips line breaks, which would give one token many spellings.
		if decoded[i], err = b64.DecodeString(parts[i]); err != nil || strings.ContainsAny(parts[i], "\r\n") {
			return nil, fmt.Errorf("the JWT's %s is not base64url", name)
		}
	}
	j := &JWS{signed: token[:len(parts[0])+1+len(parts[1])], payload: decoded[1], signature: decoded[2]}
	if err := strictjson.Unmarshal(decoded[0], &j.Header); err != nil {
		return nil, fmt.Errorf("the JWT's header: %w", err)
	}
	if j.Header.Critical != nil {
		return nil, errors.New(`the JWT's header has "crit", and no extension is supported`)
	}
	return j, nil
}

// Verify returns the payload if key signed it.
func (j *JWS) Verify(key *PublicKey) ([]byte, error) {
	algorithm := j.Header.Algorithm
	if !slices.Contains(key.signatureAlgorithms(), algorithm) || (key.Algorithm != "" && key.Algorithm != algorithm) {
		return nil, fmt.Errorf("the key does not sign with the algorithm %.16q", algorithm)
	}
	verifier, err := jws.NewVerifier(jwa.SignatureAlgorithm(algorithm))
	if err != nil {
		return nil, err
	}
	if verifier.Verify([]byte(j.signed), j.signature, key.key) != nil {
		return nil, errors.New("the signature does not verify")
	}
	return j.payload, nil
}

// UnverifiedPayload returns the payload, which anyone may have written.
func (j *JWS) UnverifiedPayload() []byte { return j.payload }

func (k *PublicKey) signatureAlgorithms() []string {
	switch k.members["crv"] {
	case "P-256":
		return []string{ES256}
	case "P-384":
		return []string{"ES384"}
	case "P-521":
		return []string{"ES512"}
	case "Ed25519":
		return []string{EdDSA}
	default:
		return []string{RS256, "RS384", "RS512", "PS256", "PS384", "PS512"}
	}
}
