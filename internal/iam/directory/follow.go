package directory

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// watching is the state of the directory's watch on the store. The directory's lock guards it.
//
// A directory that finds the store replaced is suspended: lookups and changes fail. [Directory.Reload] has
// it load the objects anew, and the next [Directory.Confirm] that succeeds ends the suspension.
type watching struct {
	// interrupt ends the present watch. The next one begins with all objects.
	interrupt context.CancelFunc
	// loaded is set once the present watch has delivered all objects.
	loaded bool

	suspension   error
	awaitsReload bool
	suspensions  int
}

var (
	errBehind   = errors.New("the watch is behind")
	errDiverged = fmt.Errorf("%w: it lacks a change that this node has seen", store.ErrReplaced)
)

// follow keeps the view current until ctx ends, or an update cannot be read.
func (d *Directory) follow(ctx context.Context) {
	for {
		watchCtx, interrupt := context.WithCancel(ctx)
		d.advance(func() { d.watching.interrupt = interrupt })
		err := d.store.Watch(watchCtx, object.KeyPrefix, func(update store.Update) error {
			return d.apply(watchCtx, update)
		})
		interrupted := watchCtx.Err() != nil && ctx.Err() == nil
		interrupt()
		if !interrupted {
			d.advance(func() { d.err = fmt.Errorf("following the store: %w", err) })
			return
		}
	}
}

// apply compiles outside the lock, and then shows all of a commit at once.
func (d *Directory) apply(watchCtx context.Context, update store.Update) error {
	d.applying.Store(true)
	defer d.applying.Store(false)
	c, err := d.compile(update)
	if err != nil && !update.Complete {
		// The commit may be of another installation's data. If it is ours, loading all objects fails on it too.
		d.advance(d.restartWatch)
	}
	if err != nil {
		return err
	}
	d.advance(func() {
		if watchCtx.Err() == nil && d.continuesView(update, c.head) {
			d.publish(c)
		}
	})
	return watchCtx.Err()
}

// continuesView reports whether an update continues the view. If not, it has the objects loaded anew.
// It needs the lock.
func (d *Directory) continuesView(update store.Update, next *head) bool {
	if next == nil || d.watching.awaitsReload {
		return !d.watching.awaitsReload
	}
	if next.sequence < d.heads.highest {
		d.suspend(errDiverged)
		return false
	}
	if update.Previous == nil {
		return true
	}
	// A watch that is resumed on a restored store goes on with commits that follow another state.
	previous := headOf(update.Previous(object.HeadKey))
	switch previous {
	case d.heads.last():
		return true
	case head{}:
		d.restartWatch() // the store has compacted what would tell
	default:
		d.suspend(errDiverged)
	}
	return false
}

// publish lets decisions see an update. It needs the lock.
func (d *Directory) publish(c *compiledUpdate) {
	d.revision = c.revision
	if c.fresh != nil {
		d.view = c.fresh
		d.heads.recent = nil
		d.watching.loaded = true
	}
	if c.head != nil {
		d.heads.add(*c.head)
	}
	for _, change := range c.edits {
		change(d.view)
	}
}

// restartWatch has all objects loaded anew. It needs the lock.
func (d *Directory) restartWatch() {
	d.watching.loaded = false
	d.watching.interrupt()
}

// restartIdleWatch begins the watch again, unless it is loading or is busy with an update.
func (d *Directory) restartIdleWatch() {
	d.advance(func() {
		if d.watching.loaded && !d.applying.Load() {
			d.restartWatch()
		}
	})
}

// Suspend makes lookups and changes fail with cause, until the directory is reloaded and confirmed.
func (d *Directory) Suspend(cause error) {
	d.advance(func() { d.suspend(cause) })
}

// suspend needs the lock.
func (d *Directory) suspend(cause error) {
	d.watching.suspension = cause
	d.watching.awaitsReload = true
	d.watching.suspensions++
}

// AwaitsReload reports whether the directory is suspended, and [Directory.Reload] has yet to succeed.
func (d *Directory) AwaitsReload() bool {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.watching.awaitsReload
}

// Reload has a suspended directory load the objects that the store has now.
//
// It first raises the store's sequence above each that this node has seen. A token carries the sequence of the
// last revocation before it, and would otherwise outlive a new revocation that has a lower one.
func (d *Directory) Reload(ctx context.Context) error {
	d.mu.RLock()
	highest := d.heads.highest
	d.mu.RUnlock()
	if err := d.raiseSequence(ctx, highest); err != nil {
		return err
	}
	d.advance(func() {
		d.watching.awaitsReload = false
		d.restartWatch()
	})
	return nil
}

// raiseSequence makes the store's sequence at least the given one. Other nodes do the same at about the same time.
func (d *Directory) raiseSequence(ctx context.Context, minimum int64) error {
	for {
		item, err := d.store.Get(ctx, object.HeadKey)
		if err != nil {
			return err
		}
		if item.Revision == 0 {
			return errors.New("the store has no objects")
		}
		inStore := headOf(item)
		if inStore.sequence >= minimum {
			return nil
		}
		_, err = d.store.Commit(ctx, inStore.next(minimum+1, nil))
		if !errors.Is(err, store.ErrConflict) {
			return err
		}
	}
}

// Await returns once decisions see the given revision.
func (d *Directory) Await(ctx context.Context, revision int64) error {
	for {
		d.mu.RLock()
		reached := d.watching.loaded && d.revision >= revision
		advanced := d.advanced
		err := d.err
		if err == nil && d.watching.awaitsReload {
			err = d.watching.suspension
		}
		d.mu.RUnlock()
		if reached || err != nil {
			return err
		}
		select {
		case <-advanced:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// catchUp returns the store's head, once the view has passed through it.
func (d *Directory) catchUp(ctx context.Context, timeout time.Duration) (head, error) {
	for {
		d.mu.RLock()
		seen := d.heads.last()
		loaded := d.watching.loaded
		d.mu.RUnlock()
		item, err := d.store.Get(ctx, object.HeadKey)
		if err != nil {
			return head{}, err
		}
		inStore := headOf(item)
		// The store's head is no newer than the view's, and yet another one.
		if loaded && inStore != seen && inStore.revision <= seen.revision {
			d.Suspend(errDiverged)
			return head{}, errDiverged
		}
		limited, cancel := context.WithTimeoutCause(ctx, timeout, errBehind)
		err = d.Await(limited, inStore.revision)
		if errors.Is(err, context.DeadlineExceeded) {
			err = context.Cause(limited)
		}
		cancel()
		if err != nil || d.passedThrough(inStore) {
			return inStore, err
		}
		d.mu.RLock()
		skipped := d.watching.loaded && d.heads.last().revision < inStore.revision
		d.mu.RUnlock()
		if skipped {
			// The view has reached that revision, and had no such change in it.
			d.Suspend(errDiverged)
			return head{}, errDiverged
		}
		// The view has a later head. Reading again shows whether the store has it too.
	}
}

func (d *Directory) passedThrough(h head) bool {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return slices.Contains(d.heads.recent, h)
}
