// Package keyset contains the keys with which someone else signs tokens.
//
// It guarantees that keys come only from configuration: a key, URL or root in a
// token's header is never trusted, and a certificate there counts only if it
// chains to a configured CA. Junk causes at most one fetch in 30 seconds.
package keyset

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// maxChain bounds the work that the certificates in a token's header can cause.
const maxChain = 5

// An unknownKeyError is about a token that no key of a set signed. It unwraps to the likely cause, if one is known.
type unknownKeyError struct{ cause error }

func (e unknownKeyError) Unwrap() error { return e.cause }

func (e unknownKeyError) Error() string {
	if e.cause == nil {
		return "no configured key signed it"
	}
	return "no configured key signed it: " + e.cause.Error()
}

// A Set is the keys and certificates of one issuer. It is immutable.
type Set struct {
	keys []*jose.PublicKey
	// certs each sign tokens themselves, or are the CA of those that do.
	certs []*x509.Certificate
}

// Verify returns the payload of a token that a key of the set signed. Certificates must be valid at the given time.
// Its error unwraps to the likely cause, if one is known.
func (s *Set) Verify(token *jose.JWS, at time.Time) ([]byte, error) {
	id := token.Header.KeyID
	for _, key := range s.keys {
		if id != "" && key.ID != "" && key.ID != id {
			continue
		}
		if payload, err := token.Verify(key); err == nil {
			return payload, nil
		}
	}
	if len(s.certs) == 0 {
		return nil, unknownKeyError{}
	}
	return s.verifyWithCertificates(token, at)
}

// verifyWithCertificates tries the token's own certificate, and then each configured one.
// Anyone can put a certificate in a header, so the signer must chain to a configured one.
func (s *Set) verifyWithCertificates(token *jose.JWS, at time.Time) ([]byte, error) {
	options := x509.VerifyOptions{
		Roots:         poolOf(s.certs),
		Intermediates: x509.NewCertPool(),
		CurrentTime:   at,
		KeyUsages:     []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
	}
	signers := s.certs
	if chain := chainOf(token.Header); len(chain) > 0 {
		signers = slices.Concat(chain[:1], s.certs)
		options.Intermediates = poolOf(chain[1:])
	}

	var failure unknownKeyError
	for _, signer := range signers {
		key, err := jose.NewPublicKey(signer.PublicKey)
		if err != nil {
			continue
		}
		payload, err := token.Verify(key)
		if err != nil {
			continue
		}
		_, err = signer.Verify(options)
		if err == nil {
			return payload, nil
		}
		invalid, isInvalid := errors.AsType[x509.CertificateInvalidError](err)
		if isInvalid && invalid.Reason == x509.Expired {
			failure.cause = fmt.Errorf("its certificate is valid only from %s to %s",
				invalid.Cert.NotBefore.Format(time.DateOnly), invalid.Cert.NotAfter.Format(time.DateOnly))
		}
	}
	return nil, failure
}

// poolOf never returns nil, which would stand for the system's roots.
func poolOf(certs []*x509.Certificate) *x509.CertPool {
	pool := x509.NewCertPool()
	for _, cert := range certs {
		pool.AddCert(cert)
	}
	return pool
}

// chainOf returns the certificates in a header, or in its "jwk" as Trustee puts them, if all can be read.
func chainOf(header jose.Header) []*x509.Certificate {
	encoded := header.Chain
	if encoded == nil {
		var key struct {
			Chain []string `json:"x5c"`
		}
		if err := strictjson.Unmarshal(header.Key, &key); err != nil {
			return nil
		}
		encoded = key.Chain
	}
	if len(encoded) > maxChain {
		return nil
	}
	var chain []*x509.Certificate
	for _, text := range encoded {
		cert, err := parseCertificate(text)
		if err != nil {
			return nil
		}
		chain = append(chain, cert)
	}
	return chain
}
