package limit

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// canceled returns a context with which Acquire fails rather than wait.
func canceled(t *testing.T) context.Context {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	return ctx
}

func wantIdle(t *testing.T, p *Pool) {
	t.Helper()
	if p.used != 0 || len(p.senders) != 0 || len(p.waiting) != 0 {
		t.Errorf("an idle pool has %d in use, and remembers %d senders", p.used, len(p.senders))
	}
}

func TestOneSenderCannotFillAPool(t *testing.T) {
	p := NewPool(10, 5)
	release := Must(p.Acquire(t.Context(), "a", 5))
	_, err := p.Acquire(canceled(t), "a", 1)
	if !errors.Is(err, context.Canceled) {
		t.Errorf("beyond its share, a sender got %v", err)
	}
	releaseOther := Must(p.Acquire(canceled(t), "b", 99))
	_, err = p.Acquire(canceled(t), "c", 1)
	if !errors.Is(err, context.Canceled) {
		t.Errorf("beyond the capacity, a sender got %v", err)
	}
	release()
	release() // a second call must give back nothing
	releaseOther()
	wantIdle(t, p)
}

func TestTryAcquireKeepsToShareAndCapacity(t *testing.T) {
	p := NewPool(10, 6)
	for _, step := range []struct {
		name   string
		sender string
		size   int
		want   bool
	}{
		{name: "more than a share at once", sender: "c", size: 7, want: false},
		{name: "part of a share", sender: "a", size: 2, want: true},
		{name: "the rest of the share", sender: "a", size: 4, want: true},
		{name: "beyond the share", sender: "a", size: 1, want: false},
		{name: "beyond the capacity", sender: "b", size: 5, want: false},
		{name: "the rest of the capacity", sender: "b", size: 4, want: true},
	} {
		if got := p.TryAcquire(step.sender, step.size); got != step.want {
			t.Errorf("%s: got %t", step.name, got)
		}
	}
	p.Release("a", 6)
	p.Release("b", 4)
	wantIdle(t, p)
}

// servedInOrder queues a request for each letter of senders, of size 1 unless sizes says otherwise.
// It then calls releaseFirst, and returns the order in which they are served.
func servedInOrder(t *testing.T, p *Pool, releaseFirst func(), senders string, sizes map[string]int) string {
	served := make(chan string, len(senders))
	for name := range strings.SplitSeq(senders, "") {
		go func() {
			release := Must(p.Acquire(t.Context(), name, max(sizes[name], 1)))
			served <- name
			release()
		}()
		synctest.Wait()
	}
	releaseFirst()
	order := ""
	for range senders {
		order += <-served
	}
	return order
}

func TestSendersAreServedInTurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := NewPool(1, 1)
		first := Must(p.Acquire(t.Context(), "a", 1))
		order := servedInOrder(t, p, first, "aaabbc", nil)
		if order != "bcabaa" {
			t.Errorf("the senders did not take turns: the order was %s", order)
		}
	})
}

func TestSmallRequestsDoNotPassALargeOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := NewPool(2, 2)
		first := Must(p.Acquire(t.Context(), "a", 1))
		order := servedInOrder(t, p, first, "Ls", map[string]int{"L": 2})
		if order != "Ls" {
			t.Errorf("the small request went first: the order was %s", order)
		}
	})
}
