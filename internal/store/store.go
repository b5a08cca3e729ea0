// Package store defines the one interface to durable state. Every back end
// passes the suite in storetest.
package store

import (
	"bytes"
	"context"
	"errors"
	"iter"
	"time"
)

// ErrConflict means that a transaction's condition did not hold, and nothing was written.
var ErrConflict = errors.New("the store was changed meanwhile")

// ErrTooLarge is wrapped by the error about a transaction that a store cannot take. Nothing was written.
var ErrTooLarge = errors.New("the change is too large for the store")

// ErrReplaced is wrapped by the error about a store whose data is no longer the one that a running server knew.
var ErrReplaced = errors.New("the store was restored, emptied or replaced")

// ErrEmpty is wrapped by the error about a store that should have an installation's data, and has none.
var ErrEmpty = errors.New("the store is empty")

// FencePrefix begins the keys by which a node of a cluster notices [ErrReplaced]. Its id and a slash follow.
const FencePrefix = "fence/"

// A Store is an ordered map with a revision that each commit raises. It is safe
// for concurrent use, and linearizable: a read sees every commit that returned before it began.
//
// An operator can restore a shared store from a snapshot. Revisions are then used a second time, so a
// revision that was read earlier says nothing about the data unless the value agrees too.
type Store interface {
	// Get returns an item with Revision zero if key is absent.
	Get(ctx context.Context, key string) (Item, error)

	// Scan returns, in order, up to limit items whose keys begin with prefix and
	// sort after the key after.
	Scan(ctx context.Context, prefix, after string, limit int) ([]Item, error)

	// Commit applies all of txn or none, and returns its revision once it is
	// durable. After an error other than ErrConflict, it may have been applied.
	Commit(ctx context.Context, txn Txn) (revision int64, err error)

	// Check returns the [ErrTooLarge] that Commit would, or nil.
	Check(txn Txn) error

	// Snapshot calls take with all items as they were at one moment, in order, each with the time that it has left.
	// The value is valid only during the call.
	Snapshot(ctx context.Context, take func(Op) error) error

	// Watch calls apply with all items under prefix, and then with each later
	// commit that touches one, in order, until ctx ends or apply fails. It may at
	// any time start over with all items. An item that has expired is reported as
	// deleted no later than some following commit.
	Watch(ctx context.Context, prefix string, apply func(Update) error) error

	Close() error
}

// An Item is a key with its value.
type Item struct {
	Key   string
	Value []byte
	// Revision is that of the commit that last wrote the key, or zero if it is absent or deleted.
	Revision int64
}

// A Txn is a compare-and-swap of several keys.
type Txn struct {
	// If maps keys to the revision that each must have.
	If map[string]int64
	// IfValue maps keys, which must exist, to the value that each must have.
	IfValue map[string][]byte
	Then    []Op
}

// An Op writes or deletes one key. A transaction names a key at most once.
type Op struct {
	Key    string
	Value  []byte
	Delete bool
	// TTL, if set, makes the key expire, no sooner than after this long.
	TTL time.Duration
}

// An Update brings a watcher up to a revision.
type Update struct {
	Revision int64
	// Complete is set if Items are all that there are, rather than changes.
	Complete bool
	// Items is valid only during the call that it is passed to.
	Items iter.Seq2[Item, error]
	// Previous returns what one of the Items was before this commit. Its Revision is zero if it was absent,
	// or is no longer known. Previous is nil if Complete is set, or if the store is never restored while open.
	Previous func(key string) Item
}

// All yields the items under a prefix, in order, a page at a time.
func All(ctx context.Context, s Store, prefix string) iter.Seq2[Item, error] {
	return After(ctx, s, prefix, "")
}

// After is [All] for the keys that sort after one. Its pages start small, as many callers want few.
func After(ctx context.Context, s Store, prefix, after string) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		for pageSize := 8; ; pageSize = min(4*pageSize, 512) {
			items, err := s.Scan(ctx, prefix, after, pageSize)
			if err != nil {
				yield(Item{}, err)
				return
			}
			for _, item := range items {
				if after = item.Key; !yield(item, nil) {
					return
				}
			}
			if len(items) < pageSize {
				return
			}
		}
	}
}

// Change atomically applies to one key what change makes of its value, which is
// nil if absent. It may call change more than once, and writes nothing if the value stays.
func Change(ctx context.Context, s Store, key string, change func(old []byte) (Op, error)) error {
	for {
		item, err := s.Get(ctx, key)
		if err != nil {
			return err
		}
		op, err := change(item.Value)
		if err != nil || !op.Delete && bytes.Equal(op.Value, item.Value) {
			return err
		}
		op.Key = key
		if _, err = s.Commit(ctx, Txn{If: map[string]int64{key: item.Revision}, Then: []Op{op}}); !errors.Is(err, ErrConflict) {
			return err
		}
	}
}
