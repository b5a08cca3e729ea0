// Package tdx verifies Intel TDX quotes of version 4 and 5.
//
// A quote is signed by an attestation key. The quoting enclave (QE) vouches for
// that key in a report, which the platform's PCK certificate signs, which chains
// to Intel's root.
//
// go-tdx-guest parses the quote and its PCK certificate. The chain, the
// collateral and the TCB status are checked here, because the library drops the
// platform's status, acts on unsigned collateral and cannot reuse its work.
// Validity and revocation are checked for every quote, cached platform or not.
package tdx

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/eventlog"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
)

const cachedPlatforms = 4096

// A Verifier is safe for concurrent use.
type Verifier struct {
	collateral    *collateral.Refresher
	minEvaluation int
	platforms     *lru.Cache[[sha256.Size]byte, *platform] // by the digest of [quote.endorsement]
}

// NewVerifier returns a verifier for which collateral of a TCB evaluation
// before minEvaluation is not current.
func NewVerifier(refresher *collateral.Refresher, minEvaluation int) *Verifier {
	platforms, _ := lru.New[[sha256.Size]byte, *platform](cachedPlatforms) // fails only on a size below 1
	return &Verifier{collateral: refresher, minEvaluation: minEvaluation, platforms: platforms}
}

// Cached returns how many platforms need not be verified again.
func (v *Verifier) Cached() int { return v.platforms.Len() }

// Verify returns the claims of a genuine quote. An error begins with the step that failed.
func (v *Verifier) Verify(ctx context.Context, e envelope.TDXEvidence, at time.Time) (*finding.Finding, error) {
	q, err := parseQuote(e.Quote)
	if err != nil {
		return nil, fmt.Errorf("reading the quote: %w", err)
	}
	p, err := v.verifySignature(q, at)
	if err != nil {
		return nil, err
	}
	var boot env.Boot
	if len(e.EventLog) > 0 {
		boot, err = eventlog.Replay(e.EventLog, q.body.GetRtmrs())
		if err != nil {
			return nil, fmt.Errorf("event log: %w", err)
		}
	}
	tcb, err := v.checkCollateral(ctx, q, p, at)
	if err != nil {
		return nil, err
	}
	return buildClaims(q, p, boot, tcb), nil
}

// verifySignature returns the platform that signed the quote, if it chains to a root and is valid at the given time.
func (v *Verifier) verifySignature(q *quote, at time.Time) (*platform, error) {
	id := sha256.Sum256(q.endorsement)
	p, cached := v.platforms.Get(id)
	if !cached {
		var err error
		p, err = verifyPlatform(q, v.collateral.Roots().Intel)
		if err != nil {
			return nil, err
		}
	}
	if !collateral.VerifyP256(p.attestationKey, q.signed, q.auth.GetSignature()) {
		return nil, errors.New("quote signature: the attestation key did not sign this quote")
	}
	if !cached {
		v.platforms.Add(id, p)
		v.collateral.AddIssuer(p.ca)
	}
	if finding.Hex(q.header.GetQeVendorId()) != QEVendorID {
		return nil, errors.New("quoting enclave: its vendor is not Intel")
	}
	if err := collateral.CheckValid(at, p.pck, p.ca, p.root.Cert); err != nil {
		return nil, fmt.Errorf("PCK certificate chain: %w", err)
	}
	return p, nil
}
