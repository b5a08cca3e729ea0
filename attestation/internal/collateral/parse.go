package collateral

import (
	"bytes"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"net/url"
)

// The types of PEM block. The last is ours: it keeps Intel's JSON safe from whatever reformats text.
const (
	certBlock     = "CERTIFICATE"
	crlBlock      = "X509 CRL"
	documentBlock = "INTEL COLLATERAL"
)

// How each form of file begins.
const (
	byteOrderMark   = "\uFEFF"
	pemBegin        = "-----BEGIN "
	escapedPEMBegin = "-----BEGIN%20"
	// DER begins with a SEQUENCE, and then a length in the long form.
	derSequence   = 0x30
	derLongLength = 0x80
	hexDERBegin   = "308"
)

// errNotCollateral marks a file that is something else, such as a README.
var errNotCollateral = errors.New("it is no certificate, revocation list, TCB info or QE identity")

// contents are the parts of one file. They are parsed, and not yet verified.
type contents struct {
	certs     []*x509.Certificate
	crls      []*crl
	documents []*Document
}

// parse tells what data is by its content: JSON, DER, hex of DER as a PCCS
// serves it, or PEM, also URL-encoded as in Intel's headers.
func parse(data []byte) (contents, error) {
	var found contents
	if err := found.addFile(data); err != nil {
		return contents{}, err
	}
	return found, nil
}

func (c *contents) addFile(data []byte) error {
	text := bytes.TrimSpace(bytes.TrimPrefix(data, []byte(byteOrderMark)))
	switch {
	case bytes.HasPrefix(text, []byte("{")):
		return c.addDocument(text)
	case bytes.HasPrefix(text, []byte(escapedPEMBegin)):
		unescaped, err := url.PathUnescape(string(text))
		if err != nil {
			return err
		}
		return c.addFile([]byte(unescaped))
	case isDER(data):
		return c.addDER(data)
	case bytes.Contains(text, []byte(pemBegin)):
		return c.addPEM(text)
	case bytes.HasPrefix(text, []byte(hexDERBegin)):
		der, err := hex.DecodeString(string(text))
		if err != nil {
			return errNotCollateral
		}
		return c.addFile(der)
	default:
		return errNotCollateral
	}
}

func isDER(data []byte) bool {
	return len(data) > 1 && data[0] == derSequence && data[1] > derLongLength
}

func (c *contents) addPEM(text []byte) error {
	blocks := 0
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		blocks++
		if err := c.addBlock(block); err != nil {
			return err
		}
	}
	// The decoder skips what it cannot read, which could be a revocation list.
	if bytes.Count(text, []byte(pemBegin)) != blocks {
		return errors.New("a PEM block in it is damaged or cut short")
	}
	return nil
}

func (c *contents) addBlock(block *pem.Block) error {
	switch block.Type {
	case certBlock, crlBlock:
		return c.addDER(block.Bytes)
	case documentBlock:
		return c.addDocument(block.Bytes)
	default:
		return nil
	}
}

func (c *contents) addDocument(body []byte) error {
	document, err := parseDocument(body)
	if err != nil {
		return err
	}
	c.documents = append(c.documents, document)
	return nil
}

func (c *contents) addDER(der []byte) error {
	if cert, err := x509.ParseCertificate(der); err == nil {
		c.certs = append(c.certs, cert)
		return nil
	}
	list, err := parseCRL(der)
	if err != nil {
		return errors.New("it is a damaged certificate or revocation list")
	}
	c.crls = append(c.crls, list)
	return nil
}
