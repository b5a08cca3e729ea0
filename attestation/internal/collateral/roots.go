package collateral

import (
	"bytes"
	"crypto/x509"
	_ "embed"
	"encoding/pem"
	"errors"
	"fmt"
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
	Signer       string // "vcek" or "vlek"
}

// VendorRoots returns Intel's and AMD's roots, which are built in.
var VendorRoots = sync.OnceValues(func() (Roots, error) {
	return Roots{}.With(false, intelRootPEM,
		trust.AskArkMilanVcekBytes, trust.AskArkMilanVlekBytes,
		trust.AskArkGenoaVcekBytes, trust.AskArkGenoaVlekBytes,
		trust.AskArkTurinVcekBytes, trust.AskArkTurinVlekBytes)
})

// With returns r and more roots. Each chain, in PEM, is either a root like
// Intel's, or intermediates like AMD's followed by their root.
func (r Roots) With(simulated bool, chains ...[]byte) (Roots, error) {
	r = Roots{append([]Root(nil), r.Intel...), append([]Authority(nil), r.AMD...)}
	for _, chain := range chains {
		certs, err := ParseChain(chain)
		if err != nil {
			return Roots{}, err
		}
		root := Root{certs[len(certs)-1], simulated}
		if len(certs) == 1 {
			r.Intel = append(r.Intel, root)
		}
		for _, intermediate := range certs[:len(certs)-1] {
			a := Authority{Root: root, Intermediate: intermediate, Signer: "vcek"}
			a.Product = strings.TrimPrefix(intermediate.Subject.CommonName, "SEV-")
			if product, isASVK := strings.CutPrefix(a.Product, "VLEK-"); isASVK {
				a.Product, a.Signer = product, "vlek"
			}
			r.AMD = append(r.AMD, a)
		}
	}
	return r, nil
}

// ParseChain reads PEM certificates with nothing but white space or NULs around them.
func ParseChain(data []byte) ([]*x509.Certificate, error) {
	var chain []*x509.Certificate
	for {
		if data = bytes.TrimLeft(data, " \t\r\n\x00"); len(data) == 0 && len(chain) > 0 {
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
		chain, data = append(chain, cert), rest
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
			return fmt.Errorf("the certificate %q is not valid until %s", cert.Subject.CommonName, day(cert.NotBefore))
		}
		if at.After(cert.NotAfter) {
			return fmt.Errorf("the certificate %q expired on %s", cert.Subject.CommonName, day(cert.NotAfter))
		}
	}
	return nil
}

func day(t time.Time) string { return t.UTC().Format(time.DateOnly) }
