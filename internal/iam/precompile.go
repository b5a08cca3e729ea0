package iam

import (
	"bytes"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// The directory takes commits in order, so a revocation is not in force until a large commit before it
// has been compiled. A large transaction therefore compiles its objects before it asks to commit.

// precompiled has the edits of a view that some writes will need.
type precompiled struct {
	// byKey has a place in ops, and the edit for that write.
	byKey map[string]precompiledEdit
	ops   []store.Op
}

type precompiledEdit struct {
	place int
	edit  func(*view)
}

// precompile compiles the objects that a transaction stores. No edit but a revocation's depends on the sequence.
func (t *transaction) precompile() error {
	t.precompiled = map[string]precompiledEdit{}
	revocations := reference{Revocations, ""}.key()
	for i, op := range t.ops {
		if op.Delete || !strings.HasPrefix(op.Key, objectPrefix) || strings.HasPrefix(op.Key, revocations) {
			continue
		}
		edit, err := t.directory.edit(store.Item{Key: op.Key, Value: op.Value, Revision: -1})
		if err != nil {
			return err
		}
		t.precompiled[op.Key] = precompiledEdit{i, edit}
	}
	return nil
}

// offerPrecompiled gives the directory the edits of a transaction that is about to be committed.
func (t *transaction) offerPrecompiled() {
	if t.precompiled != nil {
		t.offered = &precompiled{byKey: t.precompiled, ops: slices.Clone(t.ops)}
		t.directory.precompiled.Store(t.offered)
	}
}

// withdrawPrecompiled frees those edits, unless another transaction's have replaced them.
func (t *transaction) withdrawPrecompiled() {
	t.directory.precompiled.CompareAndSwap(t.offered, nil)
}

// editFor returns nil unless the item is, byte for byte, one that was offered. p may be nil.
func (p *precompiled) editFor(item store.Item) func(*view) {
	if p == nil || item.Revision == 0 {
		return nil
	}
	found, offered := p.byKey[item.Key]
	if !offered || !bytes.Equal(p.ops[found.place].Value, item.Value) {
		return nil
	}
	return found.edit
}
