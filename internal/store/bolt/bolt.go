// Package bolt keeps the store in one bbolt file, for a single server.
//
// Beyond the interface's guarantees, it refuses a file that is damaged or in
// use, and leaves it untouched. Concurrent commits share one sync.
package bolt

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"iter"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/bbolt"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// A Store implements [store.Store].
type Store struct {
	db      *bbolt.DB
	now     func() time.Time
	closed  chan struct{}
	touches atomic.Int64

	queueMu sync.Mutex
	queue   []*commit

	// writing is a lock, held while writing and until the watchers have been told.
	writing  chan struct{}
	watchers map[*watcher]bool
}

var errClosed = errors.New("the store is closed")

// Close implements [store.Store].
func (s *Store) Close() error {
	s.writing <- struct{}{}
	defer func() { <-s.writing }()
	select {
	case <-s.closed:
		return nil
	default:
		close(s.closed)
		return s.db.Close()
	}
}

// Get implements [store.Store].
func (s *Store) Get(ctx context.Context, key string) (item store.Item, err error) {
	if ctx.Err() != nil {
		return item, ctx.Err()
	}
	err = s.db.View(func(tx *bbolt.Tx) error {
		r, err := decode([]byte(key), tx.Bucket(itemsBucket).Get([]byte(key)))
		item = r.item(key, s.now())
		return err
	})
	return item, err
}

// Scan implements [store.Store].
func (s *Store) Scan(ctx context.Context, prefix, after string, limit int) (found []store.Item, err error) {
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	err = s.db.View(func(tx *bbolt.Tx) error {
		for item, err := range s.items(tx, prefix, after) {
			if err != nil || len(found) >= limit {
				return err
			}
			found = append(found, item)
		}
		return nil
	})
	return found, err
}

func (s *Store) items(tx *bbolt.Tx, prefix, after string) iter.Seq2[store.Item, error] {
	return func(yield func(store.Item, error) bool) {
		cursor, now := tx.Bucket(itemsBucket).Cursor(), s.now()
		for k, v := cursor.Seek([]byte(max(prefix, after+"\x00"))); k != nil && bytes.HasPrefix(k, []byte(prefix)); k, v = cursor.Next() {
			s.touched(tx, 1)
			r, err := decode(k, v)
			if item := r.item(string(k), now); (err != nil || item.Revision != 0) && !yield(item, err) {
				return
			}
		}
	}
}

// Check implements [store.Store]. A database takes any size.
func (s *Store) Check(store.Txn) error { return nil }

// Snapshot implements [store.Store].
func (s *Store) Snapshot(ctx context.Context, take func(store.Op) error) error {
	now := s.now().UnixNano()
	return s.db.View(func(tx *bbolt.Tx) error {
		return tx.Bucket(itemsBucket).ForEach(func(k, v []byte) error {
			s.touched(tx, 1)
			r, err := decode(k, v)
			if err != nil || ctx.Err() != nil || r.expiry != 0 && r.expiry <= now {
				return cmp.Or(err, ctx.Err())
			}
			return take(store.Op{Key: string(k), Value: r.value, TTL: time.Duration(max(r.expiry-now, 0))})
		})
	})
}

// A watcher has its own queue, so that a slow one holds up no commit.
type watcher struct {
	prefix string
	wake   chan struct{}

	mu      sync.Mutex
	pending []change
}

type change struct {
	revision int64
	items    []store.Item
}

func (w *watcher) notify(c change) {
	var own []store.Item
	for _, item := range c.items {
		if strings.HasPrefix(item.Key, w.prefix) {
			own = append(own, item)
		}
	}
	if own == nil {
		return
	}
	w.mu.Lock()
	w.pending = append(w.pending, change{c.revision, own})
	w.mu.Unlock()
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

// Watch implements [store.Store].
func (s *Store) Watch(ctx context.Context, prefix string, apply func(store.Update) error) error {
	w := &watcher{prefix: prefix, wake: make(chan struct{}, 1)}
	s.writing <- struct{}{}
	tx, err := s.db.Begin(false)
	s.watchers[w] = true
	<-s.writing
	defer func() {
		s.writing <- struct{}{}
		defer func() { <-s.writing }()
		delete(s.watchers, w)
	}()
	if err != nil {
		return err
	}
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
		case <-w.wake:
		}
		w.mu.Lock()
		changes := w.pending
		w.pending = nil
		w.mu.Unlock()
		for _, c := range changes {
			if err := apply(store.Update{Revision: c.revision, Items: c.all}); err != nil {
				return err
			}
		}
	}
}

func (c change) all(yield func(store.Item, error) bool) {
	for _, item := range c.items {
		if !yield(item, nil) {
			return
		}
	}
}
