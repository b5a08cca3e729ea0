package snp

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/google/go-sev-guest/abi"
	spb "github.com/google/go-sev-guest/proto/sevsnp"
	"github.com/google/go-sev-guest/verify"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
)

// findSigner takes the certificate that came with the report, or else one from
// the collateral. proven must be called if the report verifies under it.
func (v *Verifier) findSigner(ctx context.Context, e envelope.SNPEvidence, report *spb.Report, kind, peer string, at time.Time) (s *signer, proven func(), err error) {
	der, proven := e.VCEK, func() {}
	switch chip := report.GetChipId(); {
	case len(e.VLEK) > 0 && (kind == "vlek" || len(e.VCEK) == 0):
		der = e.VLEK
	case len(e.VCEK) > 0:
	case kind == "vlek":
		return nil, nil, errors.New("a VLEK signed the report, and must come with it")
	case finding.AllZero(chip):
		return nil, nil, errors.New("the host masks the chip's ID, so the VCEK must come with the report")
	default:
		q := collateral.VCEKQuery{Peer: peer, Proves: func(der []byte) bool {
			s, err := v.signer(der)
			return err == nil && verify.SnpReportSignature(e.Report, s.leaf) == nil
		}}
		q.Names, q.Likely = vcekNames(report)
		if der, proven, err = v.collateral.VCEK(ctx, q, at); err != nil {
			return nil, nil, fmt.Errorf("there is no VCEK for chip %x… at this TCB; send it with the report, or add %s to the collateral (fetching it: %w)", chip[:8], q.Names[0], err)
		}
	}
	s, err = v.signer(der)
	return s, proven, err
}

// vcekNames returns the name of the report's VCEK under each product that it
// could be of, and how many of them are likely.
func vcekNames(report *spb.Report) (names []string, likely int) {
	chip := report.GetChipId()
	products, likely := []string{"Milan", "Genoa"}, 2 // version 2 does not say which
	switch family, model, _ := abi.FmsFromCpuid1Eax(report.GetCpuid1EaxFms()); {
	case finding.AllZero(chip[collateral.HardwareIDSize(collateral.Turin):]):
		products, likely = []string{collateral.Turin}, 1
	case family == 0x19 && model >= 0x10:
		slices.Reverse(products)
		likely = 1
	case family == 0x19:
		likely = 1
	}
	for _, product := range products {
		names = append(names, collateral.VCEKName(product, chip[:collateral.HardwareIDSize(product)], collateral.DecodeTCB(report.GetReportedTcb(), product)))
	}
	return names, likely
}
