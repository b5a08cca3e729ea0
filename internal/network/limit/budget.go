package limit

import "sync"

// A Budget is a [Pool] for which nobody waits. It is safe for concurrent use.
type Budget struct {
	capacity int
	share    int

	mu      sync.Mutex
	used    int
	senders map[string]int
}

// NewBudget returns a budget with a capacity, of which one sender may hold a share.
func NewBudget(capacity, share int) *Budget {
	return &Budget{capacity: capacity, share: share, senders: map[string]int{}}
}

// Take reports whether there was room for size, which the sender then holds.
func (b *Budget) Take(sender string, size int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.used+size > b.capacity || b.senders[sender]+size > b.share {
		return false
	}
	b.used += size
	b.senders[sender] += size
	return true
}

// Return gives back what was taken.
func (b *Budget) Return(sender string, size int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.used -= size
	b.senders[sender] -= size
	if b.senders[sender] == 0 {
		delete(b.senders, sender)
	}
}
