package limit

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func ended(t *testing.T) context.Context {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	return ctx
}

func TestOneSenderCannotFillAPool(t *testing.T) {
	p := NewPool(10, 5)
	release := Must(p.Acquire(t.Context(), "a", 5))
	if _, err := p.Acquire(ended(t), "a", 1); !errors.Is(err, context.Canceled) {
		t.Errorf("beyond its share, a sender got %v", err)
	}
	other := Must(p.Acquire(ended(t), "b", 99))
	if _, err := p.Acquire(ended(t), "c", 1); !errors.Is(err, context.Canceled) {
		t.Errorf("beyond the capacity, a sender got %v", err)
	}
	release()
	release()
	other()
	if p.used != 0 || len(p.senders) != 0 || len(p.waiting) != 0 {
		t.Errorf("an idle pool has %d in use, and remembers %d senders", p.used, len(p.senders))
	}
}

// servedInOrder queues each of the senders for its size behind first, and returns the order in which they are served.
func servedInOrder(t *testing.T, p *Pool, first func(), senders string, sizes map[string]int) string {
	served := make(chan string, len(senders))
	for name := range strings.SplitSeq(senders, "") {
		go func() {
			release := Must(p.Acquire(t.Context(), name, max(sizes[name], 1)))
			served <- name
			release()
		}()
		synctest.Wait()
	}
	first()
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
			t.Errorf("the order was %s", order)
		}
	})
}

func TestSmallRequestsDoNotPassALargeOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := NewPool(2, 2)
		first := Must(p.Acquire(t.Context(), "a", 1))
		order := servedInOrder(t, p, first, "Ls", map[string]int{"L": 2})
		if order != "Ls" {
			t.Errorf("the order was %s", order)
		}
	})
}
