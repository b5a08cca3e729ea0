package bolt

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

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
		if op.Key == "" || len(op.Key) > bbolt.MaxKeySize-8 {
			return 0, fmt.Errorf("a key of %d bytes cannot be stored", len(op.Key))
		}
	}
	c := &commit{Txn: txn, done: make(chan struct{})}
	s.queueMu.Lock()
	s.queue = append(s.queue, c)
	s.queueMu.Unlock()

	select {
	case <-c.done: // its caller goes on, without waiting for the next group's sync
	case s.writing <- struct{}{}:
		defer func() { <-s.writing }()
		select {
		case <-c.done:
		default:
			s.run(s.takeQueue())
		}
	}
	return c.revision, c.err
}

func (s *Store) takeQueue() (group []*commit) {
	s.queueMu.Lock()
	defer s.queueMu.Unlock()
	group, s.queue = s.queue, nil
	return group
}

var errNothingToWrite, errPanicked = errors.New("every commit conflicts"), errors.New("the write ended in a panic")

func (s *Store) run(group []*commit) {
	var w writer
	err := errPanicked
	defer func() { // or a commit that was rolled back might pass for done
		for _, c := range group {
			if err != nil && !errors.Is(err, errNothingToWrite) {
				c.revision, c.err = 0, fmt.Errorf("writing the database: %w", err)
			}
			close(c.done)
		}
	}()
	err = s.db.Update(func(tx *bbolt.Tx) error {
		w = writer{tx: tx, state: readState(tx), now: s.now()}
		for _, c := range group {
			s.touched(tx, len(c.Then))
			if c.revision, c.err = w.apply(c.Txn); c.err != nil && !errors.Is(c.err, store.ErrConflict) {
				return c.err
			}
		}
		if len(w.changes) == 0 {
			return errNothingToWrite // rolling back saves the sync
		}
		// Twice as many as a commit adds, so that expired keys cannot pile up.
		if err := w.sweep(16 + 2*len(group)); err != nil {
			return err
		}
		return w.write(tx)
	})
	if err != nil {
		return
	}
	for watcher := range s.watchers {
		for _, c := range w.changes {
			watcher.notify(c)
		}
	}
}

// A writer applies transactions within one of bbolt's.
type writer struct {
	state

	tx      *bbolt.Tx
	now     time.Time
	changes []change
}

func (w *writer) get(key string) (record, error) {
	return decode([]byte(key), w.tx.Bucket(itemsBucket).Get([]byte(key)))
}

// bulk is how many writes are taken for a run of neighbouring keys. bbolt would leave their pages half empty.
const bulk = 100

func (w *writer) apply(txn store.Txn) (int64, error) {
	for key, revision := range txn.If {
		r, err := w.get(key)
		if err != nil {
			return 0, err
		}
		if r.item(key, w.now).Revision != revision {
			return 0, store.ErrConflict
		}
	}
	for key, value := range txn.IfValue {
		r, err := w.get(key)
		if err != nil {
			return 0, err
		}
		item := r.item(key, w.now)
		if item.Revision == 0 || !bytes.Equal(item.Value, value) {
			return 0, store.ErrConflict
		}
	}
	if len(txn.Then) >= bulk {
		w.tx.Bucket(itemsBucket).FillPercent = 0.9
	}
	w.revision++
	c := change{revision: w.revision}
	for _, op := range txn.Then {
		item, err := store.Item{Key: op.Key}, w.remove(op.Key)
		if err == nil && !op.Delete {
			item.Value, item.Revision = bytes.Clone(op.Value), w.revision
			err = w.put(op)
		}
		if err != nil {
			return 0, err
		}
		c.items = append(c.items, item)
	}
	w.changes = append(w.changes, c)
	return w.revision, nil
}

func (w *writer) remove(key string) error {
	old, err := w.get(key)
	if err != nil || old.revision == 0 {
		return err
	}
	w.sum -= uint64(old.checksum)
	return errors.Join(w.tx.Bucket(expiryBucket).Delete(old.expiryKey([]byte(key))), w.tx.Bucket(itemsBucket).Delete([]byte(key)))
}

func (w *writer) put(op store.Op) error {
	key, r := []byte(op.Key), record{revision: w.revision, value: op.Value}
	if op.TTL > 0 {
		r.expiry = w.now.Add(op.TTL).UnixNano()
		if err := w.tx.Bucket(expiryBucket).Put(r.expiryKey(key), nil); err != nil {
			return err
		}
	}
	data := r.encode(key)
	w.sum += uint64(r.checksum)
	return w.tx.Bucket(itemsBucket).Put(key, data)
}

func (w *writer) sweep(most int) error {
	var expired store.Txn
	cursor := w.tx.Bucket(expiryBucket).Cursor()
	for k, _ := cursor.First(); k != nil && len(expired.Then) < most && int64(be.Uint64(k)) <= w.now.UnixNano(); k, _ = cursor.Next() {
		expired.Then = append(expired.Then, store.Op{Key: string(k[8:]), Delete: true})
	}
	if expired.Then == nil {
		return nil
	}
	_, err := w.apply(expired)
	return err
}
