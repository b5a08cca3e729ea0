package fetch

import (
	"context"
	"errors"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
)

const (
	// AMD allows one request in ten seconds for the same certificate.
	firstBackOff, longestBackOff = 10 * time.Second, 10 * time.Minute
	// retryPatience is how long callers wait on what failed last time, so that an
	// outage does not hold up every request that meets a retry.
	retryPatience      = 2 * time.Second
	rememberedFailures = 4096
)

// ErrNotTried marks a failure that says nothing about what was wanted, and so is not remembered.
var ErrNotTried = errors.New("not tried")

// A Gate stands before work that calls a service. It is safe for concurrent use.
type Gate struct {
	now func() time.Time

	mu       sync.Mutex
	flights  map[string]*flight
	failures *lru.Cache[string, failure]
}

type flight struct {
	done chan struct{}
	err  error
}

type failure struct {
	err     error
	backOff time.Duration
	until   time.Time
}

// NewGate returns a gate that times its back-off by now.
func NewGate(now func() time.Time) *Gate {
	failures, _ := lru.New[string, failure](rememberedFailures) // fails only on a size below 1
	return &Gate{now: now, flights: map[string]*flight{}, failures: failures}
}

// Do runs work, or waits for the run that is under way for key, or returns the
// last error while that is recent. The work goes on if ctx ends, since others may
// be waiting; and it should first check that it is still needed.
func (g *Gate) Do(ctx context.Context, key string, work func(context.Context) error) error {
	g.mu.Lock()
	last, failed := g.failures.Get(key)
	f := g.flights[key]
	if f == nil && failed && g.now().Before(last.until) {
		g.mu.Unlock()
		return last.err
	}
	if f == nil {
		f = &flight{done: make(chan struct{})}
		g.flights[key] = f
		go func() { g.land(key, f, last, work(context.WithoutCancel(ctx))) }()
	}
	g.mu.Unlock()

	var impatient <-chan time.Time
	if failed {
		impatient = time.After(retryPatience)
	}
	select {
	case <-f.done:
		return f.err
	case <-impatient:
		return last.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (g *Gate) land(key string, f *flight, last failure, err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if err == nil {
		g.failures.Remove(key)
	} else if !errors.Is(err, ErrNotTried) {
		next := failure{err: err, backOff: min(max(2*last.backOff, firstBackOff), longestBackOff)}
		next.until = g.now().Add(next.backOff)
		if e, ok := errors.AsType[*Error](err); ok && !e.RetryAt.IsZero() {
			next.until = e.RetryAt
		}
		g.failures.Add(key, next)
	}
	f.err = err
	delete(g.flights, key)
	close(f.done)
}
