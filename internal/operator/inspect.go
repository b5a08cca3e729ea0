package operator

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Evidence is whatever `vouchsafe verify` reads, as text.
type Evidence struct {
	Evidence string `json:"evidence"`
	// Certificate is the VCEK or VLEK of a bare SNP report, in PEM.
	Certificate string `json:"certificate,omitzero"`
}

// An Inspection is what the server makes of evidence that is genuine.
type Inspection struct {
	Env    *env.Env            `json:"env"`
	Causes map[env.Risk]string `json:"causes"`
	// Chain leads from the signer to the vendor's root. An issuer's token has none.
	Chain []Certificate `json:"chain"`
}

// A Certificate is one link of a chain.
type Certificate struct {
	Subject  string    `json:"subject"`
	NotAfter time.Time `json:"not_after"`
}

// Inspect verifies evidence as assume-role would, but spends no nonce, and so finds all of it unfresh.
func (o *Operator) Inspect(ctx context.Context, caller sts.Caller, given Evidence) (*Inspection, error) {
	if _, err := o.Service.AuthorizeAnywhere(ctx, caller, ActionInspect); err != nil {
		return nil, err
	}
	token, err := attestation.TokenFromFile([]byte(given.Evidence), attestation.Attachments{Certificate: []byte(given.Certificate)})
	var result *attestation.Result
	if err == nil {
		result, err = o.Verifier.Verify(ctx, token, attestation.Caller{Peer: caller.SourceIP})
	}
	if errors.Is(err, attestation.ErrMalformed) || errors.Is(err, attestation.ErrInvalid) {
		return nil, api.Errorf(api.InvalidRequest, "%v", err)
	} else if err != nil {
		return nil, err
	}
	found := &Inspection{Env: result.Env, Causes: result.Causes}
	for _, cert := range result.Chain {
		found.Chain = append(found.Chain, Certificate{cert.Subject.String(), cert.NotAfter})
	}
	return found, nil
}

// ExpiringCollateral returns what is missing or ends within a week, if that is the caller's to see.
func (o *Operator) ExpiringCollateral(authority *sts.Authority) (items []attestation.Collateral, visible bool) {
	if !authority.Can(ActionListCollateral, collateralARN) {
		return nil, false
	}
	soon := o.Now().Add(7 * 24 * time.Hour)
	items = slices.DeleteFunc(o.Verifier.Status().Collateral, func(c attestation.Collateral) bool { return c.ExpiresAt.After(soon) })
	slices.SortStableFunc(items, func(a, b attestation.Collateral) int { return a.ExpiresAt.Compare(b.ExpiresAt) })
	return items, true
}
