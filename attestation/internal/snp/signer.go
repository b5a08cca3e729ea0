package snp

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"

	"github.com/google/go-sev-guest/verify"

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

// cachedSigner is [verifySigner] with a cache.
func (v *Verifier) cachedSigner(certificate []byte) (*signer, error) {
	id := sha256.Sum256(certificate)
	if s, cached := v.signers.Get(id); cached {
		return s, nil
	}
	s, err := verifySigner(certificate, v.collateral.Roots().AMD)
	if err != nil {
		return nil, err
	}
	v.signers.Add(id, s)
	return s, nil
}

// verifySigner checks that one of the authorities issued a certificate, in DER or PEM, and reads its extensions.
func verifySigner(certificate []byte, authorities []collateral.Authority) (*signer, error) {
	if block, _ := pem.Decode(certificate); block != nil {
		certificate = block.Bytes
	}
	leaf, err := x509.ParseCertificate(certificate)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(authorities, func(a collateral.Authority) bool {
		return collateral.CheckIssued(leaf, a.Intermediate) == nil
	})
	if i < 0 {
		return nil, errors.New("it does not chain to an AMD root " +
			"(simulated evidence needs --dev and that server's simulator)")
	}
	s := &signer{Authority: authorities[i], leaf: leaf}
	if err := s.readExtensions(); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *signer) readExtensions() error {
	tcb, err := collateral.CertifiedTCB(s.leaf, s.Product)
	if err != nil {
		return err
	}
	s.tcb = tcb
	s.hardwareID = collateral.Extension(s.leaf, collateral.OIDHardwareID)
	if s.Signer == collateral.SignerVLEK {
		provider := collateral.Extension(s.leaf, collateral.OIDCloudProvider)
		if _, err := asn1.Unmarshal(provider, &s.cloudProvider); err != nil {
			return errors.New("the VLEK names no cloud provider")
		}
		return nil
	}
	if len(s.hardwareID) != collateral.HardwareIDSize(s.Product) {
		return fmt.Errorf("the VCEK's hardware ID has %d bytes", len(s.hardwareID))
	}
	return nil
}

func (s *signer) signed(r report) bool {
	return verify.SnpReportSignature(r.raw, s.leaf) == nil
}

// checkMatches ties a report to its certificate. Without it, a key taken from old
// firmware could sign a report that claims new firmware, or another chip.
func (s *signer) checkMatches(r report) error {
	if r.signerKind != s.Signer {
		return fmt.Errorf("the report says that a %s signed it, but the certificate is a %s", r.signerKind, s.Signer)
	}
	reported := collateral.DecodeTCB(r.GetReportedTcb(), s.Product)
	if reported != s.tcb {
		return fmt.Errorf("the report claims the TCB %+v, but its certificate is for %+v", reported, s.tcb)
	}
	bothNameAChip := s.Signer == collateral.SignerVCEK && !r.chipIDMasked()
	if bothNameAChip && !finding.HasPaddedPrefix(r.GetChipId(), s.hardwareID) {
		return errors.New("the report claims another chip than its certificate is for")
	}
	return nil
}
