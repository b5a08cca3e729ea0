package snp

import (
	"bytes"
	"crypto/x509"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"

	spb "github.com/google/go-sev-guest/proto/sevsnp"

	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
)

// A signer is a VCEK or VLEK that chains to a root. It holds only what time and
// collateral cannot change, so it may be cached for ever.
type signer struct {
	collateral.Authority // gives the product, which a report's own CPUID does not do reliably

	leaf          *x509.Certificate
	tcb           collateral.TCB
	hardwareID    []byte
	cloudProvider string
}

func endorse(der []byte, authorities []collateral.Authority) (*signer, error) {
	if block, _ := pem.Decode(der); block != nil {
		der = block.Bytes
	}
	leaf, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(authorities, func(a collateral.Authority) bool { return collateral.CheckIssued(leaf, a.Intermediate) == nil })
	if i < 0 {
		return nil, errors.New("it does not chain to an AMD root (simulated evidence needs --dev and that server's simulator)")
	}
	s := &signer{Authority: authorities[i], leaf: leaf, hardwareID: collateral.Extension(leaf, collateral.OIDHardwareID)}
	if s.tcb, err = collateral.CertifiedTCB(leaf, s.Product); err != nil {
		return nil, err
	}
	if s.Signer == "vlek" {
		if _, err := asn1.Unmarshal(collateral.Extension(leaf, collateral.OIDCloudProvider), &s.cloudProvider); err != nil {
			return nil, errors.New("the VLEK names no cloud provider")
		}
	} else if len(s.hardwareID) != collateral.HardwareIDSize(s.Product) {
		return nil, fmt.Errorf("the VCEK's hardware ID has %d bytes", len(s.hardwareID))
	}
	return s, nil
}

// covers ties a report to its certificate. Without it, a key taken from old
// firmware could sign a report that claims new firmware, or another chip.
func (s *signer) covers(report *spb.Report, kind string) error {
	if kind != s.Signer {
		return fmt.Errorf("the report says that a %s signed it, but the certificate is a %s", kind, s.Signer)
	}
	if reported := collateral.DecodeTCB(report.GetReportedTcb(), s.Product); reported != s.tcb {
		return fmt.Errorf("the report claims the TCB %+v, but its certificate is for %+v", reported, s.tcb)
	}
	chip := report.GetChipId()
	if s.Signer == "vcek" && !finding.AllZero(chip) {
		if rest, found := bytes.CutPrefix(chip, s.hardwareID); !found || !finding.AllZero(rest) {
			return errors.New("the report claims another chip than its certificate is for")
		}
	}
	return nil
}
