package operator

import (
	"context"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// These begin the store's keys: of all collateral, and of the certificates of AMD's chips.
const (
	collateralPrefix = "collateral/"
	vcekPrefix       = collateralPrefix + "amd/vcek/"
)

// A CollateralCache implements [attestation.CollateralCache] in the store.
type CollateralCache struct{ Store store.Store }

// Names implements [attestation.CollateralCache].
func (c CollateralCache) Names(ctx context.Context, prefix string) ([]string, error) {
	var names []string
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
	return store.Change(ctx, c.Store, collateralPrefix+name, func(old []byte) (store.Op, error) {
		return store.Op{Value: change(old)}, nil
	})
}

// Follow refreshes a verifier as soon as another server fetches or imports collateral.
func (c CollateralCache) Follow(ctx context.Context, v *attestation.Verifier) error {
	return c.Store.Watch(ctx, collateralPrefix, func(update store.Update) error {
		for item, err := range update.Items {
			if err != nil {
				return err
			}
			// The verifier reads a chip's certificate when it needs it.
			if strings.HasPrefix(item.Key, vcekPrefix) {
				continue
			}
			_ = v.Refresh(ctx) // It logs each fetch that fails, and runs again within a minute.
			return nil
		}
		return nil
	})
}
