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
		"get": testGet, "scan": testScan, "conditions": testConditions, "contention": testContention,
		"expiry": testExpiry, "watch": testWatch, "reopen": testReopen, "format": testFormat, "ledger": testLedger, "snapshot": testSnapshot,
		"values": testValueConditions, "restored ledger": testRestoredLedger,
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
	for key, want := range map[string]store.Item{"a": {Value: []byte("2"), Revision: second}, "empty": {Revision: first}, "gone": {}, "never": {}} {
		if got := testkit.Must(s.Get(t.Context(), key)); got.Revision != want.Revision || string(got.Value) != string(want.Value) || second <= first {
			t.Errorf("%s: got %+v, want %+v", key, got, want)
		}
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := s.Get(ended, "a"); !errors.Is(err, context.Canceled) {
		t.Errorf("with an ended context: %v", err)
	}
}

func testScan(t *testing.T, s Backend) {
	commit(t, s, put("a", "0"), put("b/2", "2"), put("b/1", "1"), put("b/1/x", "x"), put("b0", "3"))
	for _, c := range []struct {
		prefix, after string
		limit         int
		want          string
	}{
		{"b/", "", 9, "b/1=1 b/1/x=x b/2=2"}, {"b/", "", 1, "b/1=1"}, {"b/", "b/1", 9, "b/1/x=x b/2=2"},
		{"b/", "a", 1, "b/1=1"}, {"b/", "b/2", 9, ""}, {"c", "", 9, ""}, {"a", "", 9, "a=0"},
	} {
		if got := show(testkit.Must(s.Scan(t.Context(), c.prefix, c.after, c.limit))...); got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func testConditions(t *testing.T, s Backend) {
	stale := commit(t, s, put("a", "1"))
	current := commit(t, s, put("a", "1"))
	for _, conditions := range []map[string]int64{{"a": stale}, {"a": 0}, {"a": current, "b": current}} {
		if _, err := s.Commit(t.Context(), store.Txn{If: conditions, Then: []store.Op{put("a", "2"), put("b", "2")}}); !errors.Is(err, store.ErrConflict) {
			t.Errorf("if %v: got %v", conditions, err)
		}
	}
	wantAll(t, s, "a=1")
	testkit.Must(s.Commit(t.Context(), store.Txn{If: map[string]int64{"a": current, "b": 0}, Then: []store.Op{put("a", "2"), put("b", "2")}}))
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
			t.Errorf("if %s is %q: got %v", key, value, err)
		}
	}
	wantAll(t, s, "a=1")
	testkit.NoError(t, write("a", "1"))
	wantAll(t, s, "a=1 b=2")
}

func testContention(t *testing.T, s Backend) {
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			for done := 0; done < 10; {
				item := testkit.Must(s.Get(t.Context(), "n"))
				n, _ := strconv.Atoi(string(item.Value))
				_, err := s.Commit(t.Context(), store.Txn{If: map[string]int64{"n": item.Revision}, Then: []store.Op{put("n", strconv.Itoa(n+1))}})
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
	commit(t, s, store.Op{Key: "brief", TTL: ttl}, store.Op{Key: "kept", TTL: ttl}, store.Op{Key: "long", TTL: time.Hour})
	commit(t, s, put("kept", "now for good"))
	wantAll(t, s, "brief= kept=now for good long=")
	s.Wait(2 * ttl)
	wantAll(t, s, "kept=now for good long=")
	testkit.Must(s.Commit(t.Context(), store.Txn{If: map[string]int64{"brief": 0}, Then: []store.Op{put("brief", "again")}}))
	wantAll(t, s, "brief=again kept=now for good long=")
}

func testWatch(t *testing.T, s Backend) {
	commit(t, s, put("w/a", "1"), put("other", "1"), store.Op{Key: "w/brief", TTL: 2 * time.Second})
	ctx, cancel := context.WithCancel(t.Context())
	updates, ended := make(chan string, 100), make(chan error)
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
	next := func(want string) {
		t.Helper()
		if got := <-updates; got != want {
			t.Errorf("got the update %q, want %q", got, want)
		}
	}
	next("true w/a=1 w/brief=")
	commit(t, s, put("other", "2"))
	commit(t, s, put("w/b", "2"), put("other", "3"), store.Op{Key: "w/a", Delete: true})
	last := commit(t, s, put("w/b", "3"))
	next("false w/b=2 -w/a")
	if next("false w/b=3"); seen.Load() != last {
		t.Errorf("the watcher is at revision %d, want %d", seen.Load(), last)
	}
	s.Wait(4 * time.Second)
	commit(t, s, put("other", "4"))
	next("false -w/brief")
	if cancel(); !errors.Is(<-ended, context.Canceled) {
		t.Error("the watch did not end with its context")
	}
	refusal := errors.New("refusal")
	if err := s.Watch(t.Context(), "w/", func(store.Update) error { return refusal }); !errors.Is(err, refusal) {
		t.Errorf("a failing watcher: %v", err)
	}
}

func testReopen(t *testing.T, s Backend) {
	commit(t, s, put("a", "1"), store.Op{Key: "b", TTL: time.Hour}, put("c", ""))
	before := commit(t, s, store.Op{Key: "c", Delete: true})
	again := s.Reopen()
	wantAll(t, again, "a=1 b=")
	if after := commit(t, again, put("c", "")); after <= before {
		t.Errorf("the revision went from %d to %d", before, after)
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
	if wg.Wait(); firsts.Load() != 4 {
		t.Errorf("four ids were spent %d times", firsts.Load())
	}
}

func testRestoredLedger(t *testing.T, s Backend) {
	ledger, noon := store.Ledger{Store: s}, testkit.NewClock().Now()
	spend := func(id string, made time.Duration, wantFirst, wantForgotten bool) {
		t.Helper()
		first, forgotten, err := ledger.SpendMadeAt(t.Context(), id, time.Hour, noon.Add(made))
		if first != wantFirst || forgotten != wantForgotten || err != nil {
			t.Errorf("%s: first is %v, forgotten is %v, and the error is %v", id, first, forgotten, err)
		}
	}
	note := func(lastSeen, now, want time.Duration) {
		t.Helper()
		got := testkit.Must(ledger.NoteRestore(t.Context(), noon.Add(lastSeen), noon.Add(now)))
		if !got.Equal(noon.Add(want)) {
			t.Errorf("the ledger is complete from %v, want %v after noon", got, want)
		}
	}
	spend("remembered", 0, true, false)
	note(0, 10*time.Second, 11*time.Second)
	spend("remembered", 0, false, false)
	spend("earlier", 10*time.Second, false, true)
	spend("later", 11*time.Second, true, false)
	spend("later", 11*time.Second, false, false)
	note(0, time.Minute, 11*time.Second)              // another node notices the same restore
	note(20*time.Second, time.Minute, 61*time.Second) // a second restore
}

func testSnapshot(t *testing.T, s Backend) {
	commit(t, s, put("a", "1"), store.Op{Key: "b", TTL: time.Hour}, put("c", "1"))
	seen := ""
	testkit.NoError(t, s.Snapshot(t.Context(), func(op store.Op) error {
		seen += fmt.Sprint(op.Key, "=", string(op.Value), " ", op.TTL.Round(time.Hour), "; ")
		return nil
	}))
	if seen != "a=1 0s; b= 1h0m0s; c=1 0s; " {
		t.Errorf("the snapshot is %s", seen)
	}
}
