package snp

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/google/go-sev-guest/abi"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
)

// Milan and Genoa share a CPUID family, and differ in the model.
const (
	familyMilanGenoa = 0x19
	firstGenoaModel  = 0x10
)

// findCertificate takes the certificate that came with the report, or else one from
// the collateral. confirm must be called if the report verifies under it.
func (v *Verifier) findCertificate(
	ctx context.Context, e envelope.SNPEvidence, r report, peer string, at time.Time,
) (der []byte, confirm func(), err error) {
	if attached := attachedCertificate(e, r.signerKind); len(attached) > 0 {
		return attached, func() {}, nil
	}
	if r.signerKind == collateral.SignerVLEK {
		return nil, nil, errors.New("a VLEK signed the report, and must come with it")
	}
	if r.chipIDMasked() {
		return nil, nil, errors.New("the host masks the chip's ID, so the VCEK must come with the report")
	}
	names, likely := vcekNames(r)
	query := collateral.VCEKQuery{
		Names:  names,
		Likely: likely,
		Peer:   peer,
		Verifies: func(der []byte) bool {
			s, err := v.cachedSigner(der)
			return err == nil && s.signed(r)
		},
	}
	der, confirm, err = v.collateral.VCEK(ctx, query, at)
	if err != nil {
		return nil, nil, fmt.Errorf("there is no VCEK for chip %x… at this TCB; send it with the report, "+
			"or add %s to the collateral (fetching it: %w)", r.GetChipId()[:8], names[0], err)
	}
	return der, confirm, nil
}

// attachedCertificate prefers the kind of certificate that the report names. It may return none.
func attachedCertificate(e envelope.SNPEvidence, signerKind string) []byte {
	if signerKind == collateral.SignerVLEK && len(e.VLEK) > 0 {
		return e.VLEK
	}
	if len(e.VCEK) > 0 {
		return e.VCEK
	}
	return e.VLEK
}

// vcekNames returns the name of the report's VCEK under each product that it
// could be of. The first of them are likely.
func vcekNames(r report) (names []string, likely int) {
	products, likely := possibleProducts(r)
	for _, product := range products {
		hardwareID := r.GetChipId()[:collateral.HardwareIDSize(product)]
		tcb := collateral.DecodeTCB(r.GetReportedTcb(), product)
		names = append(names, collateral.VCEKName(product, hardwareID, tcb))
	}
	return names, likely
}

func possibleProducts(r report) (products []string, likely int) {
	hasShortID := finding.AllZero(r.GetChipId()[collateral.HardwareIDSize(collateral.Turin):])
	family, model, _ := abi.FmsFromCpuid1Eax(r.GetCpuid1EaxFms())
	switch {
	case hasShortID:
		return []string{collateral.Turin}, 1
	case family == familyMilanGenoa && model >= firstGenoaModel:
		return []string{collateral.Genoa, collateral.Milan}, 1
	case family == familyMilanGenoa:
		return []string{collateral.Milan, collateral.Genoa}, 1
	default: // a report of version 2 has no CPUID
		return []string{collateral.Milan, collateral.Genoa}, 2
	}
}
