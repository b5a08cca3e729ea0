package iam

// This file remembers whose each deleted id was. Policies, revocations and records
// name objects by id, so an id that passed to another account would take their trust with it.

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

const (
	// The key retired/<kind>/<id> holds the account in which that id was last deleted. It is kept for good.
	retiredPrefix = "retired/"
	// historyRetiredKey marks a store in which [Registry.RetireDeletedIDs] has run.
	historyRetiredKey = retiredPrefix + "from-history"
)

func (r reference) retired() string { return retiredPrefix + r.String() }

// retiresIDs reports whether a deleted id of this kind is remembered.
func (k *Kind) retiresIDs() bool { return k.HasQualifiedNames() || k == Accounts }

// retireID keeps the id of an object that is being deleted for its account.
func (t *transaction) retireID(k *Kind, o object) {
	if k.retiresIDs() {
		t.write(store.Op{Key: reference{k, o.meta().ID}.retired(), Value: []byte(accountOf(o))})
	}
}

// formerAccount returns the account in which an id was deleted, or "".
func (t *transaction) formerAccount(k *Kind, id string) (string, error) {
	if !k.retiresIDs() {
		return "", nil
	}
	item, err := t.get(reference{k, id}.retired())
	return string(item.Value), err
}

// warnOfFormerAccount is for a new account. An account is known by its id alone, so
// one that is made again is the same account, which only its author can know to be right.
func (c *checker) warnOfFormerAccount(id string) error {
	former, err := c.t.formerAccount(Accounts, id)
	if err != nil || former == "" {
		return err
	}
	c.warnings = append(c.warnings, fmt.Sprintf(
		"a deleted account had the id %q: this one gets its ids, its audit records and the trust of "+
			"any policy that names it, so give a different tenant a different id", id))
	return nil
}

// RetireDeletedIDs takes the ids that the first release deleted from the old versions of objects that the
// store still has. It does that once for a store, and is safe to run again, and by two servers at once.
func (r *Registry) RetireDeletedIDs(ctx context.Context) error {
	done, err := r.store.Get(ctx, historyRetiredKey)
	if err != nil || done.Revision != 0 {
		return err
	}
	for _, k := range Kinds() {
		if !k.retiresIDs() {
			continue
		}
		if err := r.retireFromHistory(ctx, k); err != nil {
			return err
		}
	}
	_, err = r.store.Commit(ctx, store.Txn{Then: []store.Op{{Key: historyRetiredKey}}})
	return err
}

func (r *Registry) retireFromHistory(ctx context.Context, k *Kind) error {
	// An object's versions come in order, so its last account is the one that stays.
	accounts := map[string]string{}
	for item, err := range store.All(ctx, r.store, historyPrefix+k.Name+"/") {
		if err != nil {
			return err
		}
		version, err := decodeStored(k, item)
		if err != nil {
			return err
		}
		accounts[version.object.meta().ID] = accountOf(version.object)
	}
	var ops []store.Op
	for _, id := range slices.Sorted(maps.Keys(accounts)) {
		ref := reference{k, id}
		live, err := r.store.Get(ctx, ref.key())
		if err != nil {
			return err
		}
		if live.Revision == 0 {
			ops = append(ops, store.Op{Key: ref.retired(), Value: []byte(accounts[id])})
		}
	}
	for some := range slices.Chunk(ops, 100) {
		if _, err := r.store.Commit(ctx, store.Txn{Then: some}); err != nil {
			return err
		}
	}
	return nil
}
