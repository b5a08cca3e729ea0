package etcd

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/etcdtest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func acceptAny(ctx context.Context, s store.Store) (store.Item, error) {
	return s.Get(ctx, store.FormatKey)
}

func openFenced(t *testing.T, options Options) *Store {
	s := open(t, options)
	NoError(t, store.Prepare(t.Context(), s))
	NoError(t, s.Fence(t.Context(), "node", acceptAny))
	return s
}

func wantIs(t *testing.T, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

// firstAnswer repeats a call until etcd is back, and returns what it then says.
func firstAnswer(t *testing.T, call func() error) (err error) {
	Eventually(t, "etcd answers", func() bool {
		err = call()
		return !isOutage(err)
	})
	return err
}

func revisionOf(t *testing.T, client *clientv3.Client) int64 {
	return Must(client.Get(t.Context(), "any")).Header.Revision
}

func TestAFencedStoreRefusesOtherDataWhateverItsRevision(t *testing.T) {
	t.Parallel()
	type fixture struct {
		cluster      etcdtest.Cluster
		client       *clientv3.Client
		snapshot     string
		lastRevision int64
	}
	restoreAndRaiseRevision := func(t *testing.T, s fixture, to int64) {
		s.cluster.Restore(t, s.snapshot)
		for revisionOf(t, s.client) < to {
			Must(s.client.Put(t.Context(), "elsewhere", ""))
		}
	}
	for name, replace := range map[string]func(*testing.T, fixture){
		"lower":   func(t *testing.T, s fixture) { restoreAndRaiseRevision(t, s, 0) },
		"equal":   func(t *testing.T, s fixture) { restoreAndRaiseRevision(t, s, s.lastRevision) },
		"higher":  func(t *testing.T, s fixture) { restoreAndRaiseRevision(t, s, s.lastRevision+10) },
		"bumped":  func(t *testing.T, s fixture) { s.cluster.Restore(t, s.snapshot, etcdtest.Bump(1_000_000)...) },
		"emptied": func(t *testing.T, s fixture) { s.cluster.Empty(t) },
		"being restored from a backup": func(t *testing.T, s fixture) {
			Must(s.client.Put(t.Context(), "/r/"+store.FormatKey, store.Restoring))
			Must(s.client.Put(t.Context(), "/w/"+store.FormatKey, store.Restoring))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cluster := etcdtest.Start(t, 1)
			reader := openFenced(t, Options{Endpoints: cluster.URLs(), Prefix: "/r/"})
			writer := openFenced(t, Options{Endpoints: cluster.URLs(), Prefix: "/w/"})
			s := fixture{cluster: cluster, client: cluster.Client(t), snapshot: cluster.Snapshot(t)}
			put(t, reader, "lost")
			s.lastRevision = put(t, writer, "lost")

			replace(t, s)
			before := revisionOf(t, s.client)
			wantIs(t, "a read", firstAnswer(t, func() error {
				_, err := reader.Get(t.Context(), "lost")
				return err
			}), store.ErrReplaced)
			wantIs(t, "a commit", firstAnswer(t, func() error {
				_, err := writer.Commit(t.Context(), store.Txn{Then: []store.Op{{Key: "new"}}})
				return err
			}), store.ErrReplaced)
			_, err := writer.Commit(t.Context(), store.Txn{Then: []store.Op{{Key: "new", TTL: time.Hour}}})
			wantIs(t, "a commit with a lease", err, store.ErrReplaced)
			if revisionOf(t, s.client) != before {
				t.Error("a key was written to the replaced data")
			}
			if len(Must(s.client.Leases(t.Context())).Leases) != 0 {
				t.Error("a lease was granted in the replaced data")
			}
		})
	}
}

func TestFencingAgainAcceptsRestoredDataAndRestartsWatches(t *testing.T) {
	t.Parallel()
	cluster := etcdtest.Start(t, 1)
	s := openFenced(t, Options{Endpoints: cluster.URLs(), Prefix: "/"})
	updates := make(chan string, 100)
	go func() {
		_ = s.Watch(t.Context(), "w/", func(u store.Update) error {
			updates <- describe(u)
			return nil
		})
	}()
	wantUpdate := func(want string) {
		t.Helper()
		Eventually(t, "an update arrives", func() bool { return len(updates) > 0 })
		if got := <-updates; got != want {
			t.Fatalf("got the update %q, want %q", got, want)
		}
	}
	putWithLease := func(key string) {
		t.Helper()
		_, err := s.Commit(t.Context(), store.Txn{Then: []store.Op{{Key: key, TTL: 1000 * time.Hour}}})
		NoError(t, err)
		wantUpdate("false " + key)
	}
	wantUpdate("true")
	snapshot := cluster.Snapshot(t)
	for i := range 5 {
		putWithLease(fmt.Sprint("w/lost", i))
	}

	cluster.Empty(t)
	wantIs(t, "on an empty store", firstAnswer(t, func() error {
		return s.Fence(t.Context(), "node", acceptAny)
	}), store.ErrEmpty)
	Must(cluster.Client(t).Put(t.Context(), "/"+store.FormatKey, store.Restoring))
	WantError(t, s.Fence(t.Context(), "node", acceptAny), "a restore into this store did not finish")

	cluster.Restore(t, snapshot)
	foreign := errors.New("foreign")
	wantIs(t, "on data that is not accepted", firstAnswer(t, func() error {
		return s.Fence(t.Context(), "node", func(context.Context, store.Store) (store.Item, error) {
			return store.Item{}, foreign
		})
	}), foreign)
	wantIs(t, "on data that changes meanwhile", s.Fence(t.Context(), "node",
		func(context.Context, store.Store) (store.Item, error) {
			return store.Item{Key: store.FormatKey, Value: []byte("another")}, nil
		}), store.ErrConflict)

	NoError(t, s.Fence(t.Context(), "node", acceptAny))
	wantUpdate("true")
	putWithLease("w/new") // its revision is below the lost ones, and their lease is gone
}

func TestARestartOfEtcdDoesNotBreakTheFence(t *testing.T) {
	t.Parallel()
	cluster := etcdtest.Start(t, 1)
	s := openFenced(t, Options{Endpoints: cluster.URLs(), Prefix: "/"})
	var writing sync.WaitGroup
	for i := range 3 * receiptKeys {
		writing.Go(func() { put(t, s, strconv.Itoa(i)) })
	}
	writing.Wait()
	Must(cluster.Client(t).Compact(t.Context(), put(t, s, "last")))
	cluster[0].Kill()
	cluster[0].Start()
	NoError(t, firstAnswer(t, func() error {
		_, err := s.Get(t.Context(), "last")
		return err
	}))
	_, err := s.Commit(t.Context(), store.Txn{If: map[string]int64{"last": 0}, Then: []store.Op{{Key: "last"}}})
	wantIs(t, "a false condition", err, store.ErrConflict)
}

// openWithRelay returns a store that reaches one member through a relay first, and then directly.
func openWithRelay(t *testing.T) (*Store, *etcdtest.Relay, *clientv3.Client) {
	cluster := etcdtest.Start(t, 1)
	relay := cluster[0].Relay(t)
	s := openFenced(t, Options{Endpoints: []string{relay.URL, cluster[0].URL}, Prefix: "/"})
	Eventually(t, "the relay is in use", func() bool {
		if s.selected().index != 0 {
			s.failOver(s.selected())
		}
		put(t, s, "connected")
		return s.selected().index == 0
	})
	return s, relay, cluster.Client(t)
}

func TestACommitThatIsSentTwiceIsMadeOnce(t *testing.T) {
	t.Parallel()
	for name, direction := range map[string]etcdtest.Direction{
		"the request is lost": etcdtest.Requests,
		"the answer is lost":  etcdtest.Answers,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, relay, client := openWithRelay(t)
			relay.Cut(direction)
			revision := put(t, s, "key")
			relay.Heal()
			s.failOver(s.selected())
			put(t, s, "after") // follows the first copy through the relay
			stored := Must(client.Get(t.Context(), "/key")).Kvs[0]
			if stored.Version != 1 || stored.ModRevision != revision {
				t.Errorf("the commit returned revision %d, and etcd has %v", revision, stored)
			}
		})
	}
}

func TestAConflictAfterAnUnansweredCopyIsInDoubt(t *testing.T) {
	t.Parallel()
	s, relay, _ := openWithRelay(t)
	relay.Cut(etcdtest.Requests)
	_, err := s.Commit(t.Context(), store.Txn{If: map[string]int64{"connected": 0}, Then: []store.Op{{Key: "key"}}})
	wantIs(t, "the commit", err, errInDoubt)
}

func TestALateCommitDoesNotPassForAnother(t *testing.T) {
	t.Parallel()
	cluster := etcdtest.Start(t, 1)
	s := openFenced(t, Options{Endpoints: cluster.URLs(), Prefix: "/"})
	client := cluster.Client(t)
	Must(client.Put(t.Context(), "/"+store.FencePrefix+"node/0", "of a commit that was given up"))
	revision := put(t, s, "key")
	if got := Must(s.Get(t.Context(), "key")).Revision; got != revision {
		t.Errorf("the commit returned revision %d, and the key has %d", revision, got)
	}
}

func TestAnAnswerFromBeforeARestoreIsNoAcknowledgement(t *testing.T) {
	t.Parallel()
	s, relay, client := openWithRelay(t)
	relay.Cut(etcdtest.Answers)
	answered := make(chan error)
	go func() {
		_, err := s.Commit(t.Context(), store.Txn{Then: []store.Op{{Key: "key"}}})
		answered <- err
	}()
	Eventually(t, "the commit is made", func() bool { return Must(client.Get(t.Context(), "/key")).Count == 1 })
	Must(client.Delete(t.Context(), "/", clientv3.WithPrefix()))
	s.failOver(s.selected())
	_, err := s.Get(t.Context(), "key")
	wantIs(t, "a read", err, store.ErrReplaced)
	relay.Heal()
	wantIs(t, "the commit", <-answered, store.ErrReplaced)
}

func TestAFullEtcdIsStillReadBehindTheFence(t *testing.T) {
	t.Parallel()
	cluster := etcdtest.Start(t, 1)
	s := openFenced(t, Options{Endpoints: cluster.URLs(), Prefix: "/"})
	client := cluster.Client(t)
	put(t, s, "key")
	Must(client.Put(t.Context(), "filler", string(make([]byte, 1<<20))))
	cluster[0].Kill()
	cluster[0].Start("--quota-backend-bytes", strconv.Itoa(512<<10))
	Eventually(t, "etcd is over its quota", func() bool {
		status, err := client.Status(t.Context(), cluster[0].URL)
		return err == nil && status.DbSize > 1<<20
	})
	NoError(t, firstAnswer(t, func() error {
		_, err := s.Get(t.Context(), "key")
		return err
	}))
	Must(client.Delete(t.Context(), "/"+store.FencePrefix, clientv3.WithPrefix()))
	_, err := s.Get(t.Context(), "key")
	wantIs(t, "a read", err, store.ErrReplaced)
}

// Etcd's own kind of token names a place in its log, and etcd waits for the log to get there.
func TestATokenFromBeforeARestoreIsReplaced(t *testing.T) {
	t.Parallel()
	cluster := etcdtest.Start(t, 1)
	admin := cluster.Client(t)
	ctx := t.Context()
	Must(admin.RoleAdd(ctx, "root"))
	Must(admin.UserAdd(ctx, "root", "secret"))
	Must(admin.UserGrantRole(ctx, "root", "root"))
	for range 100 {
		Must(admin.Put(ctx, "elsewhere", ""))
	}
	Must(admin.AuthEnable(ctx))
	s := openFenced(t, Options{Endpoints: cluster.URLs(), Prefix: "/", Username: "root", Password: "secret"})
	root := Must(clientv3.New(clientv3.Config{
		Endpoints: cluster.URLs(), Username: "root", Password: "secret", Logger: zap.NewNop(),
	}))
	defer root.Close()
	snapshot := etcdtest.SnapshotWith(t, root)
	put(t, s, "lost")

	cluster.Restore(t, snapshot)
	NoError(t, firstAnswer(t, func() error { return s.Fence(ctx, "node", acceptAny) }))
	put(t, s, "new")
}

func TestAnUpdateHasThePreviousItem(t *testing.T) {
	t.Parallel()
	s := open(t, Options{Endpoints: etcdtest.Start(t, 1).URLs(), Prefix: "/"})
	first := Must(s.Commit(t.Context(), store.Txn{Then: []store.Op{{Key: "a", Value: []byte("1")}}}))
	done := errors.New("done")
	wantIs(t, "the watch", s.Watch(t.Context(), "", func(u store.Update) error {
		if u.Complete {
			_, err := s.Commit(t.Context(), store.Txn{Then: []store.Op{{Key: "b"}, {Key: "a", Value: []byte("2")}}})
			return err
		}
		if a := u.Previous("a"); a.Revision != first || string(a.Value) != "1" {
			t.Errorf("the previous item of a changed key is %+v, want the value 1 at revision %d", a, first)
		}
		if b := u.Previous("b"); b.Revision != 0 {
			t.Errorf("the previous item of a new key is %+v, want none", b)
		}
		return done
	}), done)
}
