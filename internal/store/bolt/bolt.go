// Package bolt keeps the store in one bbolt file, for a single server.
//
// Beyond the interface's guarantees, it refuses a file that is damaged or in
// use, and leaves it untouched. Concurrent commits share one sync.
package bolt

import (
	"bytes"
	"context"
	"errors"
	"iter"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/bbolt"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// A Store implements [store.Store].
type Store struct {
	db     *bbolt.DB
	now    func() time.Time
	closed chan struct{}
	// itemsTouched counts the items that were read or written, for [Store.countTouched].
	itemsTouched atomic.Int64

	queueMu sync.Mutex
	queue   []*commit

	// writeLock is held while writing and until the watchers have been told, and it guards watchers.
	// It is a channel so that a commit can wait for either the lock or its result.
	writeLock chan struct{}
	watchers  map[*watcher]bool
}

func (s *Store) lock()   { s.writeLock <- struct{}{} }
func (s *Store) unlock() { <-s.writeLock }

var errClosed = errors.New("the store is closed")

// Close implements [store.Store].
func (s *Store) Close() error {
	s.lock()
	defer s.unlock()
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
		r, err := readRecord(tx, key)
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

// items yields the unexpired items whose keys begin with prefix and sort after the key after.
func (s *Store) items(tx *bbolt.Tx, prefix, after string) iter.Seq2[store.Item, error] {
	return func(yield func(store.Item, error) bool) {
		cursor := tx.Bucket(itemsBucket).Cursor()
		now := s.now()
		first := []byte(max(prefix, after+"\x00"))
		for k, v := cursor.Seek(first); k != nil && bytes.HasPrefix(k, []byte(prefix)); k, v = cursor.Next() {
			s.countTouched(tx, 1)
			r, err := decodeRecord(k, v)
			item := r.item(string(k), now)
			if err == nil && item.Revision == 0 {
				continue
			}
			if !yield(item, err) {
				return
			}
		}
	}
}

// Check implements [store.Store]. A database takes any size.
func (s *Store) Check(store.Txn) error { return nil }

// Snapshot implements [store.Store].
func (s *Store) Snapshot(ctx context.Context, take func(store.Op) error) error {
	now := s.now()
	return s.db.View(func(tx *bbolt.Tx) error {
		return tx.Bucket(itemsBucket).ForEach(func(k, v []byte) error {
			s.countTouched(tx, 1)
			r, err := decodeRecord(k, v)
			if err != nil {
				return err
			}
			if err := ctx.Err(); err != nil {
				return err
			}
			if r.isExpired(now) {
				return nil
			}
			timeLeft := time.Duration(max(r.expiry-now.UnixNano(), 0))
			return take(store.Op{Key: string(k), Value: r.value, TTL: timeLeft})
		})
	})
}
