package directory

import (
	"context"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// catchUpTimeout bounds how long a change waits for the view to reach the store's head.
const catchUpTimeout = 30 * time.Second

// A Position is the head on which a change is built.
type Position struct {
	head
	// suspensions is how many the directory had had by then.
	suspensions int
}

// Current returns the store's head once decisions see it. It fails while the directory is suspended.
func (d *Directory) Current(ctx context.Context) (Position, error) {
	d.mu.RLock()
	suspension := d.watching.suspension
	suspensions := d.watching.suspensions
	d.mu.RUnlock()
	if suspension != nil {
		return Position{}, suspension
	}
	inStore, err := d.catchUp(ctx, catchUpTimeout)
	return Position{inStore, suspensions}, err
}

// AwaitCommit returns once decisions see a change that was committed. It fails if a restore may have undone it.
func (d *Directory) AwaitCommit(ctx context.Context, base Position, revision, sequence int64) error {
	if err := d.Await(ctx, revision); err != nil {
		return err
	}
	if d.passedThrough(head{revision, sequence}) {
		return nil
	}
	// The view was loaded anew, which skips states. A store that has lost the commit fails the read.
	now, err := d.Current(ctx)
	if err == nil && now.SuspendedSince(base) {
		return store.ErrReplaced
	}
	return err
}

// Sequence returns that of the last change.
func (p Position) Sequence() int64 { return p.sequence }

// SuspendedSince reports whether the directory has found the store replaced since an earlier position.
func (p Position) SuspendedSince(earlier Position) bool { return p.suspensions != earlier.suspensions }

// Next returns the store transaction that commits ops as the change with a sequence, if p is still the head.
func (p Position) Next(sequence int64, ops []store.Op) store.Txn { return p.next(sequence, ops) }

// LastChange returns about when an object in a store was last changed.
func LastChange(ctx context.Context, s store.Store) (time.Time, error) {
	item, err := s.Get(ctx, object.HeadKey)
	return time.UnixMilli(headOf(item).sequence), err
}
