package testkit

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// A CA issues certificates for TLS, into files.
type CA struct {
	Cert *x509.Certificate
	File string

	key crypto.Signer
	tb  testing.TB
}

// NewCA returns one with a new key.
func NewCA(tb testing.TB) *CA {
	key := newKey()
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: "test CA"},
		IsCA:                  true,
		BasicConstraintsValid: true,
		KeyUsage:              x509.KeyUsageCertSign,
	}
	ca := &CA{key: key, tb: tb}
	der := ca.sign(template, template, key.Public())
	ca.Cert = Must(x509.ParseCertificate(der))
	ca.File, _ = ca.writeFiles(der, key)
	return ca
}

// Issue makes a certificate for a server or a client, whose name is an IP address or a URI.
func (ca *CA) Issue(name string, dnsNames ...string) (certFile, keyFile string) {
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: "leaf"},
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
		DNSNames:    dnsNames,
	}
	if ip := net.ParseIP(name); ip != nil {
		template.IPAddresses = []net.IP{ip}
	} else {
		template.URIs = []*url.URL{Must(url.Parse(name))}
	}
	key := newKey()
	return ca.writeFiles(ca.sign(template, ca.Cert, key.Public()), key)
}

func newKey() crypto.Signer { return Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) }

// sign returns a certificate that is valid from 1970 to 2100, so at any time that a test's clock shows.
func (ca *CA) sign(template, parent *x509.Certificate, public crypto.PublicKey) []byte {
	template.NotBefore = time.Unix(0, 0)
	template.NotAfter = time.Date(2100, 1, 1, 0, 0, 0, 0, time.UTC)
	return Must(x509.CreateCertificate(rand.Reader, template, parent, public, ca.key))
}

func (ca *CA) writeFiles(cert []byte, key crypto.Signer) (certFile, keyFile string) {
	dir := ca.tb.TempDir()
	write := func(name, blockType string, der []byte) string {
		path := filepath.Join(dir, name)
		NoError(ca.tb, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: blockType, Bytes: der}), 0o600))
		return path
	}
	certFile = write("cert.pem", "CERTIFICATE", cert)
	keyFile = write("key.pem", "PRIVATE KEY", Must(x509.MarshalPKCS8PrivateKey(key)))
	return certFile, keyFile
}
