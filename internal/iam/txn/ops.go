package txn

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Seal puts the writes in order, and refuses them if the store would not take them all at once.
// A build calls it only if that refusal is to come before another.
func (t *Txn) Seal() error {
	if t.sealed {
		return nil
	}
	t.earlyOps, t.ops = t.sortedOps()
	if err := t.store.Check(store.Txn{Then: t.ops}); err != nil {
		return api.Errorf(api.LimitExceeded, "%v; nothing was changed, so make it in parts", err)
	}
	t.sealed = true
	return nil
}

// sortedOps returns the writes. Some go ahead of the rest: large old versions, which do no
// harm if the change then fails, and would halve the largest object that a store takes.
func (t *Txn) sortedOps() (early, rest []store.Op) {
	const largeValueBytes = 64 << 10
	for _, op := range t.pending {
		if len(op.Value) > largeValueBytes && strings.HasPrefix(op.Key, object.HistoryPrefix) {
			early = append(early, op)
		} else {
			rest = append(rest, op)
		}
	}
	// A database takes keys in order much faster.
	slices.SortFunc(rest, func(a, b store.Op) int { return strings.Compare(a.Key, b.Key) })
	return early, rest
}

// resequence gives a built transaction a later place among the changes. It edits
// the encoded values, as encoding thousands of objects again would keep other writers waiting.
func (t *Txn) resequence(sequence int64) {
	from := fmt.Appendf(nil, `"sequence":%d`, t.sequence)
	to := fmt.Appendf(nil, `"sequence":%d`, sequence)
	revocations := object.Revocations.KeyPrefix()
	for _, ops := range [][]store.Op{t.earlyOps, t.ops} {
		for i, op := range ops {
			switch {
			case strings.HasPrefix(op.Key, object.HistoryPrefix):
				ops[i].Key = throughLastSlash(op.Key) + object.FormatSequence(sequence)
			case strings.HasPrefix(op.Key, revocations):
				// The object has the sequence too, and no field in which a user could write a number.
				ops[i].Value = bytes.ReplaceAll(op.Value, from, to)
			case strings.HasPrefix(op.Key, object.KeyPrefix):
				// Only the first match is the sequence. It comes before the object,
				// whose attributes may have any name and value.
				ops[i].Value = bytes.Replace(op.Value, from, to, 1)
			}
		}
	}
	for i, record := range t.records {
		record.Revision = sequence
		if t.changes[i].Kind == object.Revocations && record.After != nil {
			record.After = bytes.ReplaceAll(record.After, from, to)
		}
	}
	t.sequence = sequence
}

func throughLastSlash(key string) string { return key[:strings.LastIndex(key, "/")+1] }
