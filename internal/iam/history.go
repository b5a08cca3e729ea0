package iam

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/directory"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// ObjectsOf returns those that a recorded decision was about, as they were then. It authorizes nothing.
func (r *Registry) ObjectsOf(ctx context.Context, record *sts.Record) (sts.Objects, error) {
	query := record.Query()
	wanted := []object.Ref{
		object.Principals.Ref(query.Principal),
		object.Roles.Ref(query.Role),
		object.Resources.Ref(query.Resource),
		object.APIKeys.Ref(record.APIKeyID),
		object.Accounts.Ref(sts.SystemAccount),
		object.Accounts.Ref(record.Account),
		object.Accounts.Ref(query.Place.Account),
	}
	for _, id := range record.Bindings {
		wanted = append(wanted, object.Bindings.Ref(id))
	}
	versions, err := r.loadAllAt(ctx, wanted, record.Revision)
	if err != nil {
		return sts.Objects{}, err
	}
	objects, err := directory.LookupAmong(versions, query)
	if err != nil {
		return sts.Objects{}, err
	}
	// The history keeps no secrets, so the lookup cannot find the key by one of its versions.
	objects.APIKey = nil
	for _, s := range versions {
		if key, isKey := s.Object.(*object.APIKey); isKey {
			objects.APIKey = &sts.APIKey{ID: key.ID, Scopes: key.Scopes}
		}
	}
	return objects, nil
}

// loadAllAt returns some objects, and those that they refer to, as they were after the change with a sequence.
func (r *Registry) loadAllAt(ctx context.Context, wanted []object.Ref, sequence int64) ([]*object.Stored, error) {
	var versions []*object.Stored
	seen := map[object.Ref]bool{}
	for len(wanted) > 0 {
		ref := wanted[0]
		wanted = wanted[1:]
		if ref.ID == "" || seen[ref] {
			continue
		}
		seen[ref] = true
		s, err := r.loadAt(ctx, ref, sequence)
		if err != nil {
			return nil, err
		}
		if s != nil {
			versions = append(versions, s)
			wanted = append(wanted, referredTo(s)...)
		}
	}
	return versions, nil
}

// referredTo returns the objects that a decision reads because it reads s.
func referredTo(s *object.Stored) (refs []object.Ref) {
	for _, id := range s.Sets {
		refs = append(refs, object.ReferenceSets.Ref(id))
	}
	for id := range s.Links {
		refs = append(refs, object.Principals.Ref(id))
	}
	if b, isBinding := s.Object.(*object.Binding); isBinding {
		refs = append(refs, object.Roles.Ref(b.RoleID))
	}
	return refs
}

// loadAt returns an object as it was after the change with a sequence, or nil if it did not exist then.
func (r *Registry) loadAt(ctx context.Context, ref object.Ref, sequence int64) (*object.Stored, error) {
	current, err := r.engine.Read(ctx).Load(ref.Kind, ref.ID)
	if err != nil {
		return nil, err
	}
	if current != nil && current.Sequence <= sequence {
		return current, nil
	}
	// This finds the first version that was replaced after that change.
	items, err := r.store.Scan(ctx, ref.HistoryPrefix(), ref.HistoryKey(sequence), 1)
	if err != nil || len(items) == 0 {
		return nil, err
	}
	version, err := object.DecodeStored(ref.Kind, items[0])
	if err != nil || version.Sequence > sequence {
		return nil, err
	}
	return version, nil
}

// ForgetHistory drops the objects that were replaced before a time.
func (r *Registry) ForgetHistory(ctx context.Context, before time.Time) error {
	var old []store.Op
	for item, err := range store.All(ctx, r.store, object.HistoryPrefix) {
		if err != nil {
			return err
		}
		// A sequence is never below the time of its change, in milliseconds.
		replacedBy, err := strconv.ParseInt(item.Key[strings.LastIndex(item.Key, "/")+1:], 10, 64)
		if err == nil && replacedBy < before.UnixMilli() {
			old = append(old, store.Op{Key: item.Key, Delete: true})
		}
	}
	const opsPerCommit = 100
	for some := range slices.Chunk(old, opsPerCommit) {
		if _, err := r.store.Commit(ctx, store.Txn{Then: some}); err != nil {
			return err
		}
	}
	return nil
}
