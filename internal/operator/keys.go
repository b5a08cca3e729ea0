package operator

import (
	"context"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A KeyList describes the signing keys.
type KeyList struct {
	Keys []keyring.Key `json:"keys"`
}

// A Rotation says how long new keys are published before they sign.
type Rotation struct {
	DelaySeconds *uint32 `json:"delay_seconds,omitzero"`
}

// A Retirement names a key to remove. Force ends its live tokens.
type Retirement struct {
	ID    string `json:"kid"`
	Force bool   `json:"force,omitzero"`
}

// withKeys does something to the keys if the caller may, and lists them afterwards.
func (o *Operator) withKeys(ctx context.Context, caller sts.Caller, action string, do func() error) (list KeyList, err error) {
	if _, err = o.Service.Authorize(ctx, caller, action, service("keys")); err == nil {
		err = do()
	}
	if err == nil {
		list.Keys, err = o.Keyring.List(ctx)
	}
	return list, err
}

// ListKeys describes the signing keys.
func (o *Operator) ListKeys(ctx context.Context, caller sts.Caller) (KeyList, error) {
	return o.withKeys(ctx, caller, ActionListKeys, func() error { return nil })
}

// RotateKeys publishes new keys.
func (o *Operator) RotateKeys(ctx context.Context, caller sts.Caller, r Rotation) (KeyList, error) {
	return o.withKeys(ctx, caller, ActionRotateKeys, func() error {
		if r.DelaySeconds == nil {
			return o.Keyring.Rotate(ctx, keyring.DefaultDelay)
		}
		return o.Keyring.Rotate(ctx, time.Duration(*r.DelaySeconds)*time.Second)
	})
}

// RetireKey removes a key.
func (o *Operator) RetireKey(ctx context.Context, caller sts.Caller, r Retirement) (KeyList, error) {
	return o.withKeys(ctx, caller, ActionRetireKey, func() error {
		if r.ID == "" {
			return api.Errorf(api.InvalidRequest, "kid is required")
		}
		return o.Keyring.Retire(ctx, r.ID, r.Force)
	})
}
