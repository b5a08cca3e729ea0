// Package snp verifies AMD SEV-SNP reports of version 2 to 5, from Milan, Genoa
// and Turin.
//
// go-sev-guest parses the report and checks its signature. The chain is checked
// here, because the library refuses Turin and some Genoa models, and does not
// tie a report to its certificate. Validity and revocation are checked for every
// report, cached certificate or not.
package snp

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"time"

	"github.com/google/go-sev-guest/abi"
	spb "github.com/google/go-sev-guest/proto/sevsnp"
	"github.com/google/go-sev-guest/verify"
	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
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
	signers    *lru.Cache[[sha256.Size]byte, *signer]
}

// NewVerifier returns a verifier with the lowest acceptable TCB of each product.
// AMD publishes no status, so without one a report's TCB is unchecked.
func NewVerifier(refresher *collateral.Refresher, minimum map[string]collateral.TCB) *Verifier {
	signers, _ := lru.New[[sha256.Size]byte, *signer](cachedSigners) // fails only on a size below 1
	return &Verifier{refresher, minimum, signers}
}

// Verify returns the claims of a genuine report. An error begins with the step
// that failed. The peer is who answers for a VCEK that is fetched in vain.
func (v *Verifier) Verify(ctx context.Context, e envelope.SNPEvidence, peer string, at time.Time) (*finding.Finding, error) {
	report, kind, err := parseReport(e.Report)
	if err != nil {
		return nil, fmt.Errorf("reading the report: %w", err)
	}
	s, proven, err := v.findSigner(ctx, e, report, kind, peer, at)
	if err == nil {
		err = collateral.CheckValid(at, s.leaf, s.Intermediate, s.Cert)
	}
	if err != nil {
		return nil, fmt.Errorf("signing certificate: %w", err)
	}
	if verify.SnpReportSignature(e.Report, s.leaf) != nil {
		return nil, fmt.Errorf("report signature: this %s did not sign the report", s.Signer)
	}
	if err := s.covers(report, kind); err != nil {
		return nil, fmt.Errorf("signing certificate: %w", err)
	}
	proven()

	f := claims(report, s)
	f.Chain = []*x509.Certificate{s.leaf, s.Intermediate, s.Cert}
	var unfetched error
	if !s.Simulated {
		unfetched = v.collateral.Ensure(ctx, at, collateral.AMDCRLName(s.Product))
	}
	// AMD revokes intermediates only: every VCEK and VLEK has serial number zero.
	if err := v.collateral.CheckRevocation(s.Intermediate, s.Cert, at); errors.Is(err, collateral.ErrRevoked) {
		return nil, fmt.Errorf("revocation: %w", err)
	} else if err != nil {
		f.RaiseUnchecked(err, unfetched)
	}
	v.judgeTCB(f, s, collateral.DecodeTCB(report.GetLaunchTcb(), s.Product))
	return f, nil
}

func parseReport(raw []byte) (report *spb.Report, signerKind string, err error) {
	if len(raw) != abi.ReportSize {
		return nil, "", fmt.Errorf("it has %d bytes, not %d", len(raw), abi.ReportSize)
	}
	if report, err = abi.ReportToProto(raw); err != nil {
		return nil, "", err
	}
	if version := report.GetVersion(); version < 2 || version > 5 {
		return nil, "", fmt.Errorf("report version %d is not supported; 2 to 5 are", version)
	}
	if report.GetVmpl() > 3 {
		return nil, "", errors.New("its VMPL shows that the host asked for it, not the guest")
	}
	info, err := abi.ParseSignerInfo(report.GetSignerInfo())
	switch {
	case err != nil:
		return nil, "", err
	case info.SigningKey == abi.VcekReportSigner:
		return report, "vcek", nil
	case info.SigningKey == abi.VlekReportSigner:
		return report, "vlek", nil
	default:
		return nil, "", errors.New("it is not signed")
	}
}

func (v *Verifier) signer(der []byte) (*signer, error) {
	id := sha256.Sum256(der)
	if s, cached := v.signers.Get(id); cached {
		return s, nil
	}
	s, err := endorse(der, v.collateral.Roots().AMD)
	if err == nil {
		v.signers.Add(id, s)
	}
	return s, err
}

// Bits of the guest policy.
const (
	policyMigrationAgent = 1 << 18
	policyDebug          = 1 << 19
)

func claims(r *spb.Report, s *signer) *finding.Finding {
	hex := finding.Hex
	f := &finding.Finding{Env: env.Env{
		TEEType:     env.TypeSNP,
		Measurement: hex(r.GetMeasurement()),
		InitData:    hex(r.GetHostData()),
		ReportData:  hex(r.GetReportData()),
		Owner:       s.cloudProvider,
		SNP: env.SNP{
			Version:     new(int64(r.GetVersion())),
			HostData:    hex(r.GetHostData()),
			ChipID:      hex(r.GetChipId()),
			GuestSVN:    new(int64(r.GetGuestSvn())),
			VMPL:        new(int64(r.GetVmpl())),
			Policy:      fmt.Sprintf("%016x", r.GetPolicy()),
			Product:     s.Product,
			Signer:      s.Signer,
			ReportedTCB: tcbClaims(s.tcb, s.Product),
		},
	}}
	f.Bound = r.GetReportData()
	if !finding.AllZero(r.GetChipId()) {
		f.Env.PlatformID = f.Env.SNP.ChipID
	}
	f.SetDebug(r.GetPolicy()&policyDebug != 0)
	if r.GetPolicy()&policyMigrationAgent != 0 {
		f.RaiseMigrationAgent()
	}
	if s.Simulated {
		f.Raise(env.RiskSimulated, "the report chains to the simulator's root")
	}
	return f
}

func tcbClaims(t collateral.TCB, product string) env.SNPTCB {
	c := env.SNPTCB{Bootloader: new(int64(t.Bootloader)), TEE: new(int64(t.TEE)), SNP: new(int64(t.SNP)), Microcode: new(int64(t.Microcode))}
	if product == collateral.Turin {
		c.FMC = new(int64(t.FMC))
	}
	return c
}

// Cached returns how many signers need not be verified again.
func (v *Verifier) Cached() int { return v.signers.Len() }
