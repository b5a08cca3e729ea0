package directory

import (
	"context"
	"errors"
	"log/slog"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A scriptedStore has only a head. The test sets it, and says what the watch delivers, each apart from the other.
// So it can show a restore that took back none of this node's own commits, which the fence on etcd lets pass.
type scriptedStore struct {
	store.Store
	updates chan store.Update
	applied chan struct{}

	mu    sync.Mutex
	head  head
	onGet func()
}

func (h head) item() store.Item {
	if h.revision == 0 {
		return store.Item{Key: object.HeadKey}
	}
	return store.Item{Key: object.HeadKey, Revision: h.revision, Value: strconv.AppendInt(nil, h.sequence, 10)}
}

func updateOf(revision int64, items ...store.Item) store.Update {
	return store.Update{Revision: revision, Items: func(yield func(store.Item, error) bool) {
		for _, item := range items {
			if !yield(item, nil) {
				return
			}
		}
	}}
}

func (s *scriptedStore) set(h head) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.head = h
}

func (s *scriptedStore) inStore() head {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.head
}

func (s *scriptedStore) Get(context.Context, string) (store.Item, error) {
	item := s.inStore().item()
	if s.onGet != nil {
		once := s.onGet
		s.onGet = nil
		once()
	}
	return item, nil
}

func (s *scriptedStore) Commit(_ context.Context, change store.Txn) (int64, error) {
	next := headOf(store.Item{Revision: s.inStore().revision + 1, Value: change.Then[0].Value})
	s.set(next)
	return next.revision, nil
}

func (s *scriptedStore) Watch(ctx context.Context, _ string, apply func(store.Update) error) error {
	h := s.inStore()
	all := updateOf(h.revision, h.item())
	all.Complete = true
	err := apply(all)
	for err == nil {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case update := <-s.updates:
			err = apply(update)
			s.applied <- struct{}{}
		}
	}
	return err
}

func (s *scriptedStore) send(update store.Update) {
	s.updates <- update
	<-s.applied
}

// deliver has the watch report a commit that took the head from one value to another.
func (s *scriptedStore) deliver(from, to head) {
	update := updateOf(to.revision, to.item())
	update.Previous = func(string) store.Item { return from.item() }
	s.send(update)
}

// known is the head at which each directory below begins.
var known = head{revision: 50, sequence: 1000}

func scripted(t *testing.T) (*Directory, *scriptedStore) {
	s := &scriptedStore{head: known, updates: make(chan store.Update), applied: make(chan struct{})}
	d := testkit.Must(Open(t.Context(), s, nil, slog.New(slog.DiscardHandler)))
	t.Cleanup(d.Close)
	d.Bound(time.Hour, testkit.NewClock().Now)
	testkit.NoError(t, confirm(t, d))
	return d, s
}

func confirm(t *testing.T, d *Directory) error {
	return d.Confirm(t.Context(), func(context.Context) error { return nil })
}

func wantReplaced(t *testing.T, what string, err error) {
	t.Helper()
	if !errors.Is(err, store.ErrReplaced) {
		t.Fatalf("%s: got %v, want that the store was replaced", what, err)
	}
}

func wantSuspended(t *testing.T, d *Directory) {
	t.Helper()
	_, err := d.Lookup(sts.Query{})
	wantReplaced(t, "a lookup", err)
	_, err = d.Current(t.Context())
	wantReplaced(t, "a change", err)
}

func TestADirectoryNoticesAnotherHistoryAndReloads(t *testing.T) {
	for name, c := range map[string]struct {
		inStore head
		watch   func(*scriptedStore)
	}{
		"a lower revision":        {inStore: head{40, 900}},
		"the same revision":       {inStore: head{50, 1100}},
		"a later change, earlier": {inStore: head{45, 1100}},
		"a watch that is resumed": {
			inStore: head{60, 1200},
			watch:   func(s *scriptedStore) { s.deliver(head{45, 1100}, head{60, 1200}) },
		},
		"a watch that is resumed after the same revision": {
			inStore: head{60, 1200},
			watch:   func(s *scriptedStore) { s.deliver(head{50, 1100}, head{60, 1200}) },
		},
		"a watch that delivers lost commits": {inStore: head{60, 1200}, watch: func(s *scriptedStore) {
			s.onGet = func() { s.deliver(known, head{70, 1100}) }
		}},
		"a watch that has passed the store's head": {
			inStore: head{60, 1200},
			watch:   func(s *scriptedStore) { s.send(updateOf(70)) },
		},
		"a watch that starts over on older objects": {inStore: head{60, 900}, watch: func(s *scriptedStore) {
			all := updateOf(1_000_000, head{60, 900}.item())
			all.Complete = true
			s.send(all)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			d, s := scripted(t)
			s.set(c.inStore)
			if c.watch != nil {
				c.watch(s)
			}
			wantReplaced(t, "confirming", confirm(t, d))
			wantSuspended(t, d)
			wantReplaced(t, "confirming again", confirm(t, d))

			testkit.NoError(t, d.Reload(t.Context()))
			wantSuspended(t, d) // the keys are not yet loaded
			testkit.NoError(t, confirm(t, d))
			sequence := testkit.Must(d.Lookup(sts.Query{})).Revision
			if sequence != s.inStore().sequence || sequence <= known.sequence {
				t.Errorf("the view has sequence %d, and the store %d", sequence, s.inStore().sequence)
			}
		})
	}
}

func TestADirectoryOutlivesTheDeletionOfAllObjects(t *testing.T) {
	d, s := scripted(t)
	s.set(head{})
	deletion := updateOf(60, head{}.item())
	deletion.Previous = func(string) store.Item { return known.item() }
	s.send(deletion)
	wantSuspended(t, d)
	testkit.WantError(t, d.Reload(t.Context()), "no objects")

	s.set(head{70, known.sequence})
	testkit.NoError(t, d.Reload(t.Context()))
	testkit.NoError(t, confirm(t, d))
}

func TestADirectoryLoadsAnewWhenAnUpdateTellsTooLittle(t *testing.T) {
	for name, send := range map[string]func(*scriptedStore){
		"the previous head is compacted": func(s *scriptedStore) { s.deliver(head{}, head{55, 1100}) },
		"an object cannot be read": func(s *scriptedStore) {
			s.send(updateOf(55, store.Item{Key: object.KeyPrefix + "unknown/x", Revision: 55}))
		},
	} {
		t.Run(name, func(t *testing.T) {
			d, s := scripted(t)
			s.set(head{60, 1200})
			send(s)
			testkit.NoError(t, confirm(t, d))
		})
	}
}

func TestASuspensionDuringAConfirmationLasts(t *testing.T) {
	d, _ := scripted(t)
	wantReplaced(t, "confirming", d.Confirm(t.Context(), func(context.Context) error {
		d.Suspend(store.ErrReplaced)
		return nil
	}))
	wantSuspended(t, d)
}

func TestAChangeIsAcknowledgedOnlyIfItIsInTheView(t *testing.T) {
	change := head{51, 1001}
	acknowledge := func(t *testing.T, meanwhile func(*Directory, *scriptedStore)) error {
		d, s := scripted(t)
		base := testkit.Must(d.Current(t.Context()))
		meanwhile(d, s)
		return d.AwaitCommit(t.Context(), base, change.revision, change.sequence)
	}
	testkit.NoError(t, acknowledge(t, func(d *Directory, s *scriptedStore) {
		s.set(head{60, 1200})
		d.restartIdleWatch()
	}))
	wantReplaced(t, "after a restore", acknowledge(t, func(d *Directory, s *scriptedStore) {
		s.set(head{60, 1200})
		d.Suspend(store.ErrReplaced)
		testkit.NoError(t, d.Reload(t.Context()))
		testkit.NoError(t, confirm(t, d))
	}))
}

func TestAChangeRequiresTheValueOfTheHeadThatItRead(t *testing.T) {
	change := known.next(1001, nil)
	if change.If[object.HeadKey] != 50 || string(change.IfValue[object.HeadKey]) != "1000" {
		t.Errorf("the commit does not require the head's revision and value: %+v", change)
	}
}
