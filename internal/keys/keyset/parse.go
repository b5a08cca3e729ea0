package keyset

import (
	"bytes"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// maxKeys bounds the signature checks that one token can cause.
const maxKeys = 100

// Parse reads a JWKS, one JWK, or public keys and certificates in PEM or DER.
func Parse(data []byte) (*Set, error) {
	set := new(Set)
	if err := set.add(data); err != nil {
		return nil, err
	}
	count := len(set.keys) + len(set.certs)
	if count == 0 {
		return nil, errors.New("there is no public key or certificate in PEM, and no JWKS with a key for signatures")
	}
	if count > maxKeys {
		return nil, fmt.Errorf("there are %d keys, and the limit is %d", count, maxKeys)
	}
	return set, nil
}

func (s *Set) add(data []byte) error {
	text := bytes.TrimSpace(data)
	if bytes.HasPrefix(text, []byte("{")) {
		return s.addJSON(text)
	}
	if cert, err := x509.ParseCertificate(data); err == nil {
		s.certs = append(s.certs, cert)
		return nil
	}
	return s.addPEM(text)
}

func (s *Set) addPEM(text []byte) error {
	// The decoder would skip a block that was pasted with indents or blank lines.
	var tidy []byte
	for line := range bytes.Lines(text) {
		line = bytes.TrimSpace(line)
		if len(line) > 0 {
			tidy = append(tidy, line...)
			tidy = append(tidy, '\n')
		}
	}
	blocks := 0
	for block, rest := pem.Decode(tidy); block != nil; block, rest = pem.Decode(rest) {
		blocks++
		if err := s.addBlock(block); err != nil {
			return fmt.Errorf("PEM block %d: %w", blocks, err)
		}
	}
	// It also skips a damaged block without a word.
	if blocks != bytes.Count(tidy, []byte("-----BEGIN ")) {
		return errors.New("a PEM block is damaged or cut short")
	}
	return nil
}

func (s *Set) addBlock(block *pem.Block) error {
	if block.Type == "CERTIFICATE" {
		cert, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return err
		}
		s.certs = append(s.certs, cert)
		return nil
	}
	raw, err := parsePublicKey(block)
	if err != nil {
		return err
	}
	key, err := jose.NewPublicKey(raw)
	if err != nil {
		return err
	}
	s.keys = append(s.keys, key)
	return nil
}

func parsePublicKey(block *pem.Block) (any, error) {
	switch block.Type {
	case "PUBLIC KEY":
		return x509.ParsePKIXPublicKey(block.Bytes)
	case "RSA PUBLIC KEY":
		return x509.ParsePKCS1PublicKey(block.Bytes)
	default:
		return nil, fmt.Errorf("it is of type %.40q; give a public key or a certificate", block.Type)
	}
}

// addJSON skips keys that we cannot use, since an issuer may publish others too.
// If it can use none, it reports the first.
func (s *Set) addJSON(text []byte) error {
	var set struct {
		Keys []json.RawMessage `json:"keys"`
	}
	if err := strictjson.Unmarshal(text, &set); err != nil {
		return err
	}
	if set.Keys == nil {
		// The text is a single JWK.
		set.Keys = []json.RawMessage{text}
	}
	var firstSkipped error
	for i, jwk := range set.Keys {
		key, err := parseSigningKey(jwk)
		if err == nil {
			s.keys = append(s.keys, key)
		} else if firstSkipped == nil {
			firstSkipped = fmt.Errorf("key %d: %w", i+1, err)
		}
	}
	if len(s.keys) > 0 {
		return nil
	}
	return firstSkipped
}

func parseSigningKey(jwk json.RawMessage) (*jose.PublicKey, error) {
	var fields struct {
		ID         string   `json:"kid"`
		Algorithm  string   `json:"alg"`
		Use        string   `json:"use"`
		Operations []string `json:"key_ops"`
		Chain      []string `json:"x5c"`
		N          any      `json:"n"`
		X          any      `json:"x"`
	}
	if err := strictjson.Unmarshal(jwk, &fields); err != nil {
		return nil, err
	}
	hasOtherUse := fields.Use != "" && fields.Use != "sig"
	hasOtherOperations := fields.Operations != nil && !slices.Contains(fields.Operations, "verify")
	if hasOtherUse || hasOtherOperations {
		return nil, errors.New("it is not for signatures")
	}
	if fields.N != nil || fields.X != nil || len(fields.Chain) == 0 {
		return jose.ParseJWK(jwk)
	}

	// Azure's older sets give a key only as a certificate.
	cert, err := parseCertificate(fields.Chain[0])
	if err != nil {
		return nil, err
	}
	key, err := jose.NewPublicKey(cert.PublicKey)
	if err != nil {
		return nil, err
	}
	key.ID = fields.ID
	key.Algorithm = fields.Algorithm
	return key, nil
}

var fromURLAlphabet = strings.NewReplacer("-", "+", "_", "/")

// parseCertificate reads an entry of "x5c", which issuers write in base64, base64url or PEM.
func parseCertificate(text string) (*x509.Certificate, error) {
	if block, _ := pem.Decode([]byte(text)); block != nil {
		return x509.ParseCertificate(block.Bytes)
	}
	unpadded := strings.TrimRight(text, "=")
	der, err := base64.RawStdEncoding.DecodeString(fromURLAlphabet.Replace(unpadded))
	if err != nil {
		return nil, err
	}
	return x509.ParseCertificate(der)
}
