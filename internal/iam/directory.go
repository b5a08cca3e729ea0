package iam

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"strconv"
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

	mu           sync.RWMutex
	view         *view
	revision     int64
	headRevision int64
	freshness    freshness
	interrupt    context.CancelFunc // the watch, which then begins again
	err          error              // why the watch ended
	advanced     chan struct{}      // closed, and replaced, when any of those changes
}

// OpenDirectory loads all objects, and follows the store until [Directory.Close].
func OpenDirectory(ctx context.Context, s store.Store, apiKeyHashKey []byte, log *slog.Logger) (*Directory, error) {
	watching, stop := context.WithCancel(context.WithoutCancel(ctx))
	d := &Directory{store: s, hashKey: apiKeyHashKey, log: log, stop: stop, revision: -1, advanced: make(chan struct{})}
	d.watch.Go(func() {
		for {
			round, interrupt := context.WithCancel(watching)
			d.advance(func() { d.interrupt = interrupt })
			err := s.Watch(round, objectPrefix, d.apply)
			interrupted := round.Err() != nil && watching.Err() == nil
			if interrupt(); !interrupted {
				d.advance(func() { d.err = fmt.Errorf("following the store: %w", err) })
				return
			}
		}
	})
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

// apply compiles outside the lock, and then shows all of a commit at once.
func (d *Directory) apply(update store.Update) error {
	d.applying.Store(true)
	defer d.applying.Store(false)
	var fresh *view
	var head int64
	if update.Complete {
		fresh = newView()
	}
	var edits []func(*view)
	var items []store.Item
	compile := func() error {
		some, err := d.editsFor(items)
		if items = items[:0]; err != nil || fresh == nil {
			edits = append(edits, some...)
			return err
		}
		for _, edit := range some {
			edit(fresh)
		}
		return nil
	}
	for item, err := range update.Items {
		if item.Key == headKey {
			head = item.Revision
		}
		if items = append(items, item); err == nil && len(items) == compiledAtOnce {
			err = compile()
		}
		if err != nil {
			return err
		}
	}
	if err := compile(); err != nil {
		return err
	}
	d.advance(func() {
		if d.revision = update.Revision; fresh != nil {
			d.view, d.headRevision = fresh, 0
		}
		d.headRevision = max(d.headRevision, head)
		for _, edit := range edits {
			edit(d.view)
		}
	})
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
	if item.Key == headKey {
		sequence, err := strconv.ParseInt(string(item.Value), 10, 64)
		return func(v *view) { v.sequence = sequence }, err
	}
	name, id, _ := strings.Cut(strings.TrimPrefix(item.Key, objectPrefix), "/")
	kind := KindNamed(name)
	if kind == nil {
		return nil, errors.New("the store holds an unknown kind of object: " + name)
	}
	if item.Revision == 0 {
		return func(v *view) { v.remove(kind, id) }, nil
	}
	s, err := decodeStored(kind, item)
	if err != nil {
		return nil, err
	}
	edit, err := s.enter()
	if err != nil {
		d.log.Error("a stored policy no longer compiles, and allows nothing", "kind", name, "id", id, "cause", err)
	}
	return edit, nil
}

func (d *Directory) advance(change func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	change()
	close(d.advanced)
	d.advanced = make(chan struct{})
}

// await returns once decisions see the given revision.
func (d *Directory) await(ctx context.Context, revision int64) error {
	for {
		d.mu.RLock()
		reached, err, advanced := d.revision >= revision, d.err, d.advanced
		d.mu.RUnlock()
		if reached || err != nil {
			return err
		}
		select {
		case <-advanced:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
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
	if err := cmp.Or(d.err, d.freshness.check()); err != nil {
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
