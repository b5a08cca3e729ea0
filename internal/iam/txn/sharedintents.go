package txn

import (
	"context"
	"fmt"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// A sharedIntent is one in the store, for other nodes to see. A writer makes one only after it has lost to them.
type sharedIntent struct {
	Rank rank `json:"rank"`
	// Keys is an encoded conflictSet.
	Keys []byte `json:"topics,omitzero"`
	// Committing asks all later writers to wait. The transaction is built, so that is no longer than a commit.
	Committing bool `json:"committing,omitzero"`
}

const (
	intentPrefix = "claim/"
	// The node that made an intent may have died, so an intent expires, and nobody waits longer than that.
	intentLife           = 30 * time.Second
	committingIntentLife = 2 * time.Second
	minPollInterval      = 5 * time.Millisecond
	maxPollInterval      = 50 * time.Millisecond
)

func (i sharedIntent) life() time.Duration {
	if i.Committing {
		return committingIntentLife
	}
	return intentLife
}

func (w *writer) intentKey() string {
	return fmt.Sprintf("%s%016x-%d", intentPrefix, w.node, w.rank.Number)
}

// publish shows the writer's intent to other nodes.
func (w *writer) publish(ctx context.Context, committing bool) error {
	intent := sharedIntent{Rank: w.rank, Keys: w.intentKeys.encode(), Committing: committing}
	value, err := strictjson.Marshal(intent)
	if err != nil {
		return err
	}
	w.published = &intent
	op := store.Op{Key: w.intentKey(), Value: value, TTL: intent.life()}
	_, err = w.store.Commit(ctx, store.Txn{Then: []store.Op{op}})
	return err
}

// stopCommitting lets other nodes' writers go on, unless they write what it has an intent on.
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
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), committingIntentLife)
	defer cancel()
	_, _ = w.store.Commit(ctx, store.Txn{Then: []store.Op{{Key: w.intentKey(), Delete: true}}}) // or else it expires
}

// sharedBlocker returns another node's intent that the writer should wait for. Its Revision is zero if there is none.
func (w *writer) sharedBlocker(ctx context.Context, written conflictSet) (store.Item, time.Duration, error) {
	for item, err := range store.All(ctx, w.store, intentPrefix) {
		if err != nil {
			return store.Item{}, 0, err
		}
		var intent sharedIntent
		unreadable := strictjson.UnmarshalOwn(item.Value, &intent) != nil
		if unreadable || intent.Rank.Node == w.node || w.ignored[item.Key] {
			continue
		}
		committing := intent.Committing && intent.Rank.olderThan(w.rank)
		contested := intent.Rank.before(w.rank) && len(written.intersect(intent.Keys)) > 0
		if committing || contested {
			return item, intent.life(), nil
		}
	}
	return store.Item{}, 0, nil
}

// awaitShared waits until another node's intent changes or goes.
func (w *writer) awaitShared(ctx context.Context, intent store.Item, maxWait time.Duration) error {
	timeout := time.After(maxWait)
	for pause := minPollInterval; ; pause = min(pause+minPollInterval, maxPollInterval) {
		select {
		case <-time.After(pause):
		case <-timeout:
			w.ignored[intent.Key] = true
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
		current, err := w.store.Get(ctx, intent.Key)
		if err != nil || current.Revision != intent.Revision {
			return err
		}
	}
}
