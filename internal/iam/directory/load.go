package directory

import (
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/quota"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// This file turns the store's updates into edits of a view. That is the slow part, and needs no lock.

// An edit puts a compiled object into a view, or removes one.
type edit func(*view)

// A compiledUpdate is ready to be shown to decisions, all at once.
type compiledUpdate struct {
	revision int64
	// fresh replaces the view, if it is set. Otherwise the edits change it.
	fresh *view
	edits []edit
	// head is nil if the update leaves the head alone.
	head *head
}

// compileBatchSize bounds how many stored items are in memory at once.
const compileBatchSize = 1024

func (d *Directory) compile(update store.Update) (*compiledUpdate, error) {
	c := &compiledUpdate{revision: update.Revision}
	if update.Complete {
		c.fresh = newView()
		c.head = &head{}
	}
	var items []store.Item
	for item, err := range update.Items {
		if err != nil {
			return nil, err
		}
		if item.Key == object.HeadKey {
			c.head = new(headOf(item))
		}
		items = append(items, item)
		if len(items) < compileBatchSize {
			continue
		}
		if err := d.compileItems(c, items); err != nil {
			return nil, err
		}
		items = items[:0]
	}
	return c, d.compileItems(c, items)
}

func (d *Directory) compileItems(c *compiledUpdate, items []store.Item) error {
	edits, err := d.editsFor(items)
	if err != nil {
		return err
	}
	if c.fresh == nil {
		c.edits = append(c.edits, edits...)
		return nil
	}
	for _, change := range edits {
		change(c.fresh)
	}
	return nil
}

// editsFor uses every core, since a start consists of little else.
func (d *Directory) editsFor(items []store.Item) ([]edit, error) {
	edits := make([]edit, len(items))
	errs := make([]error, len(items))
	workers := min(runtime.GOMAXPROCS(0), len(items))
	var working sync.WaitGroup
	for first := range workers {
		working.Go(func() {
			for i := first; i < len(items); i += workers {
				edits[i], errs[i] = d.editFor(items[i])
			}
		})
	}
	working.Wait()
	for _, err := range errs {
		if err != nil {
			return nil, err
		}
	}
	return edits, nil
}

// editFor takes an item under [object.KeyPrefix]. One with the revision zero was deleted.
func (d *Directory) editFor(item store.Item) (edit, error) {
	if precompiled := d.offered.Load().editFor(item); precompiled != nil {
		return precompiled, nil
	}
	if item.Key == object.HeadKey {
		return editForHead(item)
	}
	name, id, _ := strings.Cut(strings.TrimPrefix(item.Key, object.KeyPrefix), "/")
	kind := object.KindNamed(name)
	if kind == nil {
		return nil, errors.New("the store holds an unknown kind of object: " + name)
	}
	if item.Revision == 0 {
		return withUsage(kind.Ref(id), nil, func(v *view) { v.remove(kind, id) }), nil
	}
	s, err := object.DecodeStored(kind, item)
	if err != nil {
		return nil, err
	}
	put, err := compileObject(s)
	if err != nil {
		d.log.Error("a stored policy no longer compiles, and allows nothing", "kind", name, "id", id, "cause", err)
	}
	return withUsage(kind.Ref(id), s, put), nil
}

func editForHead(item store.Item) (edit, error) {
	sequence := headOf(item).sequence
	if sequence == 0 && item.Revision != 0 {
		return nil, fmt.Errorf("the stored %s is not a sequence number", object.HeadKey)
	}
	return func(v *view) { v.sequence = sequence }, nil
}

// withUsage extends an edit of a view, so that it also counts the object. s is nil for one that is deleted.
func withUsage(ref object.Ref, s *object.Stored, change edit) edit {
	id := quota.IDOf(ref)
	exists := s != nil
	var account string
	var charge quota.Charge
	if exists {
		account = object.AccountOf(s.Object)
		charge = quota.ChargeOf(s)
	}
	return func(v *view) {
		change(v)
		if v.usage == nil {
			return // the view is a draft
		}
		v.usage.Remove(ref.Kind, id)
		if exists {
			v.usage.Put(ref.Kind, id, account, charge)
		}
	}
}
