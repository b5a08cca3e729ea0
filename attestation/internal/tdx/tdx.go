// Package tdx verifies Intel TDX quotes of version 4 and 5.
//
// go-tdx-guest parses the quote and its PCK certificate. The chain, the
// collateral and the TCB status are judged here, because the library drops the
// platform's status, acts on unsigned collateral and cannot reuse its work.
// Validity and revocation are checked for every quote, cached platform or not.
package tdx

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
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
	platforms     *lru.Cache[[sha256.Size]byte, *platform]
}

// NewVerifier returns a verifier for which collateral of a TCB evaluation
// before minEvaluation is not current.
func NewVerifier(refresher *collateral.Refresher, minEvaluation int) *Verifier {
	platforms, _ := lru.New[[sha256.Size]byte, *platform](cachedPlatforms) // fails only on a size below 1
	return &Verifier{refresher, minEvaluation, platforms}
}

// Verify returns the claims of a genuine quote. An error begins with the step that failed.
func (v *Verifier) Verify(ctx context.Context, e envelope.TDXEvidence, at time.Time) (*finding.Finding, error) {
	q, err := parseQuote(e.Quote)
	if err != nil {
		return nil, fmt.Errorf("reading the quote: %w", err)
	}
	id := sha256.Sum256(q.endorsement)
	p, cached := v.platforms.Get(id)
	if !cached {
		if p, err = endorse(q, v.collateral.Roots().Intel); err != nil {
			return nil, err
		}
	}
	if !collateral.VerifyP256(p.key, q.signed, q.auth.GetSignature()) {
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
	f := claims(q, p)
	if len(e.EventLog) > 0 {
		if f.Env.Boot, err = eventlog.Replay(e.EventLog, q.body.GetRtmrs()); err != nil {
			return nil, fmt.Errorf("event log: %w", err)
		}
	}
	if err := v.judgeTCB(ctx, f, q, p, at); err != nil {
		return nil, err
	}
	return f, nil
}

func claims(q *quote, p *platform) *finding.Finding {
	b, hex := q.body, finding.Hex
	rtmrs := b.GetRtmrs()
	f := &finding.Finding{Env: env.Env{
		TEEType:     env.TypeTDX,
		Measurement: hex(b.GetMrTd()),
		InitData:    hex(b.GetMrConfigId()),
		ReportData:  hex(b.GetReportData()),
		PlatformID:  p.PPID,
		TDX: env.TDX{
			Version: new(int64(q.header.GetVersion())),
			RTMR0:   hex(rtmrs[0]), RTMR1: hex(rtmrs[1]), RTMR2: hex(rtmrs[2]), RTMR3: hex(rtmrs[3]),
			MRConfigID:    hex(b.GetMrConfigId()),
			MROwner:       hex(b.GetMrOwner()),
			MROwnerConfig: hex(b.GetMrOwnerConfig()),
			MRSeam:        hex(b.GetMrSeam()),
			XFAM:          hex(b.GetXfam()),
			TEETCBSVN:     hex(b.GetTeeTcbSvn()),
			FMSPC:         p.FMSPC,
		},
	}}
	f.Bound, f.Chain = b.GetReportData(), []*x509.Certificate{p.pck, p.ca, p.root.Cert}
	f.SetTDAttributes([8]byte(b.GetTdAttributes()))
	if p.root.Simulated {
		f.Raise(env.RiskSimulated, "the quote chains to the simulator's root")
	}
	return f
}

// Cached returns how many platforms need not be verified again.
func (v *Verifier) Cached() int { return v.platforms.Len() }
