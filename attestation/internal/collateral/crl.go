package collateral

import (
	"crypto/x509"
	"sync"
)

// A crl is a revocation list. Its issuer may first be seen in a quote, so its
// signature is checked on first use.
type crl struct {
	*x509.RevocationList

	serials     map[string]bool
	checkedKeys sync.Map // an issuer's public key, to whether it signed the list
}

func parseCRL(der []byte) (*crl, error) {
	list, err := x509.ParseRevocationList(der)
	if err != nil {
		return nil, err
	}
	c := &crl{RevocationList: list, serials: map[string]bool{}}
	for _, entry := range list.RevokedCertificateEntries {
		c.serials[string(entry.SerialNumber.Bytes())] = true
	}
	return c, nil
}

// signedBy must be given only issuers that chain to a root, which bounds its memory.
func (c *crl) signedBy(issuer *x509.Certificate) bool {
	key := string(issuer.RawSubjectPublicKeyInfo)
	if signed, known := c.checkedKeys.Load(key); known {
		return signed.(bool)
	}
	signed := c.CheckSignatureFrom(issuer) == nil
	c.checkedKeys.Store(key, signed)
	return signed
}

func (c *crl) revokes(cert *x509.Certificate) bool {
	return c.serials[string(cert.SerialNumber.Bytes())]
}
