package etcd

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// A member gets so long to answer, and all of them together allPatience.
const readPatience, writePatience, allPatience = 700 * time.Millisecond, 3 * time.Second, 4 * time.Second

// members talks to one at a time. The client's own balancer would go on sending a share
// of the calls to a member that is frozen, for as long as its keep-alive takes to notice.
type members struct {
	all    []*member
	closed context.Context
	close  context.CancelFunc

	mu      sync.Mutex
	current *turn
}

// A turn is the time for which one member is used.
type turn struct {
	index int
	over  context.Context
	end   context.CancelFunc
}

func dialAll(o Options) (*members, error) {
	m := new(members)
	m.closed, m.close = context.WithCancel(context.Background())
	for _, endpoint := range o.Endpoints {
		one, err := dial(m.closed, endpoint, o)
		if err != nil {
			return nil, errors.Join(err, m.Close())
		}
		m.all = append(m.all, one)
	}
	m.begin(rand.IntN(len(m.all)))
	return m, nil
}

func (m *members) begin(index int) {
	m.current = &turn{index: index % len(m.all)}
	m.current.over, m.current.end = context.WithCancel(m.closed)
}

func (m *members) turn() *turn {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.current
}

func (m *members) leave(t *turn) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.current == t {
		t.end()
		m.begin(t.index + 1)
	}
}

// Close implements [store.Store].
func (m *members) Close() error {
	m.close()
	for _, one := range m.all {
		_ = one.Close() // it reports the context that has just ended
	}
	return nil
}

var errClosed = errors.New("the store is closed")

// isOutage reports whether another member, or a later moment, might do better.
func isOutage(err error) bool {
	code := status.Code(err)
	if known, ok := errors.AsType[rpctypes.EtcdError](err); ok {
		code = known.Code()
	}
	return errors.Is(err, context.DeadlineExceeded) || code == codes.Unavailable || code == codes.DeadlineExceeded
}

type call[T any] func(context.Context, *clientv3.Client) (T, error)

// once asks the current member, and leaves it if it fails.
func once[T any](ctx context.Context, m *members, patience time.Duration, do call[T]) (answer T, err error) {
	if m.closed.Err() != nil {
		return answer, errClosed
	}
	t := m.turn()
	err = m.all[t.index].call(ctx, patience, func(ctx context.Context) error {
		answer, err = do(ctx, m.all[t.index].Client)
		return err
	})
	if err != nil && ctx.Err() != nil {
		return answer, ctx.Err()
	} else if isOutage(err) {
		m.leave(t)
	}
	return answer, err
}

// retry is for a call that does no harm if it is made twice.
func retry[T any](ctx context.Context, m *members, patience time.Duration, do call[T]) (T, error) {
	for start := time.Now(); ; {
		answer, err := once(ctx, m, patience, do)
		if err == nil || !isOutage(err) || time.Since(start) > max(allPatience, 2*patience) || !pause(ctx) {
			return answer, err
		}
	}
}

func pause(ctx context.Context) bool {
	select {
	case <-time.After(50 * time.Millisecond):
		return true
	case <-ctx.Done():
		return false
	}
}
