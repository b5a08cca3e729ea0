package snp

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
)

var errNoProduct = errors.New("the token does not name its AMD product, so no minimum TCB applies; " +
	"set `product` for its issuer")

// checkMinimumTCB compares a report's TCB with its product's minimum. The launch TCB must reach it too: updating
// the host does not undo what vulnerable firmware let it do to a guest that was already running.
func (v *Verifier) checkMinimumTCB(f *finding.Finding, s *signer, launch collateral.TCB) {
	minimum, configured := v.minimum[s.Product]
	reaches := func(tcb collateral.TCB) bool {
		if s.Simulated && !tcb.Reaches(SimulatorMinimum) {
			return false
		}
		return tcb.Reaches(minimum)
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

// CheckReportedTCB compares the TCB in an issuer's token with the minimum of its product. If the operator has
// given no minimum at all, and not the issuer's product either, the TCB is left to the issuer's own policy.
func (v *Verifier) CheckReportedTCB(f *finding.Finding, productConfigured bool) {
	nothingConfigured := len(v.minimum) == 0 && !productConfigured
	if f.Env.TEEType != env.TypeSNP || nothingConfigured {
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
	parts := []struct {
		name    string
		version *int64
		minimum uint8
	}{
		{name: "bootloader", version: reported.Bootloader, minimum: minimum.Bootloader},
		{name: "tee", version: reported.TEE, minimum: minimum.TEE},
		{name: "snp", version: reported.SNP, minimum: minimum.SNP},
		{name: "microcode", version: reported.Microcode, minimum: minimum.Microcode},
		{name: "fmc", version: reported.FMC, minimum: minimum.FMC},
	}
	var missing error
	for _, part := range parts {
		switch {
		case part.minimum == 0: // any version will do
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
	for _, product := range collateral.Products {
		status, err := v.reportedStatus(reported, product)
		if err != nil {
			return "", errNoProduct
		}
		if agreed != "" && status != agreed {
			return "", errNoProduct
		}
		agreed = status
	}
	return agreed, nil
}
