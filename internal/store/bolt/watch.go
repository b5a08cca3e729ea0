package bolt

import (
	"context"
	"errors"
	"strings"
	"sync"

	"go.etcd.io/bbolt"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// A change is the items that one commit wrote or deleted.
type change struct {
	revision int64
	items    []store.Item
}

// all is the change as [store.Update.Items].
func (c change) all(yield func(store.Item, error) bool) {
	for _, item := range c.items {
		if !yield(item, nil) {
			return
		}
	}
}

// A watcher has its own queue of changes, so that a slow one delays no commit.
type watcher struct {
	prefix string
	// hasPending is signalled when a change is added to pending.
	hasPending chan struct{}

	mu      sync.Mutex
	pending []change
}

// notify queues the part of a change that is under the watcher's prefix. It never blocks.
func (w *watcher) notify(c change) {
	var watched []store.Item
	for _, item := range c.items {
		if strings.HasPrefix(item.Key, w.prefix) {
			watched = append(watched, item)
		}
	}
	if watched == nil {
		return
	}
	w.mu.Lock()
	w.pending = append(w.pending, change{revision: c.revision, items: watched})
	w.mu.Unlock()
	select {
	case w.hasPending <- struct{}{}:
	default:
	}
}

func (w *watcher) takePending() []change {
	w.mu.Lock()
	defer w.mu.Unlock()
	changes := w.pending
	w.pending = nil
	return changes
}

// Watch implements [store.Store].
func (s *Store) Watch(ctx context.Context, prefix string, apply func(store.Update) error) error {
	w := &watcher{prefix: prefix, hasPending: make(chan struct{}, 1)}
	tx, err := s.addWatcher(w)
	if err != nil {
		return err
	}
	defer s.removeWatcher(w)

	err = apply(store.Update{Revision: readState(tx).revision, Complete: true, Items: s.items(tx, prefix, "")})
	if err := errors.Join(err, tx.Rollback()); err != nil {
		return err
	}
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-s.closed:
			return errClosed
		case <-w.hasPending:
		}
		for _, c := range w.takePending() {
			if err := apply(store.Update{Revision: c.revision, Items: c.all}); err != nil {
				return err
			}
		}
	}
}

// addWatcher also begins a read-only transaction. It holds the write lock for both,
// so that each commit is either in that transaction or reported to the watcher.
func (s *Store) addWatcher(w *watcher) (*bbolt.Tx, error) {
	s.lock()
	defer s.unlock()
	tx, err := s.db.Begin(false)
	if err != nil {
		return nil, err
	}
	s.watchers[w] = true
	return tx, nil
}

func (s *Store) removeWatcher(w *watcher) {
	s.lock()
	defer s.unlock()
	delete(s.watchers, w)
}
