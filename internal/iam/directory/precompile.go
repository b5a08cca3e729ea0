package directory

import (
	"bytes"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// The directory takes commits in order, so a revocation is not in force until a large commit before it
// has been compiled. A large transaction therefore compiles its objects before it asks to commit.

// Precompiled has the edits that the writes of one transaction will need.
type Precompiled struct {
	live  *Directory
	byKey map[string]precompiledEdit
	// offered is the last offer, or nil.
	offered *offer
}

type precompiledEdit struct {
	// index is that of the write among the transaction's.
	index int
	edit  edit
}

// An offer has precompiled edits, and the writes exactly as they are about to be committed.
type offer struct {
	byKey map[string]precompiledEdit
	ops   []store.Op
}

// Precompile compiles the objects that ops store. It leaves out revocations,
// whose edits alone depend on the sequence, which may still change.
func (d *Directory) Precompile(ops []store.Op) (*Precompiled, error) {
	p := &Precompiled{live: d, byKey: map[string]precompiledEdit{}}
	revocations := object.Revocations.KeyPrefix()
	for i, op := range ops {
		storesObject := !op.Delete && strings.HasPrefix(op.Key, object.KeyPrefix)
		if !storesObject || strings.HasPrefix(op.Key, revocations) {
			continue
		}
		change, err := d.editFor(UncommittedItem(op))
		if err != nil {
			return nil, err
		}
		p.byKey[op.Key] = precompiledEdit{index: i, edit: change}
	}
	return p, nil
}

// Offer gives the directory the edits. ops are the precompiled writes, in the same order, with their final sequence.
func (p *Precompiled) Offer(ops []store.Op) {
	p.offered = &offer{byKey: p.byKey, ops: slices.Clone(ops)}
	p.live.offered.Store(p.offered)
}

// Withdraw frees the edits, unless another transaction's have replaced them.
func (p *Precompiled) Withdraw() {
	p.live.offered.CompareAndSwap(p.offered, nil)
}

// editFor returns nil unless the item is, byte for byte, one that was offered. o may be nil.
func (o *offer) editFor(item store.Item) edit {
	if o == nil || item.Revision == 0 {
		return nil
	}
	found, offered := o.byKey[item.Key]
	if !offered || !bytes.Equal(o.ops[found.index].Value, item.Value) {
		return nil
	}
	return found.edit
}
