package directory

import (
	"iter"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A Draft is the directory's objects as they would be after some writes. No decision reads it.
type Draft struct {
	live *Directory
	// view shares with the directory's view the kinds that the writes leave alone.
	view view
}

// Draft applies writes to a copy of the objects. changed must have each kind of object that they write.
func (d *Directory) Draft(changed []*object.Kind, writes iter.Seq[store.Op]) (*Draft, error) {
	draft := &Draft{live: d, view: d.copyView(changed)}
	for op := range writes {
		if !strings.HasPrefix(op.Key, object.KeyPrefix) {
			continue
		}
		change, err := d.editFor(UncommittedItem(op))
		if err != nil {
			return nil, err
		}
		change(&draft.view)
	}
	return draft, nil
}

func (d *Directory) copyView(changed []*object.Kind) view {
	d.mu.RLock()
	defer d.mu.RUnlock()
	copied := *d.view
	copied.usage = nil
	for _, k := range changed {
		copied.detach(k)
	}
	return copied
}

// UncommittedItem returns what reading a key would give after a write that has no revision yet.
func UncommittedItem(op store.Op) store.Item {
	if op.Delete {
		return store.Item{Key: op.Key}
	}
	const anyButZero = -1 // zero means that the key is absent
	return store.Item{Key: op.Key, Value: op.Value, Revision: anyButZero}
}

// Lookup returns the objects as they are, and as they would be. A resource that cannot be read allows nothing.
func (d *Draft) Lookup(q sts.Query) (current, drafted sts.Objects) {
	d.live.mu.RLock()
	defer d.live.mu.RUnlock()
	current, _ = d.live.view.lookup(q)
	drafted, _ = d.view.lookup(q)
	return current, drafted
}

// LookupAmong answers a query as a directory would that had only the given objects.
func LookupAmong(objects []*object.Stored, q sts.Query) (sts.Objects, error) {
	v := newView()
	for _, s := range objects {
		put, _ := compileObject(s) // with an error it allows nothing, as in a directory
		put(v)
	}
	return v.lookup(q)
}
