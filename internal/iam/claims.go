package iam

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/limit"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// Claims keep a transaction from starving. One that has to be built again claims the accounts that changed
// under it, and later writers in those wait for it. A revocation ranks before all other writers,
// and so waits for no manifest's claim. Claims are only about fairness: the journal alone makes a commit correct.

// writers is what the writers of one server share.
type writers struct {
	node uint64
	// committing is held only to check the journal and to commit.
	committing *limit.Pool
	// planning lets each account plan one large manifest at a time.
	planning *limit.Pool

	mu     sync.Mutex
	count  uint64
	claims map[topic][]*writer
}

func newWriters() *writers {
	const mostPlans = 64
	var node [8]byte
	_, _ = rand.Read(node[:]) // it never fails
	return &writers{
		node:       binary.BigEndian.Uint64(node[:]),
		committing: limit.NewPool(1, 1),
		planning:   limit.NewPool(mostPlans, 1),
		claims:     map[topic][]*writer{},
	}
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

// A writer is one call of [Registry.transact], with all its attempts.
type writer struct {
	*writers
	store store.Store
	// rank is fixed once the writer has a claim.
	rank    rank
	claimed topics
	done    chan struct{}
	// rechecked is set once a build that changes nothing has been checked against the journal.
	rechecked bool
	// lostToOthers counts the builds that other nodes have spoilt. shares is set once they are to know its topics.
	lostToOthers int
	shares       bool
	// published is its claim in the store, or nil.
	published *sharedClaim
	// ignored has the keys of other nodes' claims that it has waited for long enough.
	ignored map[string]bool
}

func (all *writers) enter(s store.Store) *writer {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.count++
	return &writer{
		writers: all,
		store:   s,
		rank:    rank{Began: time.Now().UnixNano(), Node: all.node, Number: all.count},
		claimed: topics{},
		done:    make(chan struct{}),
		ignored: map[string]bool{},
	}
}

// rankAs notes whether the writer revokes, which is known once its transaction is built.
func (w *writer) rankAs(urgent bool) {
	if len(w.claimed) == 0 {
		w.rank.Urgent = urgent
	}
}

func (w *writer) claim(some []topic) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, one := range some {
		if !w.claimed[one] {
			w.claimed[one] = true
			w.claims[one] = append(w.claims[one], w)
		}
	}
}

// lose prepares a writer to build its transaction again.
func (w *writer) lose(t *transaction, stale *staleError) error {
	w.claim(t.claimable(stale.topics))
	if slices.ContainsFunc(stale.nodes, func(node uint64) bool { return node != w.node }) {
		w.lostToOthers++
	}
	// A small transaction is quicker to build again than a claim is to write and delete.
	const mostLosses = 2
	w.shares = w.lostToOthers > mostLosses || w.lostToOthers > 0 && t.isLarge()
	if w.shares {
		if err := w.publish(t.ctx, false); err != nil {
			return err
		}
	}
	return w.awaitClaims(t.ctx, t.touches)
}

// checkUnclaimed returns [errClaimed] if the writer should wait before it touches the topics.
func (w *writer) checkUnclaimed(ctx context.Context, touched topics) error {
	if blocker, _ := w.localBlocker(touched); blocker != nil {
		return errClaimed
	}
	claim, _, err := w.sharedBlocker(ctx, touched)
	if claim.Revision != 0 {
		return errClaimed
	}
	return err
}

// awaitClaims waits for the earlier writers that have claimed any of the topics.
func (w *writer) awaitClaims(ctx context.Context, touched topics) error {
	if err := w.stopCommitting(ctx); err != nil {
		return err
	}
	if err := w.awaitLocal(ctx, touched); err != nil {
		return err
	}
	claim, patience, err := w.sharedBlocker(ctx, touched)
	if claim.Revision == 0 {
		return err
	}
	return w.awaitShared(ctx, claim, patience)
}

// leave gives up the writer's claims.
func (w *writer) leave(ctx context.Context) {
	w.withdraw(ctx)
	w.mu.Lock()
	defer w.mu.Unlock()
	for one := range w.claimed {
		w.claims[one] = slices.DeleteFunc(w.claims[one], func(other *writer) bool { return other == w })
		if len(w.claims[one]) == 0 {
			delete(w.claims, one)
		}
	}
	close(w.done)
}

// localBlocker returns the last writer before this one that has claimed any of the topics, and those topics.
func (w *writer) localBlocker(touched topics) (last *writer, contested []topic) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.claims) == 0 {
		return nil, nil
	}
	for one := range touched {
		blocked := false
		for _, other := range w.claims[one] {
			if !other.rank.before(w.rank) {
				continue
			}
			blocked = true
			if last == nil || last.rank.before(other.rank) {
				last = other
			}
		}
		if blocked {
			contested = append(contested, one)
		}
	}
	return last, contested
}

// A sharedClaim is one in the store, for other nodes to see. A writer makes one only after it has lost to them.
type sharedClaim struct {
	Rank   rank   `json:"rank"`
	Topics []byte `json:"topics,omitzero"`
	// Committing asks all later writers to wait. The transaction is built, so that is no longer than a commit.
	Committing bool `json:"committing,omitzero"`
}

const (
	claimPrefix = "claim/"
	// The node that made a claim may have died, so a claim expires, and nobody waits longer than that.
	topicsClaimLife     = 30 * time.Second
	committingClaimLife = 2 * time.Second
	claimPollInterval   = 5 * time.Millisecond
)

func (c sharedClaim) life() time.Duration {
	if c.Committing {
		return committingClaimLife
	}
	return topicsClaimLife
}

func (w *writer) claimKey() string {
	return fmt.Sprintf("%s%016x-%d", claimPrefix, w.node, w.rank.Number)
}

// publish shows the writer's claim to other nodes.
func (w *writer) publish(ctx context.Context, committing bool) error {
	claim := sharedClaim{Rank: w.rank, Topics: w.claimed.encode(), Committing: committing}
	value, err := strictjson.Marshal(claim)
	if err != nil {
		return err
	}
	w.published = &claim
	_, err = w.store.Commit(ctx, store.Txn{Then: []store.Op{{Key: w.claimKey(), Value: value, TTL: claim.life()}}})
	return err
}

// stopCommitting lets other nodes' writers go on, unless they touch the writer's topics.
func (w *writer) stopCommitting(ctx context.Context) error {
	if w.published == nil || !w.published.Committing {
		return nil
	}
	if w.shares {
		return w.publish(ctx, false)
	}
	w.withdraw(ctx)
	return nil
}

func (w *writer) withdraw(ctx context.Context) {
	if w.published == nil {
		return
	}
	w.published = nil
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), committingClaimLife)
	defer cancel()
	_, _ = w.store.Commit(ctx, store.Txn{Then: []store.Op{{Key: w.claimKey(), Delete: true}}}) // or else it expires
}

// sharedBlocker returns another node's claim that the writer should wait for. Its Revision is zero if there is none.
func (w *writer) sharedBlocker(ctx context.Context, touched topics) (store.Item, time.Duration, error) {
	for item, err := range store.All(ctx, w.store, claimPrefix) {
		if err != nil {
			return store.Item{}, 0, err
		}
		var claim sharedClaim
		if strictjson.UnmarshalOwn(item.Value, &claim) != nil || claim.Rank.Node == w.node || w.ignored[item.Key] {
			continue
		}
		committing := claim.Committing && claim.Rank.olderThan(w.rank)
		contested := claim.Rank.before(w.rank) && len(touched.among(claim.Topics)) > 0
		if committing || contested {
			return item, claim.life(), nil
		}
	}
	return store.Item{}, 0, nil
}

// awaitLocal waits until no earlier writer of this server has a claim on the topics.
func (w *writer) awaitLocal(ctx context.Context, touched topics) error {
	for {
		blocker, contested := w.localBlocker(touched)
		if blocker == nil {
			return nil
		}
		// Claiming them keeps those that wait in order, so that they wake one at a time.
		w.claim(contested)
		select {
		case <-blocker.done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// awaitShared waits until another node's claim changes or goes.
func (w *writer) awaitShared(ctx context.Context, claim store.Item, patience time.Duration) error {
	timeout := time.After(patience)
	for pause := claimPollInterval; ; pause = min(pause+claimPollInterval, 10*claimPollInterval) {
		select {
		case <-time.After(pause):
		case <-timeout:
			w.ignored[claim.Key] = true
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
		current, err := w.store.Get(ctx, claim.Key)
		if err != nil || current.Revision != claim.Revision {
			return err
		}
	}
}
