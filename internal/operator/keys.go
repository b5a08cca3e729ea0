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

// A Retirement names a key to remove.
// Force removes it even though that invalidates tokens that have not expired.
type Retirement struct {
	ID    string `json:"kid"`
	Force bool   `json:"force,omitzero"`
}

// ListKeys describes the signing keys.
func (o *Operator) ListKeys(ctx context.Context, caller sts.Caller) (KeyList, error) {
	if _, err := o.Service.Authorize(ctx, caller, ActionListKeys, keysTarget); err != nil {
		return KeyList{}, err
	}
	return o.keyList(ctx)
}

// RotateKeys publishes new keys, and lists all keys.
func (o *Operator) RotateKeys(ctx context.Context, caller sts.Caller, r Rotation) (KeyList, error) {
	if _, err := o.Service.Authorize(ctx, caller, ActionRotateKeys, keysTarget); err != nil {
		return KeyList{}, err
	}
	delay := keyring.DefaultDelay
	if r.DelaySeconds != nil {
		delay = time.Duration(*r.DelaySeconds) * time.Second
	}
	if err := o.Keyring.Rotate(ctx, delay); err != nil {
		return KeyList{}, err
	}
	return o.keyList(ctx)
}

// RetireKey removes a key, and lists the rest.
func (o *Operator) RetireKey(ctx context.Context, caller sts.Caller, r Retirement) (KeyList, error) {
	if _, err := o.Service.Authorize(ctx, caller, ActionRetireKey, keysTarget); err != nil {
		return KeyList{}, err
	}
	if r.ID == "" {
		return KeyList{}, api.Errorf(api.InvalidRequest, "kid is required")
	}
	if err := o.Keyring.Retire(ctx, r.ID, r.Force); err != nil {
		return KeyList{}, err
	}
	return o.keyList(ctx)
}

func (o *Operator) keyList(ctx context.Context) (KeyList, error) {
	keys, err := o.Keyring.List(ctx)
	return KeyList{Keys: keys}, err
}
