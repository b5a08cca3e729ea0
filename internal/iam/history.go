package iam

import (
	"context"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

const historyPrefix = "history/"

func (r reference) history() string {
	return historyPrefix + r.kind.Name + "/" + url.PathEscape(r.id) + "/"
}

func (r reference) until(sequence int64) string { return fmt.Sprintf("%s%019d", r.history(), sequence) }

// remember keeps an object that is being replaced, without its secrets.
func (t *transaction) remember(k *Kind, old *stored) {
	if k == Revocations || old.Sequence == t.sequence {
		return // no explanation reads the one, and no decision has seen the other
	}
	value, _ := strictjson.Marshal(stored{Incarnation: old.Incarnation, Sequence: old.Sequence, Sets: old.Sets, Links: old.Links, JSON: old.JSON}) // it was decoded from JSON
	t.write(store.Op{Key: reference{k, old.object.meta().ID}.until(t.sequence), Value: value})
}

// loadAt returns an object as it was at a revision, or nil.
func (r *Registry) loadAt(ctx context.Context, ref reference, revision int64) (*stored, error) {
	s, err := r.begin(ctx).load(ref.kind, ref.id)
	if err != nil || s != nil && s.Sequence <= revision {
		return s, err
	}
	items, err := r.store.Scan(ctx, ref.history(), ref.until(revision), 1)
	if err != nil || len(items) == 0 {
		return nil, err
	}
	if s, err = decodeStored(ref.kind, items[0]); err != nil || s.Sequence > revision {
		return nil, err
	}
	return s, nil
}

// ObjectsOf returns those that a recorded decision was about, as they were then. It authorizes nothing.
func (r *Registry) ObjectsOf(ctx context.Context, record *sts.Record) (sts.Objects, error) {
	query, then := record.Query(), newView()
	wanted := []reference{
		{Principals, query.Principal}, {Roles, query.Role}, {Resources, query.Resource}, {APIKeys, record.APIKeyID},
		{Accounts, sts.SystemAccount}, {Accounts, record.Account}, {Accounts, query.Place.Account},
	}
	for _, id := range record.Bindings {
		wanted = append(wanted, reference{Bindings, id})
	}
	var key *sts.APIKey
	for i, loaded := 0, map[reference]bool{}; i < len(wanted); i++ {
		ref := wanted[i]
		if ref.id == "" || loaded[ref] {
			continue
		}
		s, err := r.loadAt(ctx, ref, record.Revision)
		if loaded[ref] = true; err != nil {
			return sts.Objects{}, err
		} else if s == nil {
			continue
		}
		edit, _ := s.enter() // with an error it allows nothing, as it did then
		edit(then)
		for id := range maps.Values(s.Sets) {
			wanted = append(wanted, reference{ReferenceSets, id})
		}
		for id := range s.Links {
			wanted = append(wanted, reference{Principals, id})
		}
		switch o := s.object.(type) {
		case *binding:
			wanted = append(wanted, reference{Roles, o.RoleID})
		case *apiKey:
			key = &sts.APIKey{ID: o.ID, Scopes: o.Scopes}
		}
	}
	objects := then.lookup(query)
	objects.APIKey = key
	return objects, nil
}

// ForgetHistory drops the objects that were replaced before a time.
func (r *Registry) ForgetHistory(ctx context.Context, before time.Time) error {
	var old []store.Op
	for item, err := range store.All(ctx, r.store, historyPrefix) {
		if err != nil {
			return err
		}
		// A sequence is never below the time of its change, in milliseconds.
		if until, err := strconv.ParseInt(item.Key[strings.LastIndex(item.Key, "/")+1:], 10, 64); err == nil && until < before.UnixMilli() {
			old = append(old, store.Op{Key: item.Key, Delete: true})
		}
	}
	for some := range slices.Chunk(old, 100) {
		if _, err := r.store.Commit(ctx, store.Txn{Then: some}); err != nil {
			return err
		}
	}
	return nil
}

// LastChange returns about when an object in a store was last changed.
func LastChange(ctx context.Context, s store.Store) (time.Time, error) {
	head, err := s.Get(ctx, headKey)
	sequence, _ := strconv.ParseInt(string(head.Value), 10, 64) // zero in an empty store
	return time.UnixMilli(sequence), err
}
