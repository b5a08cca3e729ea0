package backup

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

var errNotEmpty = errors.New("the store is not empty, and a restore never overwrites one; " +
	"move the database away, or choose another data folder or store.prefix")

// Restore copies a backup into an empty store. It reads the backup twice: once to check it, and once to write it.
func Restore(ctx context.Context, s store.Store, from io.ReadSeeker, now time.Time) (Summary, error) {
	var format store.Op
	summary, err := Read(from, now, func(op store.Op) error {
		if op.Key == store.FormatKey {
			format = op
		}
		return s.Check(store.Txn{Then: []store.Op{op}})
	})
	if err != nil {
		return summary, err
	}
	if err := markAsRestoring(ctx, s); err != nil {
		return summary, err
	}
	if _, err := from.Seek(0, io.SeekStart); err != nil {
		return summary, err
	}

	writes := batch{store: s}
	_, err = Read(from, now, func(op store.Op) error {
		if op.Key == store.FormatKey {
			return nil
		}
		return writes.add(ctx, op)
	})
	if err != nil {
		return summary, err
	}
	// The format replaces the mark, and comes last so that no server starts on part of the data.
	if err := writes.add(ctx, format); err != nil {
		return summary, err
	}
	return summary, writes.flush(ctx)
}

// markAsRestoring marks an empty store as being restored. It first empties a store whose restore did not finish.
func markAsRestoring(ctx context.Context, s store.Store) error {
	format, err := s.Get(ctx, store.FormatKey)
	if err != nil {
		return err
	}
	wasRestoring := string(format.Value) == store.Restoring

	deletions := batch{store: s}
	for item, err := range store.All(ctx, s, "") {
		if err != nil {
			return err
		}
		if !wasRestoring {
			return errNotEmpty
		}
		if item.Key == store.FormatKey {
			continue
		}
		if err := deletions.add(ctx, store.Op{Key: item.Key, Delete: true}); err != nil {
			return err
		}
	}
	if err := deletions.flush(ctx); err != nil {
		return err
	}
	// The condition fails if a server has set the store up in the meantime.
	_, err = s.Commit(ctx, store.Txn{
		If:   map[string]int64{store.FormatKey: format.Revision},
		Then: []store.Op{{Key: store.FormatKey, Value: []byte(store.Restoring)}},
	})
	return err
}

const (
	maxBatchBytes = 512 << 10
	// opOverheadBytes estimates the size of an operation besides its key and value.
	opOverheadBytes = 128
)

// A batch groups operations into commits that are small enough for any store.
type batch struct {
	store store.Store
	ops   []store.Op
	bytes int
}

func (b *batch) add(ctx context.Context, op store.Op) error {
	size := len(op.Key) + len(op.Value) + opOverheadBytes
	if b.bytes+size > maxBatchBytes {
		if err := b.flush(ctx); err != nil {
			return err
		}
	}
	b.ops = append(b.ops, op)
	b.bytes += size
	return nil
}

func (b *batch) flush(ctx context.Context) error {
	if len(b.ops) == 0 {
		return nil
	}
	_, err := b.store.Commit(ctx, store.Txn{Then: b.ops})
	b.ops = nil
	b.bytes = 0
	return err
}
