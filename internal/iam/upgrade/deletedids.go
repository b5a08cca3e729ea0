package upgrade

import (
	"context"
	"maps"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// deletedIDsDoneKey marks a store in which [RetireDeletedIDs] has run.
const deletedIDsDoneKey = object.DeletedIDPrefix + "from-history"

// RetireDeletedIDs keeps the ids that the first release deleted from passing to other accounts.
// It takes them from the old versions of objects that the store still has.
func RetireDeletedIDs(ctx context.Context, s store.Store) error {
	return runOnce(ctx, s, deletedIDsDoneKey, func() error {
		for _, k := range object.Kinds() {
			if !k.RemembersDeletedIDs() {
				continue
			}
			if err := retireFromHistory(ctx, s, k); err != nil {
				return err
			}
		}
		return nil
	})
}

// runOnce runs a step unless the store has doneKey, and then writes that key.
func runOnce(ctx context.Context, s store.Store, doneKey string, step func() error) error {
	done, err := s.Get(ctx, doneKey)
	if err != nil || done.Revision != 0 {
		return err
	}
	if err := step(); err != nil {
		return err
	}
	_, err = s.Commit(ctx, store.Txn{Then: []store.Op{{Key: doneKey}}})
	return err
}

func retireFromHistory(ctx context.Context, s store.Store, k *object.Kind) error {
	// An object's versions come in order, so its last account is the one that stays.
	accounts := map[string]string{}
	for item, err := range store.All(ctx, s, object.HistoryPrefix+k.Name+"/") {
		if err != nil {
			return err
		}
		version, err := object.DecodeStored(k, item)
		if err != nil {
			return err
		}
		accounts[version.ID()] = object.AccountOf(version.Object)
	}
	var ops []store.Op
	for _, id := range slices.Sorted(maps.Keys(accounts)) {
		ref := k.Ref(id)
		live, err := s.Get(ctx, ref.Key())
		if err != nil {
			return err
		}
		if live.Revision == 0 {
			ops = append(ops, store.Op{Key: ref.DeletedIDKey(), Value: []byte(accounts[id])})
		}
	}
	const opsPerCommit = 100
	for some := range slices.Chunk(ops, opsPerCommit) {
		if _, err := s.Commit(ctx, store.Txn{Then: some}); err != nil {
			return err
		}
	}
	return nil
}
