package txn

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"slices"
	"sync"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/limit"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// Write intents keep a transaction from starving. One that has to be built again declares an intent on the accounts
// that changed under it, and later writers in those wait for it. A revocation has priority over all other writers,
// and so waits for no manifest's intent. Intents are only about fairness: the journal alone makes a commit correct.

// writers is what the writers of one node share.
type writers struct {
	// node is random, and tells this node from others.
	node uint64
	// committing is held only to check the journal and to commit.
	committing *limit.Pool

	mu      sync.Mutex
	count   uint64
	intents map[conflictKey][]*writer
}

func newWriters() *writers {
	var node [8]byte
	_, _ = rand.Read(node[:]) // it never fails
	return &writers{
		node:       binary.BigEndian.Uint64(node[:]),
		committing: limit.NewPool(1, 1),
		intents:    map[conflictKey][]*writer{},
	}
}

// WritersWithIntents returns how many writers of this node have an intent. Tests use it to see that one is waiting.
func (c *Committer) WritersWithIntents() int {
	c.writers.mu.Lock()
	defer c.writers.mu.Unlock()
	seen := map[*writer]bool{}
	for _, some := range c.writers.intents {
		for _, w := range some {
			seen[w] = true
		}
	}
	return len(seen)
}

// A rank orders writers. Each waits only for those before it, so no wait is circular.
type rank struct {
	Urgent bool `json:"urgent"`
	// Began is in nanoseconds. It is compared with no clock, only with other ranks.
	Began  int64  `json:"began"`
	Node   uint64 `json:"node"`
	Number uint64 `json:"number"`
}

func (r rank) olderThan(other rank) bool {
	order := cmp.Or(
		cmp.Compare(r.Began, other.Began),
		cmp.Compare(r.Node, other.Node),
		cmp.Compare(r.Number, other.Number),
	)
	return order < 0
}

func (r rank) before(other rank) bool {
	if r.Urgent != other.Urgent {
		return r.Urgent
	}
	return r.olderThan(other)
}

// A writer is one call of [Committer.Transact], with all its attempts.
type writer struct {
	*writers
	store store.Store
	// rank is fixed once the writer has an intent.
	rank       rank
	intentKeys conflictSet
	done       chan struct{}
	// rechecked is set once a build that changes nothing has been checked against the journal.
	rechecked bool
	// lostToOthers counts the builds that other nodes have spoilt.
	lostToOthers int
	// shares is set once other nodes are to know its intents.
	shares bool
	// published is its intent in the store, or nil.
	published *sharedIntent
	// ignored has the keys of other nodes' intents that it has waited for long enough.
	ignored map[string]bool
}

func (all *writers) newWriter(s store.Store) *writer {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.count++
	return &writer{
		writers:    all,
		store:      s,
		rank:       rank{Began: time.Now().UnixNano(), Node: all.node, Number: all.count},
		intentKeys: conflictSet{},
		done:       make(chan struct{}),
		ignored:    map[string]bool{},
	}
}

// setUrgent notes whether the writer revokes, which is known once its transaction is built.
func (w *writer) setUrgent(urgent bool) {
	if len(w.intentKeys) == 0 {
		w.rank.Urgent = urgent
	}
}

// addIntents makes later writers of this node wait before they write any of the keys.
func (w *writer) addIntents(keys []conflictKey) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, key := range keys {
		if !w.intentKeys[key] {
			w.intentKeys[key] = true
			w.intents[key] = append(w.intents[key], w)
		}
	}
}

// prepareRetry prepares a writer to build its transaction again.
func (w *writer) prepareRetry(t *Txn, stale *staleError) error {
	w.addIntents(t.ownAccountKeys(stale.keys))
	if slices.ContainsFunc(stale.nodes, func(node uint64) bool { return node != w.node }) {
		w.lostToOthers++
	}
	// A small transaction is quicker to build again than an intent is to write and delete.
	const maxLosses = 2
	w.shares = w.lostToOthers > maxLosses || (w.lostToOthers > 0 && t.isLarge())
	if w.shares {
		if err := w.publish(t.Ctx, false); err != nil {
			return err
		}
	}
	return w.awaitIntents(t.Ctx, t.writeSet)
}

// checkNoIntents returns [errMustWait] if the writer should wait before it writes the keys.
func (w *writer) checkNoIntents(ctx context.Context, written conflictSet) error {
	blocker, _ := w.localBlocker(written)
	if blocker != nil {
		return errMustWait
	}
	intent, _, err := w.sharedBlocker(ctx, written)
	if intent.Revision != 0 {
		return errMustWait
	}
	return err
}

// awaitIntents waits for the earlier writers that have an intent on any of the keys.
func (w *writer) awaitIntents(ctx context.Context, written conflictSet) error {
	if err := w.stopCommitting(ctx); err != nil {
		return err
	}
	if err := w.awaitLocal(ctx, written); err != nil {
		return err
	}
	intent, timeout, err := w.sharedBlocker(ctx, written)
	if intent.Revision == 0 {
		return err
	}
	return w.awaitShared(ctx, intent, timeout)
}

// finish gives up the writer's intents.
func (w *writer) finish(ctx context.Context) {
	w.withdraw(ctx)
	w.mu.Lock()
	defer w.mu.Unlock()
	for key := range w.intentKeys {
		w.intents[key] = slices.DeleteFunc(w.intents[key], func(other *writer) bool { return other == w })
		if len(w.intents[key]) == 0 {
			delete(w.intents, key)
		}
	}
	close(w.done)
}

// localBlocker returns the last writer before this one that has an intent on any of the keys, and those keys.
func (w *writer) localBlocker(written conflictSet) (last *writer, contested []conflictKey) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.intents) == 0 {
		return nil, nil
	}
	for key := range written {
		blocked := false
		for _, other := range w.intents[key] {
			if !other.rank.before(w.rank) {
				continue
			}
			blocked = true
			if last == nil || last.rank.before(other.rank) {
				last = other
			}
		}
		if blocked {
			contested = append(contested, key)
		}
	}
	return last, contested
}

// awaitLocal waits until no earlier writer of this server has an intent on the keys.
func (w *writer) awaitLocal(ctx context.Context, written conflictSet) error {
	for {
		blocker, contested := w.localBlocker(written)
		if blocker == nil {
			return nil
		}
		// An intent on them keeps those that wait in order, so that they wake one at a time.
		w.addIntents(contested)
		select {
		case <-blocker.done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
