package directory

import (
	"slices"
	"strconv"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// A head is the store's record of the last change to any object. It is zero in an empty store.
//
// A restored store uses revisions a second time, but with later sequences, which follow the clock.
// So only the two together name a state of the objects.
type head struct{ revision, sequence int64 }

func headOf(item store.Item) head {
	sequence, _ := strconv.ParseInt(string(item.Value), 10, 64) // zero if it is absent
	return head{item.Revision, sequence}
}

// next returns the transaction that makes a change, if h is still the head.
func (h head) next(sequence int64, ops []store.Op) store.Txn {
	change := store.Txn{
		If:   map[string]int64{object.HeadKey: h.revision},
		Then: append(ops, store.Op{Key: object.HeadKey, Value: strconv.AppendInt(nil, sequence, 10)}),
	}
	if h.revision != 0 {
		change.IfValue = map[string][]byte{object.HeadKey: strconv.AppendInt(nil, h.sequence, 10)}
	}
	return change
}

// heads are the last states that the view has passed through since it was loaded, each following the one before.
type heads struct {
	recent []head
	// highest is the highest sequence that the view has ever had, which a restore does not take back.
	highest int64
}

// keptHeads is more changes than arrive while one read of the store is answered. With fewer, reads are repeated.
const keptHeads = 64

func (h *heads) last() head {
	if len(h.recent) == 0 {
		return head{}
	}
	return h.recent[len(h.recent)-1]
}

func (h *heads) add(next head) {
	if len(h.recent) == keptHeads {
		h.recent = slices.Delete(h.recent, 0, 1)
	}
	h.recent = append(h.recent, next)
	h.highest = max(h.highest, next.sequence)
}
