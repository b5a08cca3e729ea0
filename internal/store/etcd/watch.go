package etcd

import (
	"context"
	"slices"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// A watch is the state of one call of [Store.Watch]. It retries after any failure of etcd, on another member.
type watch struct {
	*Store
	prefix   string
	apply    func(store.Update) error
	revision int64 // zero if it must start over
	// history is that of the fence behind which the items were loaded. The revision means nothing in another.
	history context.Context
}

// Watch implements [store.Store].
func (s *Store) Watch(ctx context.Context, prefix string, apply func(store.Update) error) error {
	w := watch{Store: s, prefix: prefix, apply: apply}
	for {
		step := w.follow
		if w.revision == 0 || w.history.Err() != nil {
			step = w.load
		}
		if err := step(ctx); err != nil {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		if s.closed.Err() != nil {
			return errClosed
		}
	}
}

// load passes all items to apply, and returns only apply's error. If etcd fails, the revision stays zero.
func (w *watch) load(ctx context.Context) error {
	w.revision = 0
	w.history = w.fence.Load().history
	first, errRead := w.readPage(ctx, w.prefix, "", largePageSize, 0)
	if errRead != nil {
		pause(ctx)
		return nil //nolint:nilerr // Watch tries again
	}
	items := func(yield func(store.Item, error) bool) {
		for kv, err := range w.allPages(ctx, w.prefix, first) {
			errRead = err
			if err != nil {
				yield(store.Item{}, err)
				return
			}
			if !yield(w.item(kv), nil) {
				return
			}
		}
	}
	revision := first.Header.Revision
	errApply := w.apply(store.Update{Revision: revision, Complete: true, Items: items})
	if errRead != nil {
		pause(ctx)
		return nil //nolint:nilerr // Watch tries again
	}
	w.revision = revision
	return errApply
}

// follow passes later commits to apply, until the stream ends, another member
// is selected or the data is replaced. It returns only apply's error.
func (w *watch) follow(ctx context.Context) error {
	defer pause(ctx)
	selected := w.selected()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stopOnFailOver := context.AfterFunc(selected.ended, cancel)
	defer stopOnFailOver()
	stopOnReplacement := context.AfterFunc(w.history, cancel)
	defer stopOnReplacement()

	// A stream keeps the token that it was opened with, so each watch has its own.
	watcher := clientv3.NewWatcher(w.all[selected.index].Client)
	defer watcher.Close()
	options := []clientv3.OpOption{clientv3.WithPrefix(), clientv3.WithRev(w.revision + 1), clientv3.WithPrevKV()}
	for answer := range watcher.Watch(clientv3.WithRequireLeader(ctx), w.options.Prefix+w.prefix, options...) {
		if answer.CompactRevision != 0 {
			// Etcd no longer has the commits that were missed.
			w.revision = 0
			return nil
		}
		if err := w.deliver(answer.Events); err != nil {
			return err
		}
	}
	_, _ = w.Get(ctx, store.FormatKey) // finds a member that answers, and renews the token
	return nil
}

// deliver makes one update of each commit. Etcd never splits a commit's events between answers.
func (w *watch) deliver(events []*clientv3.Event) error {
	for len(events) > 0 {
		revision := events[0].Kv.ModRevision
		end := slices.IndexFunc(events, func(e *clientv3.Event) bool { return e.Kv.ModRevision != revision })
		if end < 0 {
			end = len(events)
		}
		if err := w.apply(w.update(revision, events[:end])); err != nil {
			return err
		}
		w.revision = revision
		events = events[end:]
	}
	return nil
}

func (w *watch) update(revision int64, events []*clientv3.Event) store.Update {
	items := func(yield func(store.Item, error) bool) {
		for _, e := range events {
			item := w.item(e.Kv)
			if e.Type == clientv3.EventTypeDelete {
				item = store.Item{Key: item.Key}
			}
			if !yield(item, nil) {
				return
			}
		}
	}
	previous := func(key string) store.Item {
		full := w.options.Prefix + key
		for _, e := range events {
			if string(e.Kv.Key) == full && e.PrevKv != nil {
				return w.item(e.PrevKv)
			}
		}
		return store.Item{Key: key}
	}
	return store.Update{Revision: revision, Items: items, Previous: previous}
}
