package collateral

import (
	"bytes"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"net/url"
)

// errNotCollateral marks a file that is something else, such as a README.
var errNotCollateral = errors.New("it is no certificate, revocation list, TCB info or QE identity")

// items is what some files hold.
type items struct {
	certs     []*x509.Certificate
	crls      []*crl
	documents []*Document
}

// parse tells what data is by its content: JSON, DER, hex of DER as a PCCS
// serves it, or PEM, also URL-encoded as in Intel's headers.
func parse(data []byte) (found items, err error) {
	text := bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\uFEFF")))
	switch {
	case bytes.HasPrefix(text, []byte("{")):
		document, err := parseDocument(text)
		if err != nil {
			return items{}, err
		}
		return items{documents: []*Document{document}}, nil
	case bytes.HasPrefix(text, []byte("-----BEGIN%20")):
		unescaped, err := url.PathUnescape(string(text))
		if err != nil {
			return items{}, err
		}
		return parse([]byte(unescaped))
	case len(data) > 1 && data[0] == 0x30 && data[1] > 0x80:
		err = found.addDER(data)
		return found, err
	case bytes.Contains(text, []byte("-----BEGIN ")):
		blocks := 0
		for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
			blocks++
			if err := found.addBlock(block); err != nil {
				return items{}, err
			}
		}
		if bytes.Count(text, []byte("-----BEGIN ")) != blocks { // the decoder skips what it cannot read
			return items{}, errors.New("a PEM block in it is damaged or cut short")
		}
		return found, nil
	case bytes.HasPrefix(text, []byte("308")):
		if der, err := hex.DecodeString(string(text)); err == nil {
			return parse(der)
		}
	}
	return items{}, errNotCollateral
}

// The types of PEM block. The last is ours: it keeps Intel's JSON safe from whatever reformats text.
const (
	certBlock     = "CERTIFICATE"
	crlBlock      = "X509 CRL"
	documentBlock = "INTEL COLLATERAL"
)

func (it *items) addBlock(block *pem.Block) error {
	switch block.Type {
	case certBlock, crlBlock:
		return it.addDER(block.Bytes)
	case documentBlock:
		document, err := parseDocument(block.Bytes)
		it.documents = append(it.documents, document)
		return err
	default:
		return nil
	}
}

func (it *items) addDER(der []byte) error {
	if cert, err := x509.ParseCertificate(der); err == nil {
		it.certs = append(it.certs, cert)
		return nil
	}
	list, err := parseCRL(der)
	if err != nil {
		return errors.New("it is a damaged certificate or revocation list")
	}
	it.crls = append(it.crls, list)
	return nil
}
