package textfile

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"regexp"
)

// AddCerts adds the certificates in a PEM file to a pool.
func AddCerts(pool *x509.CertPool, path string) error {
	certs, err := readPEM(path)
	if err != nil {
		return err
	}
	if !pool.AppendCertsFromPEM(certs) {
		return fmt.Errorf("%s holds no PEM certificate", path)
	}
	return nil
}

// KeyPair reads a certificate and its key from PEM files.
func KeyPair(certFile, keyFile string) (*tls.Certificate, error) {
	pair, err := readKeyPair(certFile, keyFile)
	if err != nil {
		return nil, fmt.Errorf("reading the certificate %s and its key: %w", certFile, err)
	}
	return &pair, nil
}

func readKeyPair(certFile, keyFile string) (tls.Certificate, error) {
	cert, err := readPEM(certFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	key, err := readPEM(keyFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(cert, key)
}

var indentation = regexp.MustCompile(`(?m)^[ \t]+`)

// readPEM removes indentation, which PEM does not allow and pasted text often has.
func readPEM(path string) ([]byte, error) {
	text, err := Read(path, nil)
	if err != nil {
		return nil, err
	}
	return indentation.ReplaceAll(text, nil), nil
}
