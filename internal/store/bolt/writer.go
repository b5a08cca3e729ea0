package bolt

import (
	"bytes"
	"time"

	"go.etcd.io/bbolt"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// A transaction with bulkWrites or more writes is assumed to write neighbouring keys.
// bbolt would leave their pages half empty, so it is told to fill them further.
const (
	bulkWrites      = 100
	bulkFillPercent = 0.9
)

// A writer applies the store's transactions within one of bbolt's.
type writer struct {
	state

	tx      *bbolt.Tx
	now     time.Time
	changes []change
}

// apply returns the transaction's revision. After [store.ErrConflict] it has written nothing.
func (w *writer) apply(txn store.Txn) (int64, error) {
	if err := w.checkConditions(txn); err != nil {
		return 0, err
	}
	if len(txn.Then) >= bulkWrites {
		w.tx.Bucket(itemsBucket).FillPercent = bulkFillPercent
	}
	w.revision++
	c := change{revision: w.revision}
	for _, op := range txn.Then {
		item, err := w.applyOp(op)
		if err != nil {
			return 0, err
		}
		c.items = append(c.items, item)
	}
	w.changes = append(w.changes, c)
	return w.revision, nil
}

func (w *writer) checkConditions(txn store.Txn) error {
	for key, revision := range txn.If {
		r, err := readRecord(w.tx, key)
		if err != nil {
			return err
		}
		if r.item(key, w.now).Revision != revision {
			return store.ErrConflict
		}
	}
	for key, value := range txn.IfValue {
		r, err := readRecord(w.tx, key)
		if err != nil {
			return err
		}
		item := r.item(key, w.now)
		if item.Revision == 0 || !bytes.Equal(item.Value, value) {
			return store.ErrConflict
		}
	}
	return nil
}

// applyOp returns the item to report to watchers.
func (w *writer) applyOp(op store.Op) (store.Item, error) {
	if err := w.remove(op.Key); err != nil {
		return store.Item{}, err
	}
	if op.Delete {
		return store.Item{Key: op.Key}, nil
	}
	if err := w.put(op); err != nil {
		return store.Item{}, err
	}
	return store.Item{Key: op.Key, Value: bytes.Clone(op.Value), Revision: w.revision}, nil
}

// remove takes a key's record, if it has one, out of the items, the index and the sum.
func (w *writer) remove(key string) error {
	old, err := readRecord(w.tx, key)
	if err != nil {
		return err
	}
	if old.revision == 0 {
		return nil
	}
	w.sum -= uint64(old.checksum)
	if err := w.tx.Bucket(expiryBucket).Delete(old.expiryKey([]byte(key))); err != nil {
		return err
	}
	return w.tx.Bucket(itemsBucket).Delete([]byte(key))
}

// put is for a key that has no record.
func (w *writer) put(op store.Op) error {
	key := []byte(op.Key)
	r := record{revision: w.revision, value: op.Value}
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

// deleteExpired deletes up to limit expired keys, as a commit of its own, so that watchers learn of it.
func (w *writer) deleteExpired(limit int) error {
	var deletions []store.Op
	cursor := w.tx.Bucket(expiryBucket).Cursor()
	for k, _ := cursor.First(); k != nil && len(deletions) < limit; k, _ = cursor.Next() {
		expiry, key, err := parseExpiryKey(k)
		if err != nil {
			return err
		}
		if expiry > w.now.UnixNano() {
			break
		}
		deletions = append(deletions, store.Op{Key: string(key), Delete: true})
	}
	if deletions == nil {
		return nil
	}
	_, err := w.apply(store.Txn{Then: deletions})
	return err
}
