package server

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/etcd"
)

// fenceStore ties this node to the data that etcd has now, which must be this installation's.
func (s *Server) fenceStore(ctx context.Context) error {
	return s.fence(ctx, s.keys.Recognize)
}

func (s *Server) fence(ctx context.Context, accept func(context.Context, store.Store) (store.Item, error)) error {
	shared, ok := s.store.(*etcd.Store)
	if !ok {
		return nil // nobody can replace a database while this process has it open
	}
	return shared.Fence(ctx, s.audit.ID().String(), accept)
}

// A viewKeeper keeps one node's objects and keys in step with a shared store, and brings the node back
// after the store was restored. Only one goroutine uses it.
type viewKeeper struct {
	*Server
	announce func(context.Context) error
	// reloading is set from the moment that a restore is noticed until the node decides again.
	reloading bool
	// lastSaid is why the node could not reload at its last try, so that each cause is logged once.
	lastSaid string
}

// confirm checks that the node has seen every change. If the store was replaced, the node stops deciding,
// and this and later calls try to load what the store has now.
func (k *viewKeeper) confirm(ctx context.Context) error {
	if !k.directory.AwaitsReload() {
		err := k.directory.Confirm(ctx, k.keys.Refresh)
		if err == nil && k.reloading {
			k.reloading = false
			k.log.Warn("this node decides again, on the restored store; redo the revocations and changes since the snapshot")
		}
		if !k.directory.AwaitsReload() {
			return err
		}
	}
	if !k.reloading {
		k.reloading, k.lastSaid = true, ""
		k.log.Error("the store was restored, emptied or replaced, so this node has stopped deciding")
	}
	err := k.reload(ctx)
	if err == nil || ctx.Err() != nil {
		return nil
	}
	k.directory.Suspend(fmt.Errorf("%w, and cannot be used: %w", store.ErrReplaced, err))
	if err.Error() != k.lastSaid {
		k.lastSaid = err.Error()
		k.log.Error("this node cannot use the store, and waits for a restore of its own data", "cause", err)
	}
	return nil
}

// reload accepts a restored store, if it has this installation's keys. Each step can be repeated.
func (k *viewKeeper) reload(ctx context.Context) error {
	var completeFrom time.Time
	err := k.fence(ctx, func(ctx context.Context, restored store.Store) (store.Item, error) {
		keys, err := k.keys.Recognize(ctx, restored)
		if err != nil {
			return keys, err
		}
		// This comes before the fence opens, so that no request under way spends a nonce a second time.
		now := k.now()
		lastSeen := now.Add(-k.directory.Staleness())
		completeFrom, err = store.Ledger{Store: restored}.NoteRestore(ctx, lastSeen, now)
		return keys, err
	})
	if err != nil {
		return err
	}
	// A nonce that is issued before then is refused, so the node should not be ready sooner.
	select {
	case <-time.After(min(completeFrom.Sub(k.now()), time.Second)):
	case <-ctx.Done():
		return ctx.Err()
	}
	if err := k.directory.Reload(ctx); err != nil {
		return err
	}
	// The others find this node and its checkpoint again. Both are repeated every few seconds anyway.
	if err := errors.Join(k.audit.NoteRestore(ctx), k.announce(ctx)); err != nil {
		k.log.Warn("telling the restored store about this node failed", "cause", err)
	}
	return nil
}
