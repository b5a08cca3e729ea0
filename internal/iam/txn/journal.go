package txn

import (
	"encoding/binary"
	"strconv"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// The journal has the write set of each recent change. A transaction is built without a lock,
// and the journal then tells whether anything in its read set has changed since it began.

const (
	journalPrefix = "journal/"
	// journalLife is far longer than a build. One that takes longer is built again.
	journalLife = 5 * time.Minute
)

// A journalEntry is written with the change that it describes.
type journalEntry struct {
	// previous is the sequence of the change before it, so that a gap shows.
	previous int64
	node     uint64
	written  []byte // the encoded write set
}

// An entry is the previous sequence and the node, 8 bytes each and big-endian, and then the write set.
const (
	journalNodeOffset = 8
	journalHeaderSize = 16
)

func journalKey(sequence int64) string { return journalPrefix + object.FormatSequence(sequence) }

func (e journalEntry) op(sequence int64) store.Op {
	value := binary.BigEndian.AppendUint64(nil, uint64(e.previous))
	value = binary.BigEndian.AppendUint64(value, e.node)
	return store.Op{Key: journalKey(sequence), Value: append(value, e.written...), TTL: journalLife}
}

func decodeJournalEntry(value []byte) (e journalEntry, ok bool) {
	if len(value) < journalHeaderSize {
		return e, false
	}
	e.previous = int64(binary.BigEndian.Uint64(value))
	e.node = binary.BigEndian.Uint64(value[journalNodeOffset:])
	e.written = value[journalHeaderSize:]
	return e, true
}

// A staleError means that a transaction must be built again.
type staleError struct {
	// keys are those that changed under it. There are none if the journal cannot tell.
	keys []conflictKey
	// nodes has those that made the changes.
	nodes []uint64
}

func (*staleError) Error() string { return "what the transaction relied on has changed" }

// catchUp moves the transaction on to the store's last change, or returns a [*staleError].
func (t *Txn) catchUp() error {
	latest, err := t.Directory.Current(t.Ctx)
	if err != nil || latest == t.base {
		return err
	}
	stale := new(staleError)
	reached := t.base.Sequence()
	for item, err := range store.After(t.Ctx, t.store, journalPrefix, journalKey(reached)) {
		if err != nil {
			return err
		}
		entry, ok := decodeJournalEntry(item.Value)
		if !ok || entry.previous != reached {
			break
		}
		changed := t.readSet.intersect(entry.written)
		if len(changed) > 0 {
			stale.keys = append(stale.keys, changed...)
			stale.nodes = append(stale.nodes, entry.node)
		}
		reached, _ = strconv.ParseInt(item.Key[len(journalPrefix):], 10, 64) // zero is then a gap
		if reached == latest.Sequence() {
			break
		}
	}
	// An older server writes no entry, and a store that was restored has other entries.
	complete := reached == latest.Sequence() && reached > t.base.Sequence() && !latest.SuspendedSince(t.base)
	if !complete || len(stale.keys) > 0 {
		return stale
	}
	t.base = latest
	return nil
}
