package iam

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"strconv"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// The journal says, for each recent change, which topics it touched. A transaction is built without a lock,
// and the journal then tells whether anything that it relied on has changed since it began.

const (
	journalPrefix = "journal/"
	// journalLife is far longer than a build. One that takes longer is built again.
	journalLife = 5 * time.Minute
)

// A topic is something that a transaction can rely on, and another can change. It is kept as a hash,
// so that a large change has a small entry. A collision would only make a transaction be built again.
type topic uint64

const topicSize = 8

func topicOf(name string) topic {
	sum := sha256.Sum256([]byte(name))
	return topic(binary.BigEndian.Uint64(sum[:]))
}

type topics map[topic]bool

func (all topics) add(name string) { all[topicOf(name)] = true }

func (all topics) encode() []byte {
	encoded := make([]byte, 0, len(all)*topicSize)
	for one := range all {
		encoded = binary.BigEndian.AppendUint64(encoded, uint64(one))
	}
	return encoded
}

// among returns those of the encoded topics that are in all.
func (all topics) among(encoded []byte) (shared []topic) {
	for ; len(encoded) >= topicSize; encoded = encoded[topicSize:] {
		one := topic(binary.BigEndian.Uint64(encoded))
		if all[one] {
			shared = append(shared, one)
		}
	}
	return shared
}

// A journalEntry is written with the change that it describes.
type journalEntry struct {
	// previous is the sequence of the change before it, so that a gap shows.
	previous int64
	node     uint64
	touched  []byte // encoded topics
}

const journalHeaderSize = 16

func journalKey(sequence int64) string { return fmt.Sprintf("%s%019d", journalPrefix, sequence) }

func (e journalEntry) op(sequence int64) store.Op {
	value := binary.BigEndian.AppendUint64(nil, uint64(e.previous))
	value = binary.BigEndian.AppendUint64(value, e.node)
	return store.Op{Key: journalKey(sequence), Value: append(value, e.touched...), TTL: journalLife}
}

func decodeJournalEntry(value []byte) (e journalEntry, ok bool) {
	if len(value) < journalHeaderSize {
		return e, false
	}
	e.previous = int64(binary.BigEndian.Uint64(value))
	e.node = binary.BigEndian.Uint64(value[8:])
	e.touched = value[journalHeaderSize:]
	return e, true
}

// A staleError means that a transaction must be built again.
type staleError struct {
	// topics are those that changed under it. There are none if the journal cannot tell.
	topics []topic
	// nodes has those that made the changes.
	nodes []uint64
}

func (*staleError) Error() string { return "what the transaction relied on has changed" }

// catchUp moves the transaction on to the store's last change, or returns a [*staleError].
func (t *transaction) catchUp() error {
	latest, err := t.directory.current(t.ctx)
	if err != nil || latest == t.base {
		return err
	}
	stale := new(staleError)
	reached := t.base.sequence
	for item, err := range store.After(t.ctx, t.store, journalPrefix, journalKey(reached)) {
		if err != nil {
			return err
		}
		entry, ok := decodeJournalEntry(item.Value)
		if !ok || entry.previous != reached {
			break
		}
		changed := t.relies.among(entry.touched)
		if len(changed) > 0 {
			stale.topics = append(stale.topics, changed...)
			stale.nodes = append(stale.nodes, entry.node)
		}
		reached, _ = strconv.ParseInt(item.Key[len(journalPrefix):], 10, 64) // zero is then a gap
		if reached == latest.sequence {
			break
		}
	}
	// An older server writes no entry, and a store that was restored has other entries.
	complete := reached == latest.sequence && reached > t.base.sequence && latest.suspensions == t.base.suspensions
	if !complete || len(stale.topics) > 0 {
		return stale
	}
	t.base = latest
	return nil
}
