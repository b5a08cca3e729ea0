package iam

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A Directory implements [sts.Directory] from memory, which a watch on the store keeps current.
type Directory struct {
	store    store.Store
	hashKey  []byte
	log      *slog.Logger
	stop     context.CancelFunc
	watch    sync.WaitGroup
	applying atomic.Bool
	// precompiled is what a large transaction of this server has offered, or nil.
	precompiled atomic.Pointer[precompiled]

	mu        sync.RWMutex
	view      *view
	revision  int64
	heads     heads
	freshness freshness
	watching  watching
	err       error         // why the watch ended
	advanced  chan struct{} // closed, and replaced, when any of those changes
}

// OpenDirectory loads all objects, and follows the store until [Directory.Close].
func OpenDirectory(ctx context.Context, s store.Store, apiKeyHashKey []byte, log *slog.Logger) (*Directory, error) {
	following, stop := context.WithCancel(context.WithoutCancel(ctx))
	d := &Directory{store: s, hashKey: apiKeyHashKey, log: log, stop: stop, advanced: make(chan struct{})}
	d.watch.Go(func() { d.follow(following) })
	if err := d.await(ctx, 0); err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

// Close stops the directory. Lookups then fail.
func (d *Directory) Close() {
	d.stop()
	d.watch.Wait()
}

// A compiledUpdate is ready to be shown to decisions, all at once.
type compiledUpdate struct {
	revision int64
	// fresh replaces the view, if it is set. Otherwise the edits change it.
	fresh *view
	edits []func(*view)
	// head is nil if the update leaves the head alone.
	head *head
}

// compile does the slow part of an update, and needs no lock.
func (d *Directory) compile(update store.Update) (*compiledUpdate, error) {
	c := &compiledUpdate{revision: update.Revision}
	if update.Complete {
		c.fresh, c.head = newView(), &head{}
	}
	var items []store.Item
	for item, err := range update.Items {
		if err != nil {
			return nil, err
		}
		if item.Key == headKey {
			c.head = new(headOf(item))
		}
		items = append(items, item)
		if len(items) < compiledAtOnce {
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
	for _, edit := range edits {
		edit(c.fresh)
	}
	return nil
}

const compiledAtOnce = 1024

// editsFor uses every core, since a start consists of little else.
func (d *Directory) editsFor(items []store.Item) ([]func(*view), error) {
	edits, errs, workers := make([]func(*view), len(items)), make([]error, len(items)), min(runtime.GOMAXPROCS(0), len(items))
	var working sync.WaitGroup
	for first := range workers {
		working.Go(func() {
			for i := first; i < len(items); i += workers {
				edits[i], errs[i] = d.edit(items[i])
			}
		})
	}
	working.Wait()
	return edits, cmp.Or(errs...)
}

func (d *Directory) edit(item store.Item) (func(*view), error) {
	if edit := d.precompiled.Load().editFor(item); edit != nil {
		return edit, nil
	}
	if item.Key == headKey {
		sequence := headOf(item).sequence
		if sequence == 0 && item.Revision != 0 {
			return nil, fmt.Errorf("the stored %s is not a sequence number", headKey)
		}
		return func(v *view) { v.sequence = sequence }, nil
	}
	name, id, _ := strings.Cut(strings.TrimPrefix(item.Key, objectPrefix), "/")
	kind := KindNamed(name)
	if kind == nil {
		return nil, errors.New("the store holds an unknown kind of object: " + name)
	}
	if item.Revision == 0 {
		return withUsage(reference{kind, id}, nil, func(v *view) { v.remove(kind, id) }), nil
	}
	s, err := decodeStored(kind, item)
	if err != nil {
		return nil, err
	}
	edit, err := s.enter()
	if err != nil {
		d.log.Error("a stored policy no longer compiles, and allows nothing", "kind", name, "id", id, "cause", err)
	}
	return withUsage(reference{kind, id}, s, edit), nil
}

func (d *Directory) advance(change func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	change()
	close(d.advanced)
	d.advanced = make(chan struct{})
}

func (d *Directory) read(look func(*view)) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	look(d.view)
}

// Lookup implements [sts.Directory].
func (d *Directory) Lookup(q sts.Query) (sts.Objects, error) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if err := cmp.Or(d.err, d.watching.suspension, d.freshness.check()); err != nil {
		return sts.Objects{}, err
	}
	return d.view.lookup(q), nil
}

// target returns what an action on o is about.
func (d *Directory) target(k *Kind, o object) sts.Target {
	m := o.meta()
	t := sts.Target{ARN: sts.ObjectARN(*o.owner(), k.Name, m.ID), Facts: &sts.Resource{CreatedBy: m.CreatedBy}}
	d.read(func(v *view) { o.locate(v, &t) })
	return t
}

// FindAPIKey serves as [sts.Config.FindAPIKey]. The hash is keyed, so the time
// that the lookup takes tells nothing about a secret.
func (d *Directory) FindAPIKey(secret string) (key *sts.APIKey) {
	hash := hashSecret(d.hashKey, secret)
	d.read(func(v *view) { key = v.keysByHash[string(hash)] })
	return key
}
