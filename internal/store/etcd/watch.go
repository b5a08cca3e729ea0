package etcd

import (
	"cmp"
	"context"
	"slices"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// A watch goes from member to member, and never gives up.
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
	for w := (watch{Store: s, prefix: prefix, apply: apply}); ; {
		step := w.follow
		if w.revision == 0 || w.history.Err() != nil {
			step = w.load
		}
		if err := cmp.Or(step(ctx), ctx.Err()); err != nil {
			return err
		} else if s.closed.Err() != nil {
			return errClosed
		}
	}
}

// load and follow return only the errors of apply.
func (w *watch) load(ctx context.Context) error {
	w.revision, w.history = 0, w.fence.Load().history
	first, errRead := w.page(ctx, w.prefix, "", largePage, 0)
	if errRead == nil {
		revision := first.Header.Revision
		err := w.apply(store.Update{Revision: revision, Complete: true, Items: func(yield func(store.Item, error) bool) {
			for kv, err := range w.rest(ctx, w.prefix, first) {
				if errRead = err; err != nil {
					yield(store.Item{}, err)
				} else if !yield(w.item(kv), nil) {
					return
				}
			}
		}})
		if errRead == nil {
			w.revision = revision
			return err
		}
	}
	pause(ctx)
	return nil
}

func (w *watch) follow(ctx context.Context) error {
	defer pause(ctx)
	t := w.turn()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.over, cancel)()
	defer context.AfterFunc(w.history, cancel)()
	// A stream keeps the token that it was opened with, so each watch has its own.
	watcher := clientv3.NewWatcher(w.all[t.index].Client)
	defer watcher.Close()
	options := []clientv3.OpOption{clientv3.WithPrefix(), clientv3.WithRev(w.revision + 1), clientv3.WithPrevKV()}
	for answer := range watcher.Watch(clientv3.WithRequireLeader(ctx), w.options.Prefix+w.prefix, options...) {
		if answer.CompactRevision != 0 {
			w.revision = 0
			return nil
		} else if err := w.deliver(answer.Events); err != nil {
			return err
		}
	}
	_, _ = w.Get(ctx, store.FormatKey) // finds a member that answers, and renews the token
	return nil
}

// deliver makes one update of each commit. Etcd never parts a commit's events.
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
		w.revision, events = revision, events[end:]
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
