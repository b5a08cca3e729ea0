// Package snp verifies AMD SEV-SNP reports of version 2 to 5, from Milan, Genoa
// and Turin.
//
// A report is signed by the chip's own key (VCEK) or by a cloud provider's (VLEK).
// The key's certificate chains through an intermediate (ASK or ASVK) to AMD's root (ARK).
//
// go-sev-guest parses the report and checks its signature. The chain is checked
// here, because the library refuses Turin and some Genoa models, and does not
// tie a report to its certificate. Validity and revocation are checked for every
// report, cached certificate or not.
package snp

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
)

const cachedSigners = 4096

// SimulatorMinimum is the lowest TCB of a simulated platform that is up to date.
var SimulatorMinimum = collateral.TCB{Bootloader: 10, SNP: 24, Microcode: 200}

// A Verifier is safe for concurrent use.
type Verifier struct {
	collateral *collateral.Refresher
	minimum    map[string]collateral.TCB
	signers    *lru.Cache[[sha256.Size]byte, *signer] // by the digest of the certificate
}

// NewVerifier returns a verifier with the lowest acceptable TCB of each product.
// AMD publishes no status, so without one a report's TCB is unchecked.
func NewVerifier(refresher *collateral.Refresher, minimum map[string]collateral.TCB) *Verifier {
	signers, _ := lru.New[[sha256.Size]byte, *signer](cachedSigners) // fails only on a size below 1
	return &Verifier{collateral: refresher, minimum: minimum, signers: signers}
}

// Cached returns how many signers need not be verified again.
func (v *Verifier) Cached() int { return v.signers.Len() }

// Verify returns the claims of a genuine report. An error begins with the step that failed.
// Fetching a VCEK under which the report does not verify counts against the rate limit of peer.
func (v *Verifier) Verify(
	ctx context.Context, e envelope.SNPEvidence, peer string, at time.Time,
) (*finding.Finding, error) {
	r, err := parseReport(e.Report)
	if err != nil {
		return nil, fmt.Errorf("reading the report: %w", err)
	}
	s, err := v.verifySignature(ctx, e, r, peer, at)
	if err != nil {
		return nil, err
	}
	unchecked, err := v.checkRevocation(ctx, s, at)
	if err != nil {
		return nil, err
	}
	f := buildClaims(r, s)
	f.RaiseUnchecked(unchecked...)
	v.checkMinimumTCB(f, s, collateral.DecodeTCB(r.GetLaunchTcb(), s.Product))
	return f, nil
}

// verifySignature returns the signer of the report, if it chains to a root and is valid at the given time.
func (v *Verifier) verifySignature(
	ctx context.Context, e envelope.SNPEvidence, r report, peer string, at time.Time,
) (*signer, error) {
	certificate, confirm, err := v.findCertificate(ctx, e, r, peer, at)
	if err != nil {
		return nil, certificateError(err)
	}
	s, err := v.cachedSigner(certificate)
	if err != nil {
		return nil, certificateError(err)
	}
	if err := collateral.CheckValid(at, s.leaf, s.Intermediate, s.Cert); err != nil {
		return nil, certificateError(err)
	}
	if !s.signed(r) {
		return nil, fmt.Errorf("report signature: this %s did not sign the report", s.Signer)
	}
	if err := s.checkMatches(r); err != nil {
		return nil, certificateError(err)
	}
	confirm()
	return s, nil
}

func certificateError(err error) error {
	return fmt.Errorf("signing certificate: %w", err)
}

// checkRevocation returns an error if the signer is revoked, and otherwise any reasons why that could not be
// checked. Call it only for a genuine report, so that forged ones cannot cause fetches.
func (v *Verifier) checkRevocation(ctx context.Context, s *signer, at time.Time) (unchecked []error, err error) {
	var fetchErr error
	if !s.Simulated {
		fetchErr = v.collateral.Ensure(ctx, at, collateral.AMDCRLName(s.Product))
	}
	// AMD revokes intermediates only: every VCEK and VLEK has serial number zero.
	err = v.collateral.CheckRevocation(s.Intermediate, s.Cert, at)
	if errors.Is(err, collateral.ErrRevoked) {
		return nil, fmt.Errorf("revocation: %w", err)
	}
	if err != nil {
		unchecked = []error{err, fetchErr}
	}
	return unchecked, nil
}
