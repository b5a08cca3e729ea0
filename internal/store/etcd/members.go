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

const (
	// readTimeout and writeTimeout are how long one member gets to answer. A large call gets timeoutPerKey on top.
	readTimeout   = 700 * time.Millisecond
	writeTimeout  = 3 * time.Second
	timeoutPerKey = time.Millisecond
	// clusterTimeout is how long all members together get.
	clusterTimeout = 4 * time.Second
	retryDelay     = 50 * time.Millisecond
)

// members sends all calls to one member until that fails. The client's own balancer would go on sending
// some of the calls to a member that is frozen, for as long as its keep-alive takes to notice.
type members struct {
	all    []*member
	closed context.Context
	close  context.CancelFunc

	mu      sync.Mutex
	current *selection
}

// A selection is the choice of one member. It ends when that member fails, or the store is closed.
type selection struct {
	index int
	ended context.Context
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
	m.selectMember(rand.IntN(len(m.all)))
	return m, nil
}

// selectMember needs mu, once m is shared.
func (m *members) selectMember(index int) {
	ended, end := context.WithCancel(m.closed)
	m.current = &selection{index: index % len(m.all), ended: ended, end: end}
}

func (m *members) selected() *selection {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.current
}

// failOver selects the next member, unless another call that failed has done so already.
func (m *members) failOver(failed *selection) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.current == failed {
		failed.end()
		m.selectMember(failed.index + 1)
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

// A call is one request to a member.
type call[T any] func(context.Context, *clientv3.Client) (T, error)

// callOnce asks the selected member. After an outage it selects the next, for later calls.
func callOnce[T any](ctx context.Context, m *members, timeout time.Duration, do call[T]) (answer T, err error) {
	if m.closed.Err() != nil {
		return answer, errClosed
	}
	selected := m.selected()
	member := m.all[selected.index]
	err = member.call(ctx, timeout, func(ctx context.Context) (err error) {
		answer, err = do(ctx, member.Client)
		return err
	})
	if err != nil && ctx.Err() != nil {
		// The caller has given up, which says nothing about the member.
		return answer, ctx.Err()
	}
	if isOutage(err) {
		m.failOver(selected)
	}
	return answer, err
}

// retry asks one member after another until one answers. It is for a call that does no harm if it is made twice.
func retry[T any](ctx context.Context, m *members, timeout time.Duration, do call[T]) (T, error) {
	deadline := time.Now().Add(max(clusterTimeout, 2*timeout))
	for {
		answer, err := callOnce(ctx, m, timeout, do)
		if !isOutage(err) || time.Now().After(deadline) {
			return answer, err
		}
		if !pause(ctx) {
			return answer, err
		}
	}
}

// pause waits before a retry. It returns false if ctx ends first.
func pause(ctx context.Context) bool {
	select {
	case <-time.After(retryDelay):
		return true
	case <-ctx.Done():
		return false
	}
}
