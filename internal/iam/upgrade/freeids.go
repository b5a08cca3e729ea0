package upgrade

import (
	"bytes"
	"context"
	"errors"
	"maps"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/directory"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// freeIDsDoneKey marks a store in which [MarkFreeIDs] has run.
const freeIDsDoneKey = "upgraded/unclaimed-ids"

// MarkFreeIDs notes, in the roles and resources that the first release stored, the ids that their
// policies spell out and that nobody has. Otherwise the next tenant to take such an id would be let in.
// d must follow s.
func MarkFreeIDs(ctx context.Context, s store.Store, d *directory.Directory) error {
	return runOnce(ctx, s, freeIDsDoneKey, func() error {
		for _, k := range []*object.Kind{object.Roles, object.Resources} {
			for item, err := range store.All(ctx, s, k.KeyPrefix()) {
				if err != nil {
					return err
				}
				if err := markFreeIDsIn(ctx, s, d, k, item); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

func markFreeIDsIn(ctx context.Context, s store.Store, d *directory.Directory, k *object.Kind, item store.Item) error {
	// Most of a large store's objects have no policy that could name anyone.
	if !bytes.Contains(item.Value, []byte("principal")) {
		return nil
	}
	found, err := object.DecodeStored(k, item)
	if err != nil {
		return err
	}
	links := freeIDLinks(d, found)
	maps.Copy(links, found.Links)
	if len(links) == len(found.Links) {
		return nil
	}
	found.Links = links
	value, err := strictjson.Marshal(found)
	if err != nil {
		return err
	}
	revision, err := s.Commit(ctx, store.Txn{
		If:   map[string]int64{item.Key: item.Revision},
		Then: []store.Op{{Key: item.Key, Value: value}},
	})
	if errors.Is(err, store.ErrConflict) {
		return nil // whoever has saved it since has marked them
	}
	if err != nil {
		return err
	}
	return d.Await(ctx, revision)
}

// freeIDLinks returns the links for the free ids in a role's trust policy or a resource's policy.
func freeIDLinks(d *directory.Directory, s *object.Stored) map[string]string {
	var field object.PolicyField
	switch o := s.Object.(type) {
	case *object.Role:
		field = o.TrustField()
	case *object.Resource:
		field = o.PolicyField()
	}
	links := map[string]string{}
	find := func(kind, id string) (account string, exists bool) {
		account, exists = d.AccountOf(object.KindNamed(kind), id)
		if !exists && kind != object.Accounts.Name {
			links[object.FreeIDLink(kind, id)] = ""
		}
		return account, exists
	}
	// Compiling is how we learn which ids it has. One that does not compile admits nobody.
	options := policyengine.Options{Kind: field.Kind, Stored: true, Sets: s.PolicyNames().FindSet, Find: find}
	_, _ = policyengine.Compile(field.Document, options)
	return links
}
