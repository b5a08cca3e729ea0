package collateral

import (
	"bytes"
	"crypto/x509"
	_ "embed"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/google/go-sev-guest/verify/trust"
)

//go:embed intel_sgx_root_ca.pem
var intelRootPEM []byte

// Roots are the certificates at which chains must end.
type Roots struct {
	Intel []Root
	AMD   []Authority
}

// A Root is a trusted, self-signed certificate.
type Root struct {
	Cert      *x509.Certificate
	Simulated bool
}

// An Authority is one of AMD's intermediates: an ASK, which issues VCEKs, or
// an ASVK, which issues VLEKs.
type Authority struct {
	Root
	Intermediate *x509.Certificate
	Product      string
	Signer       string // what it issues: [SignerVCEK] or [SignerVLEK]
}

// VendorRoots returns Intel's and AMD's roots, which are built in.
var VendorRoots = sync.OnceValues(func() (Roots, error) {
	return Roots{}.With(intelRootPEM,
		trust.AskArkMilanVcekBytes, trust.AskArkMilanVlekBytes,
		trust.AskArkGenoaVcekBytes, trust.AskArkGenoaVlekBytes,
		trust.AskArkTurinVcekBytes, trust.AskArkTurinVlekBytes)
})

// With returns r and more roots. Each chain, in PEM, is either a root like
// Intel's, or intermediates like AMD's followed by their root.
func (r Roots) With(chains ...[]byte) (Roots, error) { return r.with(chains, false) }

// WithSimulated is [Roots.With] for the simulator's roots.
func (r Roots) WithSimulated(chains ...[]byte) (Roots, error) { return r.with(chains, true) }

func (r Roots) with(chains [][]byte, simulated bool) (Roots, error) {
	r = Roots{Intel: slices.Clone(r.Intel), AMD: slices.Clone(r.AMD)}
	for _, chain := range chains {
		certs, err := ParseChain(chain)
		if err != nil {
			return Roots{}, err
		}
		root := Root{Cert: certs[len(certs)-1], Simulated: simulated}
		intermediates := certs[:len(certs)-1]
		if len(intermediates) == 0 {
			r.Intel = append(r.Intel, root)
		}
		for _, intermediate := range intermediates {
			r.AMD = append(r.AMD, newAuthority(root, intermediate))
		}
	}
	return r, nil
}

// newAuthority reads the intermediate's name, which is like "SEV-Milan" or "SEV-VLEK-Milan".
func newAuthority(root Root, intermediate *x509.Certificate) Authority {
	name := strings.TrimPrefix(intermediate.Subject.CommonName, "SEV-")
	product, isASVK := strings.CutPrefix(name, "VLEK-")
	signer := SignerVCEK
	if isASVK {
		signer = SignerVLEK
	}
	return Authority{Root: root, Intermediate: intermediate, Product: product, Signer: signer}
}

// ParseChain reads PEM certificates with nothing but white space or NULs around them.
func ParseChain(data []byte) ([]*x509.Certificate, error) {
	var chain []*x509.Certificate
	for {
		data = bytes.TrimLeft(data, " \t\r\n\x00")
		if len(data) == 0 && len(chain) > 0 {
			return chain, nil
		}
		block, rest := pem.Decode(data)
		// The decoder skips what it cannot read, and goes on to the next block.
		consumed := data[:len(data)-len(rest)]
		if block == nil || bytes.LastIndex(consumed, []byte("-----BEGIN CERTIFICATE-----")) != 0 {
			return nil, fmt.Errorf("certificate %d is not PEM", len(chain)+1)
		}
		cert, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("certificate %d: %w", len(chain)+1, err)
		}
		chain = append(chain, cert)
		data = rest
	}
}

// CheckIssued checks that the CA parent issued child.
func CheckIssued(child, parent *x509.Certificate) error {
	if !bytes.Equal(child.RawIssuer, parent.RawSubject) || child.CheckSignatureFrom(parent) != nil {
		return fmt.Errorf("%.64q is not signed by %q", child.Subject.CommonName, parent.Subject.CommonName)
	}
	if len(child.UnhandledCriticalExtensions) > 0 {
		return errors.New("a certificate has an unknown critical extension")
	}
	return nil
}

// CheckValid checks that each certificate is valid at the given time.
func CheckValid(at time.Time, certs ...*x509.Certificate) error {
	for _, cert := range certs {
		if at.Before(cert.NotBefore) {
			return fmt.Errorf("the certificate %q is not valid until %s",
				cert.Subject.CommonName, formatDate(cert.NotBefore))
		}
		if at.After(cert.NotAfter) {
			return fmt.Errorf("the certificate %q expired on %s", cert.Subject.CommonName, formatDate(cert.NotAfter))
		}
	}
	return nil
}

func formatDate(t time.Time) string { return t.UTC().Format(time.DateOnly) }
