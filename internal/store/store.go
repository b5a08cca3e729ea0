// Package store defines the one interface to durable state, [Store], and helpers that work on any back end.
//
// The comment on [Store] states what a back end guarantees. Every back end passes the suite in storetest.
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

// A Store is an ordered map from keys to values, with a revision that each commit raises.
//
// Durability: once Commit has returned without an error, the commit survives a crash of the process or of the
// machine. A crash never leaves part of a commit. Only an operator can undo one, by restoring a snapshot.
//
// Consistency: Get, Scan and Commit are linearizable, so a read sees every commit that returned before the read
// began, on any server that shares the store. Each call sees the data as it was at one moment; two calls may see
// different moments. Watch is not linearizable: it reports commits in order, but some time after they are made.
//
// Concurrency: all methods are safe for concurrent use. There are no locks that span calls. To change what it has
// read, a caller makes the commit conditional on it (see [Txn]), and starts again after [ErrConflict].
//
// Restores: a shared store can be restored from a snapshot while servers run. Revisions are then used a second
// time, so a revision that was read earlier says nothing about the data unless the value agrees too.
type Store interface {
	// Get returns the item under key. If the key is absent, the item has Revision zero and there is no error.
	Get(ctx context.Context, key string) (Item, error)

	// Scan returns, in the order of their keys, up to limit items whose keys begin with prefix and
	// sort after the key after.
	Scan(ctx context.Context, prefix, after string, limit int) ([]Item, error)

	// Commit applies all of txn or none of it, and returns its revision once it is durable.
	// After [ErrConflict] or [ErrTooLarge] nothing was written. After any other error the outcome
	// is unknown: the transaction may have been applied, or may yet be.
	Commit(ctx context.Context, txn Txn) (revision int64, err error)

	// Check returns the [ErrTooLarge] that Commit would return, or nil. It does not test txn's conditions.
	Check(txn Txn) error

	// Snapshot calls take with all items as they were at one moment, in the order of their keys.
	// Each Op's TTL is the time that the item has left. Its Value is valid only during the call.
	Snapshot(ctx context.Context, take func(Op) error) error

	// Watch calls apply with all items under prefix, and then with each later commit that touches one, until
	// ctx ends or apply fails. The calls are in order, and never overlap. Watch may at any time start over
	// with all items. An item that has expired is reported as deleted no later than some following commit.
	Watch(ctx context.Context, prefix string, apply func(Update) error) error

	// Close releases the store's file or connections, and ends its watches.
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
	// If maps keys to the revision that each must have. Zero requires that the key is absent.
	If map[string]int64
	// IfValue maps keys, which must exist, to the value that each must have.
	IfValue map[string][]byte
	// Then is applied if all conditions are true.
	Then []Op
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

// The pages that [After] reads start small, because many callers want only a few items.
const (
	firstPageSize = 8
	pageGrowth    = 4
	maxPageSize   = 512
)

// All yields the items under a prefix, in order. It reads a page at a time, so they are not all of one moment.
func All(ctx context.Context, s Store, prefix string) iter.Seq2[Item, error] {
	return After(ctx, s, prefix, "")
}

// After is [All] for the keys that sort after one.
func After(ctx context.Context, s Store, prefix, after string) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		for pageSize := firstPageSize; ; pageSize = min(pageGrowth*pageSize, maxPageSize) {
			items, err := s.Scan(ctx, prefix, after, pageSize)
			if err != nil {
				yield(Item{}, err)
				return
			}
			for _, item := range items {
				after = item.Key
				if !yield(item, nil) {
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
// nil if absent. It may call change more than once, and writes nothing if the value is unchanged.
func Change(ctx context.Context, s Store, key string, change func(old []byte) (Op, error)) error {
	for {
		item, err := s.Get(ctx, key)
		if err != nil {
			return err
		}
		op, err := change(item.Value)
		if err != nil {
			return err
		}
		if !op.Delete && bytes.Equal(op.Value, item.Value) {
			return nil
		}
		op.Key = key
		_, err = s.Commit(ctx, Txn{If: map[string]int64{key: item.Revision}, Then: []Op{op}})
		if !errors.Is(err, ErrConflict) {
			return err
		}
	}
}
