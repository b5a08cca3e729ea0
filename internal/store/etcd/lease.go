package etcd

import (
	"context"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// leases lets keys that end at about the same time share one lease.
type leases struct {
	mu    sync.Mutex
	byEnd map[int64]clientv3.LeaseID // by the second in which they end
}

// began anchors leases to the monotonic clock. Etcd's own clock ends them, so no other can stand in.
var began = time.Now()

// get returns a lease that lasts at least ttl, and up to an eighth more.
func (l *leases) get(ctx context.Context, m *members, ttl time.Duration) (clientv3.LeaseID, error) {
	if ttl <= 0 {
		return clientv3.NoLease, nil
	}
	step := int64(1)
	for 2*step <= int64(ttl/time.Second)/8 {
		step *= 2
	}
	now := time.Since(began)
	second := int64(now / time.Second)
	end := (int64((now+ttl)/time.Second)/step + 1) * step

	l.mu.Lock()
	id, known := l.byEnd[end]
	l.mu.Unlock()
	if known {
		return id, nil
	}
	grant := func(ctx context.Context, c *clientv3.Client) (*clientv3.LeaseGrantResponse, error) {
		return c.Grant(ctx, end-second)
	}
	granted, err := retry(ctx, m, writePatience, grant)
	if err != nil {
		return 0, err
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	for other := range l.byEnd {
		if other <= second {
			delete(l.byEnd, other)
		}
	}
	l.byEnd[end] = granted.ID
	return granted.ID, nil
}

// forget makes later keys get new leases, since etcd may have lost the known ones.
func (l *leases) forget() {
	l.mu.Lock()
	defer l.mu.Unlock()
	clear(l.byEnd)
}
