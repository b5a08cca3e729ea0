package server

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// logsItself is the name of background work that logs its own failures.
const logsItself = ""

// runPeriodically does work in the background, at once and then at intervals, until the server stops.
// Failures are logged under the name.
func (s *Server) runPeriodically(
	ctx context.Context, interval time.Duration, name string, work func(context.Context) error,
) {
	// The work must go on while requests finish, so only Stop ends it.
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	var running sync.WaitGroup
	running.Go(func() {
		ticks := time.Tick(interval)
		for ctx.Err() == nil {
			err := work(ctx)
			if name != logsItself && shouldLog(ctx, err) {
				s.log.Warn(name+" failed", "cause", err)
			}
			select {
			case <-ticks:
			case <-ctx.Done():
			}
		}
	})
	s.onStop(func() error {
		cancel()
		running.Wait()
		return nil
	})
}

// shouldLog leaves out the failures that a stop causes. It also leaves out a store that was replaced:
// that fails all work, and [storeFollower] logs it once.
func shouldLog(ctx context.Context, err error) bool {
	return err != nil && ctx.Err() == nil && !errors.Is(err, store.ErrReplaced)
}
