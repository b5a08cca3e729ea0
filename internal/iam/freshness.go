package iam

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// A freshness says when the view was last known to have every change.
type freshness struct {
	bound     time.Duration // zero for a store that only this process writes
	now       func() time.Time
	confirmed time.Time
}

// age goes by the worse of two clocks: the monotonic one stands still while a machine is suspended.
func (f *freshness) age() time.Duration {
	now := f.now()
	return max(now.Sub(f.confirmed), now.Round(0).Sub(f.confirmed.Round(0)))
}

func (f *freshness) check() error {
	if f.bound == 0 || f.age() <= f.bound {
		return nil
	}
	return fmt.Errorf("the store has not confirmed this node's view for more than %v", f.bound)
}

// Bound makes lookups fail whenever [Directory.Confirm] has not succeeded for so long.
func (d *Directory) Bound(maxStaleness time.Duration, now func() time.Time) {
	d.advance(func() { d.freshness.bound, d.freshness.now = maxStaleness, now })
}

// Staleness returns how long ago the view was confirmed, or zero if it needs no confirming.
func (d *Directory) Staleness() time.Duration {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if d.freshness.bound == 0 {
		return 0
	}
	return d.freshness.age()
}

// watchPatience is how long a watch may lag, with nothing arriving, before it is taken for broken.
const watchPatience = 2 * time.Second

// Confirm checks that the view has every change that was committed before the call, and that others, which
// brings anything else up to date, succeeds. It loads the view anew if the watch is broken, and suspends the
// directory if either finds [store.ErrReplaced]. After [Directory.Reload], it lets lookups succeed again.
func (d *Directory) Confirm(ctx context.Context, others func(context.Context) error) error {
	d.mu.RLock()
	began, suspensions := d.freshness.now(), d.watching.suspensions
	d.mu.RUnlock()

	_, err := d.catchUp(ctx, watchPatience)
	if errors.Is(err, errBehind) {
		d.restartIdleWatch()
	}
	if err == nil {
		err = others(ctx)
	}
	if errors.Is(err, store.ErrReplaced) {
		d.Suspend(err)
	}
	if err != nil {
		return err
	}

	d.mu.Lock()
	defer d.mu.Unlock()
	if d.watching.suspensions != suspensions {
		return store.ErrReplaced
	}
	d.freshness.confirmed, d.watching.suspension = began, nil
	return nil
}

// Counts returns how many objects there are of each kind.
func (d *Directory) Counts() (counts map[string]float64) {
	d.read(func(v *view) {
		counts = map[string]float64{
			Accounts.Name: float64(len(v.accounts)), Principals.Name: float64(len(v.principals)), Roles.Name: float64(len(v.roles) - len(builtIn)),
			Resources.Name: float64(v.resources.count), ReferenceSets.Name: float64(len(v.sets)), Bindings.Name: float64(len(v.grants)),
			APIKeys.Name: float64(len(v.keyVersions)), Revocations.Name: float64(v.revocations.Len()),
		}
	})
	return counts
}
