package snp

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
)

var products = []string{"Milan", "Genoa", collateral.Turin}

var errNoProduct = errors.New("the token does not name its AMD product, so no minimum TCB applies; " +
	"set `product` for its issuer")

// judgeTCB holds a report's TCB to its product's minimum. The launch TCB must reach it too: updating
// the host does not undo what vulnerable firmware let it do to a guest that was already running.
func (v *Verifier) judgeTCB(f *finding.Finding, s *signer, launch collateral.TCB) {
	minimum, configured := v.minimum[s.Product]
	reaches := func(tcb collateral.TCB) bool {
		return tcb.Reaches(minimum) && (!s.Simulated || tcb.Reaches(SimulatorMinimum))
	}
	switch {
	case !configured && !s.Simulated:
		f.Raise(env.RiskTCBUnchecked, "no minimum TCB is configured for "+s.Product)
	case !reaches(s.tcb):
		f.SetTCBStatus(env.OutOfDate)
	case !reaches(launch):
		f.SetTCBStatus(env.OutOfDate)
		f.Raise(env.RiskTCBOutdated, "the guest was launched on firmware below the minimum, so start it again")
	default:
		f.SetTCBStatus(env.UpToDate)
	}
}

// CheckReportedTCB holds the TCB in an issuer's token to the minimum of its product. If the operator has
// given no minimum at all, and not the issuer's product either, the issuer's own policy is the only judge.
func (v *Verifier) CheckReportedTCB(f *finding.Finding, productConfigured bool) {
	if f.Env.TEEType != env.TypeSNP || len(v.minimum) == 0 && !productConfigured {
		return
	}
	status, err := v.reportedStatus(f.Env.SNP.ReportedTCB, f.Env.SNP.Product)
	if err != nil {
		f.RaiseUnchecked(err)
		return
	}
	f.SetTCBStatus(env.WorseTCB(cmp.Or(f.Env.TCBStatus, env.UpToDate), status))
}

// reportedStatus returns the status of a TCB, or why it has none.
func (v *Verifier) reportedStatus(reported env.SNPTCB, product string) (string, error) {
	if product == "" {
		return v.statusOnEveryProduct(reported)
	}
	minimum, configured := v.minimum[product]
	if !configured {
		return "", fmt.Errorf("no minimum TCB is configured for %s", product)
	}
	var missing error
	for _, part := range []struct {
		name    string
		version *int64
		minimum uint8
	}{
		{"bootloader", reported.Bootloader, minimum.Bootloader},
		{"tee", reported.TEE, minimum.TEE},
		{"snp", reported.SNP, minimum.SNP},
		{"microcode", reported.Microcode, minimum.Microcode},
		{"fmc", reported.FMC, minimum.FMC},
	} {
		switch {
		case part.minimum == 0:
		case part.version == nil:
			missing = fmt.Errorf("the minimum TCB of %s sets %s, which the token does not give", product, part.name)
		case *part.version < int64(part.minimum):
			return env.OutOfDate, nil
		}
	}
	if missing != nil {
		return "", missing
	}
	return env.UpToDate, nil
}

// statusOnEveryProduct is for a token that names no product. The products' versions are
// unrelated, so there is a status only if it is the same whichever product this is.
func (v *Verifier) statusOnEveryProduct(reported env.SNPTCB) (string, error) {
	var agreed string
	for _, product := range products {
		status, err := v.reportedStatus(reported, product)
		if err != nil || agreed != "" && status != agreed {
			return "", errNoProduct
		}
		agreed = status
	}
	return agreed, nil
}
