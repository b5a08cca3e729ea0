// Package keyset holds the keys with which someone else signs tokens.
//
// It guarantees that keys come only from configuration: a key, URL or root in a
// token's header is never trusted, and a certificate there counts only if it
// chains to a configured CA. Junk causes at most one fetch in 30 seconds.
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
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

const maxKeys, longestChain = 100, 5

// An unknownKey is the error of a token that no key of a set signed. It unwraps to the likely cause, if one is known.
type unknownKey struct{ cause error }

func (e unknownKey) Unwrap() error { return e.cause }

func (e unknownKey) Error() string {
	if e.cause == nil {
		return "no configured key signed it"
	}
	return "no configured key signed it: " + e.cause.Error()
}

// A Set is immutable.
type Set struct {
	keys  []*jose.PublicKey
	certs []*x509.Certificate // each signs tokens itself, or is the CA of those that do
}

// Parse reads a JWKS, one JWK, or public keys and certificates in PEM or DER.
func Parse(data []byte) (set *Set, err error) {
	set = new(Set)
	if text := bytes.TrimSpace(data); bytes.HasPrefix(text, []byte("{")) {
		err = set.addJSON(text)
	} else if cert, errDER := x509.ParseCertificate(data); errDER == nil {
		set.certs = append(set.certs, cert)
	} else {
		err = set.addPEM(text)
	}
	switch count := len(set.keys) + len(set.certs); {
	case err != nil:
		return nil, err
	case count == 0:
		return nil, errors.New("there is no public key or certificate in PEM, and no JWKS with a key for signatures")
	case count > maxKeys:
		return nil, fmt.Errorf("there are %d keys, and the limit is %d", count, maxKeys)
	default:
		return set, nil
	}
}

func (s *Set) addPEM(text []byte) error {
	var tidy []byte // as pasted, with indents and blank lines, the decoder would skip it
	for line := range bytes.Lines(text) {
		if line = bytes.TrimSpace(line); len(line) > 0 {
			tidy = append(append(tidy, line...), '\n')
		}
	}
	blocks := 0
	for block, rest := pem.Decode(tidy); block != nil; block, rest = pem.Decode(rest) {
		blocks++
		if err := s.addBlock(block); err != nil {
			return fmt.Errorf("PEM block %d: %w", blocks, err)
		}
	}
	if blocks != bytes.Count(tidy, []byte("-----BEGIN ")) {
		return errors.New("a PEM block is damaged or cut short")
	}
	return nil
}

func (s *Set) addBlock(block *pem.Block) (err error) {
	var raw any
	switch block.Type {
	case "CERTIFICATE":
		cert, err := x509.ParseCertificate(block.Bytes)
		s.certs = append(s.certs, cert)
		return err
	case "PUBLIC KEY":
		raw, err = x509.ParsePKIXPublicKey(block.Bytes)
	case "RSA PUBLIC KEY":
		raw, err = x509.ParsePKCS1PublicKey(block.Bytes)
	default:
		return fmt.Errorf("it is of type %.40q; give a public key or a certificate", block.Type)
	}
	if err != nil {
		return err
	}
	key, err := jose.NewPublicKey(raw)
	s.keys = append(s.keys, key)
	return err
}

// addJSON passes over keys that we cannot use, as an issuer may publish others beside ours.
func (s *Set) addJSON(text []byte) error {
	var set struct {
		Keys []json.RawMessage `json:"keys"`
	}
	if err := strictjson.Unmarshal(text, &set); err != nil {
		return err
	} else if set.Keys == nil {
		set.Keys = []json.RawMessage{text}
	}
	var skipped error
	for i, jwk := range set.Keys {
		if key, err := signingKey(jwk); err == nil {
			s.keys = append(s.keys, key)
		} else if skipped == nil {
			skipped = fmt.Errorf("key %d: %w", i+1, err)
		}
	}
	if len(s.keys) > 0 {
		return nil
	}
	return skipped
}

func signingKey(jwk json.RawMessage) (*jose.PublicKey, error) {
	var m struct {
		ID         string   `json:"kid"`
		Algorithm  string   `json:"alg"`
		Use        string   `json:"use"`
		Operations []string `json:"key_ops"`
		Chain      []string `json:"x5c"`
		N          any      `json:"n"`
		X          any      `json:"x"`
	}
	switch err := strictjson.Unmarshal(jwk, &m); {
	case err != nil:
		return nil, err
	case m.Use != "" && m.Use != "sig", m.Operations != nil && !slices.Contains(m.Operations, "verify"):
		return nil, errors.New("it is not for signatures")
	case m.N != nil || m.X != nil || len(m.Chain) == 0:
		return jose.ParseJWK(jwk)
	}
	cert, err := parseCertificate(m.Chain[0]) // Azure's older sets give nothing else
	if err != nil {
		return nil, err
	}
	key, err := jose.NewPublicKey(cert.PublicKey)
	if err == nil {
		key.ID, key.Algorithm = m.ID, m.Algorithm
	}
	return key, err
}

// parseCertificate reads an entry of "x5c", which issuers write in base64, base64url or PEM.
func parseCertificate(text string) (*x509.Certificate, error) {
	if block, _ := pem.Decode([]byte(text)); block != nil {
		return x509.ParseCertificate(block.Bytes)
	}
	der, err := base64.RawStdEncoding.DecodeString(strings.NewReplacer("-", "+", "_", "/").Replace(strings.TrimRight(text, "=")))
	if err != nil {
		return nil, err
	}
	return x509.ParseCertificate(der)
}

// Verify returns the payload of a token that a key of the set signed. Certificates must be valid at the given time.
// Its error unwraps to the likely cause, if one is known.
func (s *Set) Verify(token *jose.JWS, at time.Time) ([]byte, error) {
	for _, key := range s.keys {
		if id := token.Header.KeyID; id == "" || key.ID == "" || key.ID == id {
			if payload, err := token.Verify(key); err == nil {
				return payload, nil
			}
		}
	}
	var outcome unknownKey
	if len(s.certs) == 0 {
		return nil, outcome
	}
	options := x509.VerifyOptions{Roots: x509.NewCertPool(), Intermediates: x509.NewCertPool(), CurrentTime: at, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}}
	signers := slices.Clone(s.certs)
	for _, cert := range s.certs {
		options.Roots.AddCert(cert)
	}
	if chain := chainOf(token.Header); len(chain) > 0 {
		signers = slices.Insert(signers, 0, chain[0])
		for _, cert := range chain[1:] {
			options.Intermediates.AddCert(cert)
		}
	}
	for _, signer := range signers {
		key, err := jose.NewPublicKey(signer.PublicKey)
		if err != nil {
			continue
		}
		payload, err := token.Verify(key)
		if err != nil {
			continue
		}
		if _, err = signer.Verify(options); err == nil {
			return payload, nil
		} else if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.Expired {
			outcome = unknownKey{fmt.Errorf("its certificate is valid only from %s to %s",
				invalid.Cert.NotBefore.Format(time.DateOnly), invalid.Cert.NotAfter.Format(time.DateOnly))}
		}
	}
	return nil, outcome
}

// chainOf returns the certificates in a header, or in its "jwk" as Trustee puts them, if all can be read.
func chainOf(header jose.Header) (chain []*x509.Certificate) {
	texts := struct {
		Chain []string `json:"x5c"`
	}{header.Chain}
	if texts.Chain == nil && strictjson.Unmarshal(header.Key, &texts) != nil || len(texts.Chain) > longestChain {
		return nil
	}
	for _, text := range texts.Chain {
		cert, err := parseCertificate(text)
		if err != nil {
			return nil
		}
		chain = append(chain, cert)
	}
	return chain
}
