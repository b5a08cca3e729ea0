package bolt

import (
	"context"
	"errors"
	"fmt"

	"go.etcd.io/bbolt"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// A commit waits in the queue until whoever next holds the write lock runs it.
type commit struct {
	store.Txn

	done     chan struct{}
	revision int64
	err      error
}

// Commit implements [store.Store].
func (s *Store) Commit(ctx context.Context, txn store.Txn) (int64, error) {
	if ctx.Err() != nil {
		return 0, ctx.Err()
	}
	for _, op := range txn.Then {
		// Refused here, so that it cannot fail the commits that share its sync.
		if op.Key == "" || len(op.Key) > bbolt.MaxKeySize-expirySize {
			return 0, fmt.Errorf("a key of %d bytes cannot be stored", len(op.Key))
		}
	}
	c := &commit{Txn: txn, done: make(chan struct{})}
	s.queueMu.Lock()
	s.queue = append(s.queue, c)
	s.queueMu.Unlock()

	select {
	case <-c.done:
		// Another caller has written it. This one does not wait for the lock, and so for the next group's sync.
	case s.writeLock <- struct{}{}:
		defer s.unlock()
		select {
		case <-c.done:
		default:
			s.commitGroup(s.takeQueue())
		}
	}
	return c.revision, c.err
}

func (s *Store) takeQueue() []*commit {
	s.queueMu.Lock()
	defer s.queueMu.Unlock()
	group := s.queue
	s.queue = nil
	return group
}

var (
	errNothingToWrite = errors.New("every commit conflicts")
	errPanicked       = errors.New("the write ended in a panic")
)

// commitGroup writes commits with one sync, and tells their callers and the watchers. It needs the write lock.
func (s *Store) commitGroup(group []*commit) {
	// This is deferred so that after a panic, a commit that was rolled back cannot pass for a successful one.
	err := errPanicked
	defer func() { finishGroup(group, err) }()

	var changes []change
	err = s.db.Update(func(tx *bbolt.Tx) (err error) {
		changes, err = s.applyGroup(tx, group)
		return err
	})
	if err != nil {
		return
	}
	for watcher := range s.watchers {
		for _, c := range changes {
			watcher.notify(c)
		}
	}
}

// applyGroup gives each commit its revision or its conflict. An error rolls all of them back.
func (s *Store) applyGroup(tx *bbolt.Tx, group []*commit) ([]change, error) {
	w := writer{tx: tx, state: readState(tx), now: s.now()}
	for _, c := range group {
		s.countTouched(tx, len(c.Then))
		c.revision, c.err = w.apply(c.Txn)
		if c.err != nil && !errors.Is(c.err, store.ErrConflict) {
			return nil, c.err
		}
	}
	if len(w.changes) == 0 {
		return nil, errNothingToWrite // rolling back saves the sync
	}
	// Twice as many are deleted as a commit usually adds, so that expired keys cannot pile up.
	const deletedPerGroup, deletedPerCommit = 16, 2
	if err := w.deleteExpired(deletedPerGroup + deletedPerCommit*len(group)); err != nil {
		return nil, err
	}
	return w.changes, w.write(tx)
}

// finishGroup wakes the callers of a group's commits. If the write has failed, all of them get its error.
func finishGroup(group []*commit, err error) {
	failed := err != nil && !errors.Is(err, errNothingToWrite)
	for _, c := range group {
		if failed {
			c.revision = 0
			c.err = fmt.Errorf("writing the database: %w", err)
		}
		close(c.done)
	}
}
