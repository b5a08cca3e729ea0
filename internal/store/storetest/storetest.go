// Package storetest is the suite that every back end of the store must pass.
package storetest

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// A Backend is an empty store, with the means to test it.
type Backend struct {
	store.Store

	// Wait lets time pass, as the store sees it.
	Wait func(time.Duration)
	// Reopen closes the store, and opens the same data again.
	Reopen func() store.Store
}

// Run gives each test a new backend.
func Run(t *testing.T, open func(*testing.T) Backend) {
	for name, test := range map[string]func(*testing.T, Backend){
		"get":             testGet,
		"scan":            testScan,
		"conditions":      testConditions,
		"values":          testValueConditions,
		"contention":      testContention,
		"expiry":          testExpiry,
		"watch":           testWatch,
		"reopen":          testReopen,
		"format":          testFormat,
		"ledger":          testLedger,
		"restored ledger": testRestoredLedger,
		"snapshot":        testSnapshot,
	} {
		t.Run(name, func(t *testing.T) { test(t, open(t)) })
	}
}

func put(key, value string) store.Op { return store.Op{Key: key, Value: []byte(value)} }

func commit(t *testing.T, s store.Store, ops ...store.Op) int64 {
	t.Helper()
	revision, err := s.Commit(t.Context(), store.Txn{Then: ops})
	testkit.NoError(t, err)
	return revision
}

// commitIf commits on condition that keys have the given revisions.
func commitIf(t *testing.T, s store.Store, revisions map[string]int64, ops ...store.Op) error {
	_, err := s.Commit(t.Context(), store.Txn{If: revisions, Then: ops})
	return err
}

// show writes an item as key=value, or as -key if it is deleted.
func show(items ...store.Item) string {
	var shown []string
	for _, item := range items {
		if item.Revision == 0 {
			shown = append(shown, "-"+item.Key)
		} else {
			shown = append(shown, item.Key+"="+string(item.Value))
		}
	}
	return strings.Join(shown, " ")
}

func wantAll(t *testing.T, s store.Store, want string) {
	t.Helper()
	if got := show(testkit.Must(s.Scan(t.Context(), "", "", 100))...); got != want {
		t.Errorf("the store holds %q, want %q", got, want)
	}
}

func testGet(t *testing.T, s Backend) {
	first := commit(t, s, put("a", "1"), put("empty", ""), put("gone", "x"))
	second := commit(t, s, put("a", "2"), store.Op{Key: "gone", Delete: true}, store.Op{Key: "never", Delete: true})
	if second <= first {
		t.Errorf("a commit did not raise the revision: it went from %d to %d", first, second)
	}
	for key, want := range map[string]store.Item{
		"a":     {Value: []byte("2"), Revision: second},
		"empty": {Revision: first},
		"gone":  {},
		"never": {},
	} {
		got := testkit.Must(s.Get(t.Context(), key))
		if got.Revision != want.Revision || string(got.Value) != string(want.Value) {
			t.Errorf("%s: got %+v, want %+v", key, got, want)
		}
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := s.Get(ended, "a"); !errors.Is(err, context.Canceled) {
		t.Errorf("a read with a canceled context: got %v, want context.Canceled", err)
	}
}

func testScan(t *testing.T, s Backend) {
	commit(t, s, put("a", "0"), put("b/2", "2"), put("b/1", "1"), put("b/1/x", "x"), put("b0", "3"))
	for _, c := range []struct {
		prefix, after string
		limit         int
		want          string
	}{
		{prefix: "b/", limit: 9, want: "b/1=1 b/1/x=x b/2=2"},
		{prefix: "b/", limit: 1, want: "b/1=1"},
		{prefix: "b/", after: "b/1", limit: 9, want: "b/1/x=x b/2=2"},
		{prefix: "b/", after: "a", limit: 1, want: "b/1=1"},
		{prefix: "b/", after: "b/2", limit: 9, want: ""},
		{prefix: "c", limit: 9, want: ""},
		{prefix: "a", limit: 9, want: "a=0"},
	} {
		items := testkit.Must(s.Scan(t.Context(), c.prefix, c.after, c.limit))
		if got := show(items...); got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func testConditions(t *testing.T, s Backend) {
	stale := commit(t, s, put("a", "1"))
	current := commit(t, s, put("a", "1"))
	for _, conditions := range []map[string]int64{{"a": stale}, {"a": 0}, {"a": current, "b": current}} {
		err := commitIf(t, s, conditions, put("a", "2"), put("b", "2"))
		if !errors.Is(err, store.ErrConflict) {
			t.Errorf("with the false conditions %v: got %v, want a conflict", conditions, err)
		}
	}
	wantAll(t, s, "a=1")
	testkit.NoError(t, commitIf(t, s, map[string]int64{"a": current, "b": 0}, put("a", "2"), put("b", "2")))
	wantAll(t, s, "a=2 b=2")
}

func testValueConditions(t *testing.T, s Backend) {
	commit(t, s, put("a", "1"))
	write := func(key, value string) error {
		txn := store.Txn{IfValue: map[string][]byte{key: []byte(value)}, Then: []store.Op{put("b", "2")}}
		_, err := s.Commit(t.Context(), txn)
		return err
	}
	for key, value := range map[string]string{"a": "2", "absent": ""} {
		if err := write(key, value); !errors.Is(err, store.ErrConflict) {
			t.Errorf("with the false condition that %s is %q: got %v, want a conflict", key, value, err)
		}
	}
	wantAll(t, s, "a=1")
	testkit.NoError(t, write("a", "1"))
	wantAll(t, s, "a=1 b=2")
}

// Concurrent compare-and-swaps lose no update.
func testContention(t *testing.T, s Backend) {
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			for done := 0; done < 10; {
				item := testkit.Must(s.Get(t.Context(), "n"))
				n, _ := strconv.Atoi(string(item.Value))
				err := commitIf(t, s, map[string]int64{"n": item.Revision}, put("n", strconv.Itoa(n+1)))
				if err == nil {
					done++
				} else if !errors.Is(err, store.ErrConflict) {
					t.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
	wantAll(t, s, "n=80")
}

func testExpiry(t *testing.T, s Backend) {
	const ttl = 2 * time.Second
	commit(t, s,
		store.Op{Key: "brief", TTL: ttl},
		store.Op{Key: "kept", TTL: ttl},
		store.Op{Key: "long", TTL: time.Hour},
	)
	commit(t, s, put("kept", "now for good"))
	wantAll(t, s, "brief= kept=now for good long=")
	s.Wait(2 * ttl)
	wantAll(t, s, "kept=now for good long=")
	testkit.NoError(t, commitIf(t, s, map[string]int64{"brief": 0}, put("brief", "again")))
	wantAll(t, s, "brief=again kept=now for good long=")
}

func testWatch(t *testing.T, s Backend) {
	commit(t, s, put("w/a", "1"), put("other", "1"), store.Op{Key: "w/brief", TTL: 2 * time.Second})
	ctx, cancel := context.WithCancel(t.Context())
	updates := make(chan string, 100)
	ended := make(chan error)
	var seen atomic.Int64
	go func() {
		ended <- s.Watch(ctx, "w/", func(u store.Update) error {
			var items []store.Item
			for item, err := range u.Items {
				items = append(items, testkit.Must(item, err))
			}
			seen.Store(u.Revision)
			updates <- fmt.Sprint(u.Complete, " ", show(items...))
			return nil
		})
	}()
	wantUpdate := func(want string) {
		t.Helper()
		if got := <-updates; got != want {
			t.Errorf("got the update %q, want %q", got, want)
		}
	}
	wantUpdate("true w/a=1 w/brief=")
	commit(t, s, put("other", "2"))
	commit(t, s, put("w/b", "2"), put("other", "3"), store.Op{Key: "w/a", Delete: true})
	last := commit(t, s, put("w/b", "3"))
	wantUpdate("false w/b=2 -w/a")
	wantUpdate("false w/b=3")
	if seen.Load() != last {
		t.Errorf("the watcher is at revision %d, want %d", seen.Load(), last)
	}
	s.Wait(4 * time.Second)
	commit(t, s, put("other", "4"))
	wantUpdate("false -w/brief")
	cancel()
	if !errors.Is(<-ended, context.Canceled) {
		t.Error("the watch did not end with its context")
	}
	refusal := errors.New("refusal")
	err := s.Watch(t.Context(), "w/", func(store.Update) error { return refusal })
	if !errors.Is(err, refusal) {
		t.Errorf("the watch ended with %v, want the error of its function", err)
	}
}

func testReopen(t *testing.T, s Backend) {
	commit(t, s, put("a", "1"), store.Op{Key: "b", TTL: time.Hour}, put("c", ""))
	before := commit(t, s, store.Op{Key: "c", Delete: true})
	again := s.Reopen()
	wantAll(t, again, "a=1 b=")
	if after := commit(t, again, put("c", "")); after <= before {
		t.Errorf("the revision did not rise after reopening: it went from %d to %d", before, after)
	}
}

func testFormat(t *testing.T, s Backend) {
	for range 2 {
		testkit.NoError(t, store.Prepare(t.Context(), s))
		wantAll(t, s, "format=1")
	}
	commit(t, s, put("format", "99"))
	testkit.WantError(t, store.Prepare(t.Context(), s), `format "99"`, "run a newer one")
	wantAll(t, s, "format=99")
}

func testLedger(t *testing.T, s Backend) {
	var firsts atomic.Int32
	var wg sync.WaitGroup
	for i := range 32 {
		wg.Go(func() {
			if testkit.Must(store.Ledger{Store: s}.Spend(t.Context(), strconv.Itoa(i%4), time.Hour)) {
				firsts.Add(1)
			}
		})
	}
	wg.Wait()
	if firsts.Load() != 4 {
		t.Errorf("four ids were spent %d times", firsts.Load())
	}
}

// Times in this test are counted from noon.
func testRestoredLedger(t *testing.T, s Backend) {
	ledger := store.Ledger{Store: s}
	noon := testkit.NewClock().Now()
	type result struct{ first, forgotten bool }
	spend := func(id string, made time.Duration, want result) {
		t.Helper()
		first, forgotten, err := ledger.SpendMadeAt(t.Context(), id, time.Hour, noon.Add(made))
		testkit.NoError(t, err)
		if got := (result{first: first, forgotten: forgotten}); got != want {
			t.Errorf("spending %s: got %+v, want %+v", id, got, want)
		}
	}
	type restore struct{ lastSeen, now, wantCompleteFrom time.Duration }
	note := func(r restore) {
		t.Helper()
		got := testkit.Must(ledger.NoteRestore(t.Context(), noon.Add(r.lastSeen), noon.Add(r.now)))
		if !got.Equal(noon.Add(r.wantCompleteFrom)) {
			t.Errorf("the ledger is complete from %v, want %v after noon", got, r.wantCompleteFrom)
		}
	}
	spend("remembered", 0, result{first: true})
	note(restore{lastSeen: 0, now: 10 * time.Second, wantCompleteFrom: 11 * time.Second})
	spend("remembered", 0, result{first: false})
	spend("earlier", 10*time.Second, result{forgotten: true})
	spend("later", 11*time.Second, result{first: true})
	spend("later", 11*time.Second, result{first: false})
	// Another node notices the same restore.
	note(restore{lastSeen: 0, now: time.Minute, wantCompleteFrom: 11 * time.Second})
	// There is a second restore.
	note(restore{lastSeen: 20 * time.Second, now: time.Minute, wantCompleteFrom: 61 * time.Second})
}

func testSnapshot(t *testing.T, s Backend) {
	commit(t, s, put("a", "1"), store.Op{Key: "b", TTL: time.Hour}, put("c", "1"))
	seen := ""
	testkit.NoError(t, s.Snapshot(t.Context(), func(op store.Op) error {
		seen += fmt.Sprint(op.Key, "=", string(op.Value), " ", op.TTL.Round(time.Hour), "; ")
		return nil
	}))
	const want = "a=1 0s; b= 1h0m0s; c=1 0s; "
	if seen != want {
		t.Errorf("the snapshot is %q, want %q", seen, want)
	}
}
