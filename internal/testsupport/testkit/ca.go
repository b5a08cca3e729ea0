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
	ca := &CA{tb: tb}
	ca.File, _ = ca.issue(&x509.Certificate{Subject: pkix.Name{CommonName: "test CA"}, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign})
	return ca
}

// Issue makes a certificate for a server or a client, whose name is an IP address or a URI.
func (ca *CA) Issue(name string, dnsNames ...string) (certFile, keyFile string) {
	template := &x509.Certificate{Subject: pkix.Name{CommonName: "leaf"}, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth}}
	template.DNSNames = dnsNames
	if ip := net.ParseIP(name); ip != nil {
		template.IPAddresses = []net.IP{ip}
	} else {
		template.URIs = []*url.URL{Must(url.Parse(name))}
	}
	return ca.issue(template)
}

func (ca *CA) issue(template *x509.Certificate) (certFile, keyFile string) {
	key, dir := Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), ca.tb.TempDir()
	template.NotBefore, template.NotAfter = time.Unix(0, 0), time.Date(2100, 1, 1, 0, 0, 0, 0, time.UTC)
	parent := ca.Cert
	if parent == nil {
		parent, ca.key = template, key
	}
	der := Must(x509.CreateCertificate(rand.Reader, template, parent, key.Public(), ca.key))
	if ca.Cert == nil {
		ca.Cert = Must(x509.ParseCertificate(der))
	}
	certFile, keyFile = filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem")
	NoError(ca.tb, os.WriteFile(certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600))
	NoError(ca.tb, os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: Must(x509.MarshalPKCS8PrivateKey(key))}), 0o600))
	return certFile, keyFile
}
