// Package mint makes certificates, collateral and evidence in Intel's and AMD's
// formats, under roots of its own. It signs whatever it is told to, so it serves
// both the simulator and tests of evidence that must be refused.
package mint

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"math/big"
	"time"
)

// Everything is valid for so long that a simulator needs no upkeep, and works
// at whatever time evidence is verified.
var (
	ValidFrom  = time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)
	ValidUntil = time.Date(2100, 1, 1, 0, 0, 0, 0, time.UTC)
)

// An Identity is a certificate with its private key.
type Identity struct {
	Cert *x509.Certificate
	Key  crypto.Signer
}

// must is for errors that only a wrong constant in this package could cause.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newECKey(curve elliptic.Curve) *ecdsa.PrivateKey {
	return must(ecdsa.GenerateKey(curve, rand.Reader))
}

func template(name string) *x509.Certificate {
	return &x509.Certificate{
		Subject:   pkix.Name{CommonName: name, Organization: []string{"Vouchsafe simulator"}},
		NotBefore: ValidFrom,
		NotAfter:  ValidUntil,
	}
}

func caTemplate(name string) *x509.Certificate {
	t := template(name)
	t.IsCA = true
	t.BasicConstraintsValid = true
	t.KeyUsage = x509.KeyUsageCertSign | x509.KeyUsageCRLSign
	return t
}

// issue signs a certificate for key. The zero Identity makes it self-signed.
func (issuer Identity) issue(t *x509.Certificate, key crypto.Signer) Identity {
	if issuer.Cert == nil {
		issuer = Identity{Cert: t, Key: key}
	}
	t.SignatureAlgorithm = issuer.algorithm()
	der := must(x509.CreateCertificate(rand.Reader, t, issuer.Cert, key.Public(), issuer.Key))
	return Identity{Cert: must(x509.ParseCertificate(der)), Key: key}
}

func (issuer Identity) algorithm() x509.SignatureAlgorithm {
	if _, isRSA := issuer.Key.(*rsa.PrivateKey); isRSA {
		return x509.SHA384WithRSAPSS
	}
	return x509.ECDSAWithSHA256
}

// CRL returns a revocation list in DER.
func (issuer Identity) CRL(from, until time.Time, revoked ...*big.Int) []byte {
	list := &x509.RevocationList{
		Number:             big.NewInt(from.Unix()),
		ThisUpdate:         from,
		NextUpdate:         until,
		SignatureAlgorithm: issuer.algorithm(),
	}
	for _, serial := range revoked {
		entry := x509.RevocationListEntry{SerialNumber: serial, RevocationTime: from}
		list.RevokedCertificateEntries = append(list.RevokedCertificateEntries, entry)
	}
	return must(x509.CreateRevocationList(rand.Reader, list, issuer.Cert, issuer.Key))
}

// PEM returns the certificates as a chain.
func PEM(chain ...Identity) []byte {
	var out []byte
	for _, id := range chain {
		out = append(out, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: id.Cert.Raw})...)
	}
	return out
}

// signP256 signs in Intel's form: r and s, 32 bytes each, over SHA-256.
func signP256(key crypto.Signer, message []byte) []byte {
	digest := sha256.Sum256(message)
	r, s := signECDSA(key, digest[:])
	return append(r.FillBytes(make([]byte, 32)), s.FillBytes(make([]byte, 32))...)
}

func signECDSA(key crypto.Signer, digest []byte) (r, s *big.Int) {
	r, s, err := ecdsa.Sign(rand.Reader, key.(*ecdsa.PrivateKey), digest)
	return must(r, err), s
}
