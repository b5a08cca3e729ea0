package operator

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A CollateralList is what the server holds, or what it is to import.
type CollateralList struct {
	Collateral []attestation.Collateral `json:"collateral"`
}

var collateralARN = service("collateral")

// ListCollateral returns all that is held or has been needed.
func (o *Operator) ListCollateral(ctx context.Context, caller sts.Caller) (list CollateralList, err error) {
	if _, err = o.Service.Authorize(ctx, caller, ActionListCollateral, collateralARN); err == nil {
		list.Collateral, err = o.Verifier.Collateral(ctx)
	}
	return list, err
}

// ImportCollateral takes in all of the list or none, and returns the names of what it held.
func (o *Operator) ImportCollateral(ctx context.Context, caller sts.Caller, list CollateralList) (map[string][]string, error) {
	if _, err := o.Service.Authorize(ctx, caller, ActionImportCollateral, collateralARN); err != nil {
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

const collateralPrefix = "collateral/"

// A CollateralCache implements [attestation.CollateralCache] in the store.
type CollateralCache struct{ Store store.Store }

// Names implements [attestation.CollateralCache].
func (c CollateralCache) Names(ctx context.Context, prefix string) (names []string, err error) {
	for item, err := range store.All(ctx, c.Store, collateralPrefix+prefix) {
		if err != nil {
			return nil, err
		}
		names = append(names, strings.TrimPrefix(item.Key, collateralPrefix))
	}
	return names, nil
}

// Get implements [attestation.CollateralCache].
func (c CollateralCache) Get(ctx context.Context, name string) ([]byte, error) {
	item, err := c.Store.Get(ctx, collateralPrefix+name)
	return item.Value, err
}

// Update implements [attestation.CollateralCache].
func (c CollateralCache) Update(ctx context.Context, name string, change func(old []byte) []byte) error {
	return store.Change(ctx, c.Store, collateralPrefix+name, func(old []byte) (store.Op, error) { return store.Op{Value: change(old)}, nil })
}

// Follow has a verifier take in what other servers fetch or import, as soon as they do. VCEKs are read when they are needed.
func (c CollateralCache) Follow(ctx context.Context, v *attestation.Verifier) error {
	return c.Store.Watch(ctx, collateralPrefix, func(update store.Update) error {
		for item, err := range update.Items {
			if err != nil {
				return err
			} else if !strings.HasPrefix(item.Key, collateralPrefix+"amd/vcek/") {
				_ = v.Refresh(ctx) // it logs each fetch that fails, and runs again within a minute
				break
			}
		}
		return nil
	})
}
