package txn

import (
	"iter"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/directory"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// Get reads a key, and makes the transaction depend on it. The item's Revision is zero if the key is absent.
func (t *Txn) Get(key string) (store.Item, error) {
	if op, written := t.pending[key]; written {
		return directory.UncommittedItem(op), nil
	}
	if item, cached := t.cache[key]; cached {
		return item, nil
	}
	item, err := t.store.Get(t.Ctx, key)
	if err == nil && t.cache != nil {
		t.cache[key] = item
		t.dependOn(key)
	}
	return item, err
}

// Load is [Txn.Get] for an object. It returns nil if there is none.
func (t *Txn) Load(k *object.Kind, id string) (*object.Stored, error) {
	item, err := t.Get(k.Ref(id).Key())
	if err != nil || item.Revision == 0 {
		return nil, err
	}
	found, err := object.DecodeStored(k, item)
	if err != nil || found.Expired(t.Now) {
		return nil, err
	}
	return found, nil
}

// Keys yields what follows prefix in each key under use/ that has it. The transaction depends on all such keys.
func (t *Txn) Keys(prefix string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		t.dependOn(prefixSubject(prefix))
		for item, err := range store.All(t.Ctx, t.store, prefix) {
			if t.Wrote(item.Key) {
				continue
			}
			if !yield(strings.TrimPrefix(item.Key, prefix), err) {
				return
			}
		}
		for _, key := range t.pendingUses[usersPrefixOf(prefix)] {
			rest, hasPrefix := strings.CutPrefix(key, prefix)
			if !hasPrefix || t.pending[key].Delete {
				continue
			}
			if !yield(rest, nil) {
				return
			}
		}
	}
}

// EachUser visits the objects of one kind that use an object, for as long as visit says to go on.
func (t *Txn) EachUser(used object.Ref, k *object.Kind, visit func(*object.Stored) (more bool, err error)) error {
	for id, err := range t.Keys(used.UsersPrefix() + k.Name + "/") {
		if err != nil {
			return err
		}
		user, err := t.Load(k, id)
		if err != nil {
			return err
		}
		if user == nil {
			continue
		}
		more, err := visit(user)
		if err != nil || !more {
			return err
		}
	}
	return nil
}

// ScanUntracked returns the first committed items with a prefix. The transaction does not depend on them,
// so a rule may rest on them only if it depends on their account.
func (t *Txn) ScanUntracked(prefix string, count int) ([]store.Item, error) {
	return t.store.Scan(t.Ctx, prefix, "", count)
}

// ListUntracked yields the committed objects of an account, or with "" of all, in the order of their ids and after
// the one given. A change that rests on them must call [Txn.DependOnAccount].
func (t *Txn) ListUntracked(k *object.Kind, account, after string) iter.Seq2[*object.Stored, error] {
	reader := t.committer.Read(t.Ctx)
	return func(yield func(*object.Stored, error) bool) {
		if k == object.Accounts && account != "" {
			s, err := reader.Load(k, account)
			if after == "" && (s != nil || err != nil) {
				yield(s, err)
			}
			return
		}
		prefix := k.KeyPrefix()
		if account != "" {
			prefix = object.Accounts.Ref(account).UsersPrefix() + k.Name + "/"
		}
		for item, err := range store.After(t.Ctx, t.store, prefix, prefix+after) {
			var s *object.Stored
			if err == nil {
				s, err = reader.loadListed(k, prefix, item)
			}
			isGone := err == nil && (s == nil || s.Expired(reader.Now))
			if !isGone && !yield(s, err) {
				return
			}
		}
	}
}

// loadListed returns the object that an item is, or that an item under use/ names.
func (t *Txn) loadListed(k *object.Kind, prefix string, item store.Item) (*object.Stored, error) {
	if strings.HasPrefix(prefix, object.UsePrefix) {
		return t.Load(k, strings.TrimPrefix(item.Key, prefix))
	}
	return object.DecodeStored(k, item)
}
