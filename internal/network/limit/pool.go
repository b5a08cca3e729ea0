package limit

import (
	"context"
	"slices"
	"sync"
)

// A Pool shares a capacity among senders, so that none can keep the others from it.
//
// One sender uses at most its share at a time. Senders that wait are served in turn,
// so a long queue of one sender delays another by one of its entries. A Pool is safe for concurrent use.
type Pool struct {
	capacity int
	share    int

	mu      sync.Mutex
	used    int
	senders map[string]*sender
	// waiting has the senders with a queue, in the order in which they are served.
	waiting []*sender
}

type sender struct {
	name  string
	used  int
	queue []*waiter
}

type waiter struct {
	size    int
	granted chan struct{}
}

// NewPool returns a pool with a capacity, of which one sender may use a share.
func NewPool(capacity, share int) *Pool {
	return &Pool{capacity: capacity, share: share, senders: map[string]*sender{}}
}

// Acquire waits until the sender can have size of the pool. Calling release more than once does no harm.
// More than a share counts as a share. If there is room at once, it succeeds even if ctx has ended.
func (p *Pool) Acquire(ctx context.Context, name string, size int) (release func(), err error) {
	w := &waiter{size: min(size, p.share), granted: make(chan struct{})}
	s := p.enqueue(name, w)
	select {
	case <-w.granted:
	case <-ctx.Done():
		if p.abandon(s, w) {
			return nil, ctx.Err()
		}
	}
	return sync.OnceFunc(func() { p.Release(name, w.size) }), nil
}

// TryAcquire takes size of the pool if that needs no waiting, and reports whether it did.
// The caller gives it back with [Pool.Release].
func (p *Pool) TryAcquire(name string, size int) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.senderNamed(name)
	defer p.forgetIfIdle(s)
	if len(p.waiting) > 0 || p.used+size > p.capacity || s.used+size > p.share {
		return false
	}
	p.used += size
	s.used += size
	return true
}

// Release gives back what [Pool.TryAcquire] took. One call may give back the sum of several.
func (p *Pool) Release(name string, size int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.senderNamed(name)
	p.used -= size
	s.used -= size
	p.moveToBack(s)
	p.serve()
}

func (p *Pool) enqueue(name string, w *waiter) *sender {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.senderNamed(name)
	if len(s.queue) == 0 {
		p.waiting = append(p.waiting, s)
	}
	s.queue = append(s.queue, w)
	p.serve()
	return s
}

// abandon takes a waiter out of its queue. It reports false if the waiter has been served already.
func (p *Pool) abandon(s *sender, w *waiter) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.Index(s.queue, w)
	if i < 0 {
		return false
	}
	s.queue = slices.Delete(s.queue, i, i+1)
	if len(s.queue) == 0 {
		p.moveToBack(s)
	}
	p.serve()
	return true
}

// senderNamed returns a sender, and adds it if it is new. It needs mu.
func (p *Pool) senderNamed(name string) *sender {
	s := p.senders[name]
	if s == nil {
		s = &sender{name: name}
		p.senders[name] = s
	}
	return s
}

// forgetIfIdle removes a sender that uses nothing and waits for nothing. It needs mu.
func (p *Pool) forgetIfIdle(s *sender) {
	if s.used == 0 && len(s.queue) == 0 {
		delete(p.senders, s.name)
	}
}

// moveToBack puts a sender last among those that wait, or takes it off that list if its queue is empty. It needs mu.
func (p *Pool) moveToBack(s *sender) {
	p.waiting = slices.DeleteFunc(p.waiting, func(other *sender) bool { return other == s })
	if len(s.queue) > 0 {
		p.waiting = append(p.waiting, s)
	}
	p.forgetIfIdle(s)
}

// serve grants what there is room for. It needs mu.
func (p *Pool) serve() {
	withinShare := func(s *sender) bool { return s.used+s.queue[0].size <= p.share }
	for {
		i := slices.IndexFunc(p.waiting, withinShare)
		if i < 0 {
			return
		}
		s := p.waiting[i]
		w := s.queue[0]
		// Nobody may pass a sender whose turn it is, or small requests would starve a large one.
		if p.used+w.size > p.capacity {
			return
		}
		p.used += w.size
		s.used += w.size
		s.queue = s.queue[1:]
		close(w.granted)
		p.moveToBack(s)
	}
}
