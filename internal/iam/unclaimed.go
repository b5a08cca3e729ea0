package iam

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"maps"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// unclaimedMarkedKey marks a store in which [Registry.MarkUnclaimedIDs] has run.
const unclaimedMarkedKey = "upgraded/unclaimed-ids"

// MarkUnclaimedIDs notes, in the roles and resources that the first release stored, the ids that their
// policies spell out and that nobody has. Otherwise the next tenant to take such an id would be let in.
// It does that once for a store, and is safe to run again, and by two servers at once.
func (r *Registry) MarkUnclaimedIDs(ctx context.Context) error {
	done, err := r.store.Get(ctx, unclaimedMarkedKey)
	if err != nil || done.Revision != 0 {
		return err
	}
	for _, k := range []*Kind{Roles, Resources} {
		for item, err := range store.All(ctx, r.store, reference{k, ""}.key()) {
			if err != nil {
				return err
			}
			if err := r.markUnclaimed(ctx, k, item); err != nil {
				return err
			}
		}
	}
	_, err = r.store.Commit(ctx, store.Txn{Then: []store.Op{{Key: unclaimedMarkedKey}}})
	return err
}

func (r *Registry) markUnclaimed(ctx context.Context, k *Kind, item store.Item) error {
	// Most of a large store's objects have no policy that could name anyone.
	if !bytes.Contains(item.Value, []byte("principal")) {
		return nil
	}
	s, err := decodeStored(k, item)
	if err != nil {
		return err
	}
	links := r.unclaimedIn(s)
	maps.Copy(links, s.Links)
	if len(links) == len(s.Links) {
		return nil
	}
	s.Links = links
	value, err := strictjson.Marshal(s)
	if err != nil {
		return err
	}
	revision, err := r.store.Commit(ctx, store.Txn{
		If:   map[string]int64{item.Key: item.Revision},
		Then: []store.Op{{Key: item.Key, Value: value}},
	})
	if errors.Is(err, store.ErrConflict) {
		return nil // whoever has saved it since has marked them
	}
	if err != nil {
		return err
	}
	return r.directory.await(ctx, revision)
}

// unclaimedIn returns the links for the free ids in a role's trust policy or a resource's policy.
func (r *Registry) unclaimedIn(s *stored) map[string]string {
	var document json.RawMessage
	var kind policyengine.Kind
	switch o := s.object.(type) {
	case *role:
		document, kind = o.TrustPolicy, policyengine.Trust
	case *resource:
		document, kind = o.Policy, policyengine.OnResource
	}
	links := map[string]string{}
	find := func(kind, id string) (account string, exists bool) {
		r.directory.read(func(v *view) { account, exists = v.accountHolding(KindNamed(kind), id) })
		if !exists && kind != Accounts.Name {
			links[unclaimedLink(kind, id)] = ""
		}
		return account, exists
	}
	// Compiling is how we learn which ids it has. One that does not compile admits nobody.
	sets := (&checker{sets: s.Sets}).findSet
	_, _ = policyengine.Compile(document, policyengine.Options{Kind: kind, Stored: true, Sets: sets, Find: find})
	return links
}
