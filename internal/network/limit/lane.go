package limit

import (
	"context"
	"sync"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A Lane spaces out work, in order of arrival. The zero Lane is ready for concurrent use.
type Lane struct {
	mu   sync.Mutex
	free time.Time
}

// Wait books the lane for a time, and returns when that begins. If that is further off than patience, it returns an [*api.Error] at once.
func (l *Lane) Wait(ctx context.Context, now time.Time, takes, patience time.Duration) error {
	l.mu.Lock()
	wait := max(l.free.Sub(now), 0)
	if wait <= patience {
		l.free = now.Add(wait + takes)
	}
	l.mu.Unlock()
	if wait > patience {
		return &api.Error{Code: api.RateLimited, Message: "too many attestations from this address have failed, and too many are waiting; try again", RetryAfter: 1}
	}
	select {
	case <-time.After(wait):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Refund gives back time that was booked.
func (l *Lane) Refund(took time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.free = l.free.Add(-took)
}
