package operator

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A CollateralList is the collateral that the server has, or that it is to import.
type CollateralList struct {
	Collateral []attestation.Collateral `json:"collateral"`
}

// ListCollateral returns all collateral that the server has, or has needed.
func (o *Operator) ListCollateral(ctx context.Context, caller sts.Caller) (CollateralList, error) {
	if _, err := o.Service.Authorize(ctx, caller, ActionListCollateral, collateralTarget); err != nil {
		return CollateralList{}, err
	}
	items, err := o.Verifier.Collateral(ctx)
	return CollateralList{Collateral: items}, err
}

// ImportCollateral imports all of the list or none of it, and returns the names of the items.
func (o *Operator) ImportCollateral(
	ctx context.Context, caller sts.Caller, list CollateralList,
) (map[string][]string, error) {
	if _, err := o.Service.Authorize(ctx, caller, ActionImportCollateral, collateralTarget); err != nil {
		return nil, err
	}
	files := map[string][]byte{}
	for i, item := range list.Collateral {
		files[fmt.Sprintf("collateral[%d]", i)] = []byte(item.PEM)
	}
	names, err := o.Verifier.ImportCollateral(ctx, files)
	if errors.Is(err, attestation.ErrCollateralRejected) {
		return nil, api.Errorf(api.InvalidRequest, "%v", err)
	}
	return map[string][]string{"imported": names}, err
}

// ExpiringCollateral returns what is missing or expires within a week, the most urgent first.
// visible is false if the caller may not list collateral.
func (o *Operator) ExpiringCollateral(authority *sts.Authority) (items []attestation.Collateral, visible bool) {
	if !authority.Can(ActionListCollateral, collateralTarget) {
		return nil, false
	}
	const week = 7 * 24 * time.Hour
	soon := o.Now().Add(week)
	items = slices.DeleteFunc(o.Verifier.Status().Collateral, func(item attestation.Collateral) bool {
		return item.ExpiresAt.After(soon)
	})
	slices.SortStableFunc(items, func(a, b attestation.Collateral) int {
		return a.ExpiresAt.Compare(b.ExpiresAt)
	})
	return items, true
}
