package server

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/etcd"
)

// fenceStore ties this node to the data that etcd has at this moment, if accept finds that it is this
// installation's. If that data is later replaced, the node's calls to the store fail.
func (s *Server) fenceStore(ctx context.Context, accept func(context.Context, store.Store) (store.Item, error)) error {
	shared, isEtcd := s.store.(*etcd.Store)
	if !isEtcd {
		// Nobody can replace a database while this process has it open.
		return nil
	}
	return shared.Fence(ctx, s.audit.ID().String(), accept)
}

// A storeFollower keeps one node's objects and keys in step with a shared store, and brings the node back
// after the store was restored. Only one goroutine uses it.
type storeFollower struct {
	*Server
	// reloading is set from the moment that a restore is noticed until the node decides again.
	reloading bool
	// lastFailure is why the last reload failed, so that each cause is logged once.
	lastFailure string
}

// confirm checks that the node has seen every change. If the store was replaced, the node stops deciding,
// and this and later calls try to load the store's new content.
func (f *storeFollower) confirm(ctx context.Context) error {
	if !f.directory.AwaitsReload() {
		err := f.directory.Confirm(ctx, f.keys.Refresh)
		if err == nil && f.reloading {
			f.reloading = false
			f.log.Warn("this node decides again, on the restored store; " +
				"redo the revocations and changes since the snapshot")
		}
		// Confirm may just have found that the store was replaced.
		if !f.directory.AwaitsReload() {
			return err
		}
	}
	f.tryReload(ctx)
	return nil
}

// tryReload reloads the store, and keeps the node from deciding if that fails.
func (f *storeFollower) tryReload(ctx context.Context) {
	if !f.reloading {
		f.reloading = true
		f.lastFailure = ""
		f.log.Error("the store was restored, emptied or replaced, so this node has stopped deciding")
	}
	err := f.reload(ctx)
	if err == nil || ctx.Err() != nil {
		return
	}
	f.directory.Suspend(fmt.Errorf("%w, and cannot be used: %w", store.ErrReplaced, err))
	if err.Error() != f.lastFailure {
		f.lastFailure = err.Error()
		f.log.Error("this node cannot use the store, and waits for a restore of its own data", "cause", err)
	}
}

// reload accepts a restored store, if it has this installation's keys. Each step can be repeated.
func (f *storeFollower) reload(ctx context.Context) error {
	var noncesValidFrom time.Time
	err := f.fenceStore(ctx, func(ctx context.Context, restored store.Store) (store.Item, error) {
		keys, err := f.keys.Recognize(ctx, restored)
		if err != nil {
			return keys, err
		}
		// This comes before the fence opens, so that no request under way spends a nonce a second time.
		now := f.now()
		lastSeen := now.Add(-f.directory.Staleness())
		noncesValidFrom, err = store.Ledger{Store: restored}.NoteRestore(ctx, lastSeen, now)
		return keys, err
	})
	if err != nil {
		return err
	}
	// A nonce that is issued before that time is refused, so the node should not be ready sooner.
	wait := min(noncesValidFrom.Sub(f.now()), time.Second)
	select {
	case <-time.After(wait):
	case <-ctx.Done():
		return ctx.Err()
	}
	if err := f.directory.Reload(ctx); err != nil {
		return err
	}
	// These let the others find this node and its checkpoint again. Both are repeated every few seconds anyway.
	errCheckpoint := f.audit.NoteRestore(ctx)
	errAnnounce := f.cluster.Announce(ctx)
	if err := errors.Join(errCheckpoint, errAnnounce); err != nil {
		f.log.Warn("telling the restored store about this node failed", "cause", err)
	}
	return nil
}
