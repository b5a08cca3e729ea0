package directory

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
	d.advance(func() {
		d.freshness.bound = maxStaleness
		d.freshness.now = now
	})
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

// maxWatchLag is how long a watch may lag, with nothing arriving, before it is taken for broken.
const maxWatchLag = 2 * time.Second

// Confirm checks that the view has every change that was committed before the call, and that refreshOthers,
// which updates anything else, succeeds. It loads the view anew if the watch is broken, and suspends the
// directory if either finds [store.ErrReplaced]. After [Directory.Reload], it lets lookups succeed again.
func (d *Directory) Confirm(ctx context.Context, refreshOthers func(context.Context) error) error {
	d.mu.RLock()
	began := d.freshness.now()
	suspensions := d.watching.suspensions
	d.mu.RUnlock()

	_, err := d.catchUp(ctx, maxWatchLag)
	if errors.Is(err, errBehind) {
		d.restartIdleWatch()
	}
	if err == nil {
		err = refreshOthers(ctx)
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
	d.freshness.confirmed = began
	d.watching.suspension = nil
	return nil
}
