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

// clockStart anchors leases to the monotonic clock. Etcd's own clock ends them, so a test's clock cannot be used.
var clockStart = time.Now()

// leaseEnd returns the second, counted from clockStart, in which a lease for ttl ends. It is
// rounded up to a multiple of a power of two, so that many keys get the same.
func leaseEnd(now, ttl time.Duration) int64 {
	maxStep := int64(ttl/time.Second) / 8
	step := int64(1)
	for 2*step <= maxStep {
		step *= 2
	}
	exact := int64((now + ttl) / time.Second)
	return (exact/step + 1) * step
}

// get returns a lease that lasts at least ttl, and up to an eighth more.
func (l *leases) get(ctx context.Context, m *members, ttl time.Duration) (clientv3.LeaseID, error) {
	if ttl <= 0 {
		return clientv3.NoLease, nil
	}
	now := time.Since(clockStart)
	second := int64(now / time.Second)
	end := leaseEnd(now, ttl)

	l.mu.Lock()
	id, known := l.byEnd[end]
	l.mu.Unlock()
	if known {
		return id, nil
	}
	grant := func(ctx context.Context, c *clientv3.Client) (*clientv3.LeaseGrantResponse, error) {
		return c.Grant(ctx, end-second)
	}
	granted, err := retry(ctx, m, writeTimeout, grant)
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

// reset makes later keys get new leases, since etcd may have lost the known ones.
func (l *leases) reset() {
	l.mu.Lock()
	defer l.mu.Unlock()
	clear(l.byEnd)
}

// timeToLive returns the time that a lease has left, rounded up. It is never zero, which would mean no expiry.
func timeToLive(ctx context.Context, m *members, id clientv3.LeaseID) (time.Duration, error) {
	ask := func(ctx context.Context, c *clientv3.Client) (*clientv3.LeaseTimeToLiveResponse, error) {
		return c.TimeToLive(ctx, id)
	}
	lease, err := retry(ctx, m, readTimeout, ask)
	if err != nil {
		return 0, err
	}
	return time.Duration(max(lease.TTL, 0)+1) * time.Second, nil
}
