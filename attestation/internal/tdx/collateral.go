package tdx

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
)

// A tcbResult is what Intel's collateral says about a platform that is not revoked.
type tcbResult struct {
	// status is the worst of the platform, the TDX module and the quoting enclave, or "" if it is not known.
	status string
	// advisories is nil if neither the status nor any advisory is known.
	advisories []string
	// unchecked says which collateral is missing or not current.
	unchecked []error
}

// checkCollateral checks revocation and the TCB level. Call it only for a genuine quote, so that
// forged ones cannot cause fetches.
func (v *Verifier) checkCollateral(ctx context.Context, q *quote, p *platform, at time.Time) (tcbResult, error) {
	var fetchErr error
	if !p.root.Simulated {
		fetchErr = v.collateral.Ensure(ctx, at, collateral.IntelNames(p.FMSPC, p.ca)...)
	}
	info, infoErr := v.collateral.TCBInfo(p.root.Cert, p.FMSPC, at)
	identity, identityErr := v.collateral.QEIdentity(p.root.Cert, at)
	problems := []error{
		infoErr,
		identityErr,
		v.checkEvaluation(info, p),
		v.checkEvaluation(identity, p),
		v.collateral.CheckRevocation(p.pck, p.ca, at),
		v.collateral.CheckRevocation(p.ca, p.root.Cert, at),
	}
	// A revocation refuses the quote. Any other problem raises a risk.
	var unchecked []error
	for _, err := range problems {
		if errors.Is(err, collateral.ErrRevoked) {
			return tcbResult{}, fmt.Errorf("revocation: %w", err)
		}
		if err != nil {
			unchecked = append(unchecked, err)
		}
	}
	if len(unchecked) > 0 && fetchErr != nil {
		unchecked = append(unchecked, fetchErr)
	}

	levels, err := matchLevels(q, p, info, identity)
	if err != nil {
		return tcbResult{}, fmt.Errorf("TCB: %w", err)
	}
	return combineLevels(levels, unchecked)
}

// checkEvaluation prevents an older TCB evaluation, which has not yet expired, from passing vulnerable firmware.
func (v *Verifier) checkEvaluation(d *collateral.Document, p *platform) error {
	if d == nil || p.root.Simulated || d.Evaluation >= v.minEvaluation {
		return nil
	}
	return fmt.Errorf("the collateral is of TCB evaluation %d, and the configured minimum is %d",
		d.Evaluation, v.minEvaluation)
}

// combineLevels takes the worst status of the levels, and all their advisories.
func combineLevels(levels []*collateral.Level, unchecked []error) (tcbResult, error) {
	worst := env.UpToDate
	advisories := []string{}
	for _, level := range levels {
		worst = env.WorseTCB(worst, level.Status)
		if worst == env.Revoked {
			return tcbResult{}, fmt.Errorf("TCB: Intel gives a part of the platform the status %.40q", level.Status)
		}
		advisories = append(advisories, level.Advisories...)
	}
	result := tcbResult{unchecked: unchecked}
	// Partial or stale collateral can show that a platform is outdated, but not that it is up to date.
	if len(unchecked) == 0 || worst != env.UpToDate {
		result.status = worst
	}
	if result.status != "" || len(advisories) > 0 {
		slices.Sort(advisories)
		result.advisories = slices.Compact(advisories)
	}
	return result, nil
}
