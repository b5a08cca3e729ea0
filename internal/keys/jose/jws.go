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
// none of it can be trusted.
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
	return k.signWithHeader(Header{Algorithm: k.Public.Algorithm, KeyID: k.Public.ID, Type: tokenType}, claims)
}

func (k *PrivateKey) signWithHeader(h Header, claims any) (string, error) {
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

	// signed is the part of the token that the signature covers.
	signed    string
	payload   []byte
	signature []byte
}

// ParseJWS reads a compact JWS. Its errors never quote the token.
func ParseJWS(token string) (*JWS, error) {
	parts := strings.SplitN(token, ".", 4)
	if len(parts) != 3 {
		return nil, errors.New("a JWT has three parts with dots between them")
	}
	header, err := decodePart("header", parts[0])
	if err != nil {
		return nil, err
	}
	payload, err := decodePart("payload", parts[1])
	if err != nil {
		return nil, err
	}
	signature, err := decodePart("signature", parts[2])
	if err != nil {
		return nil, err
	}
	j := &JWS{signed: token[:strings.LastIndexByte(token, '.')], payload: payload, signature: signature}
	if err := strictjson.Unmarshal(header, &j.Header); err != nil {
		return nil, fmt.Errorf("the JWT's header: %w", err)
	}
	// An extension could change what the signature covers.
	if j.Header.Critical != nil {
		return nil, errors.New(`the JWT's header has "crit", and no extension is supported`)
	}
	return j, nil
}

func decodePart(name, text string) ([]byte, error) {
	decoded, err := b64.DecodeString(text)
	// The decoder skips line breaks, which would give one token many spellings.
	if err != nil || strings.ContainsAny(text, "\r\n") {
		return nil, fmt.Errorf("the JWT's %s is not base64url", name)
	}
	return decoded, nil
}

// Verify returns the payload if key signed it.
func (j *JWS) Verify(key *PublicKey) ([]byte, error) {
	algorithm := j.Header.Algorithm
	// The key decides, so that a token cannot choose "none", or a MAC that is keyed with the public key.
	if !slices.Contains(key.signatureAlgorithms(), algorithm) || !key.mayBeUsedWith(algorithm) {
		return nil, fmt.Errorf("the key does not sign with the algorithm %.16q", algorithm)
	}
	verifier, err := jws.NewVerifier(jwa.SignatureAlgorithm(algorithm))
	if err != nil {
		return nil, err
	}
	if err := verifier.Verify([]byte(j.signed), j.signature, key.key); err != nil {
		return nil, errors.New("the signature does not verify")
	}
	return j.payload, nil
}

// UnverifiedPayload returns the payload, which anyone may have written.
func (j *JWS) UnverifiedPayload() []byte { return j.payload }

func (k *PublicKey) signatureAlgorithms() []string {
	switch k.fields["crv"] {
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
