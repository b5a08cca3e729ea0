package iam

import (
	"context"
	"errors"
	"fmt"
	"time"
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
// brings anything else up to date, succeeds. It loads the view anew if the watch is broken.
func (d *Directory) Confirm(ctx context.Context, others func(context.Context) error) error {
	d.mu.RLock()
	began, seen := d.freshness.now(), d.headRevision
	d.mu.RUnlock()
	head, err := d.store.Get(ctx, headKey)
	if err != nil {
		return err
	} else if head.Revision < seen {
		d.reload()
		return errors.New("the store has gone back to an earlier state")
	}
	limited, cancel := context.WithTimeout(ctx, watchPatience)
	defer cancel()
	if err := d.await(limited, head.Revision); err != nil {
		d.reload()
		return fmt.Errorf("the watch is behind: %w", err)
	} else if err := others(ctx); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.freshness.confirmed = began
	return nil
}

// reload begins the watch again, unless it is busy with an update.
func (d *Directory) reload() {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if !d.applying.Load() {
		d.interrupt()
	}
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
