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
	minBackOff = 10 * time.Second
	maxBackOff = 10 * time.Minute
	// maxRetryWait is how long callers wait for the retry of work that failed last time,
	// so that an outage does not delay every request that meets a retry.
	maxRetryWait          = 2 * time.Second
	maxRememberedFailures = 4096
)

// ErrNotTried marks a failure that says nothing about what was wanted, and so is not remembered.
var ErrNotTried = errors.New("not tried")

// A Gate merges concurrent calls to a service that have the same key, and backs off after a failure.
// It is safe for concurrent use.
type Gate struct {
	now func() time.Time

	mu       sync.Mutex
	running  map[string]*call
	failures *lru.Cache[string, failure]
}

// A call is one run of the work. err is set before done is closed.
type call struct {
	done chan struct{}
	err  error
}

type failure struct {
	err     error
	backOff time.Duration
	retryAt time.Time
}

// NewGate returns a gate that times its back-off by now.
func NewGate(now func() time.Time) *Gate {
	failures, _ := lru.New[string, failure](maxRememberedFailures) // fails only on a size below 1
	return &Gate{now: now, running: map[string]*call{}, failures: failures}
}

// Do runs work, or waits for the run that is under way for key, or returns the
// last error while that is recent. The work goes on if ctx ends, since others may
// be waiting; and it should first check that it is still needed.
func (g *Gate) Do(ctx context.Context, key string, work func(context.Context) error) error {
	g.mu.Lock()
	last, failedBefore := g.failures.Get(key)
	current := g.running[key]
	if current == nil && failedBefore && g.now().Before(last.retryAt) {
		g.mu.Unlock()
		return last.err
	}
	if current == nil {
		current = &call{done: make(chan struct{})}
		g.running[key] = current
		go func() {
			err := work(context.WithoutCancel(ctx))
			g.finish(key, current, last, err)
		}()
	}
	g.mu.Unlock()

	var retryTimeout <-chan time.Time
	if failedBefore {
		retryTimeout = time.After(maxRetryWait)
	}
	select {
	case <-current.done:
		return current.err
	case <-retryTimeout:
		return last.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// finish records the result of a call, and wakes those who wait for it.
func (g *Gate) finish(key string, c *call, last failure, err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if err == nil {
		g.failures.Remove(key)
	} else if !errors.Is(err, ErrNotTried) {
		g.failures.Add(key, g.nextFailure(last, err))
	}
	c.err = err
	delete(g.running, key)
	close(c.done)
}

// nextFailure doubles the back-off. A time that the host named takes precedence.
func (g *Gate) nextFailure(last failure, err error) failure {
	backOff := min(max(2*last.backOff, minBackOff), maxBackOff)
	retryAt := g.now().Add(backOff)
	failed, ok := errors.AsType[*Error](err)
	if ok && !failed.RetryAt.IsZero() {
		retryAt = failed.RetryAt
	}
	return failure{err: err, backOff: backOff, retryAt: retryAt}
}
