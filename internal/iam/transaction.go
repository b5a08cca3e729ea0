package iam

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// The store's keys:
//
//	object/<kind>/<id>            a stored object
//	use/<kind>/<id>/<kind>/<id>   the second object uses the first; a tenant's objects use their account
//	head                          rewritten by every change
const (
	objectPrefix = "object/"
	headKey      = "head"
)

func (r reference) String() string { return r.kind.Name + "/" + r.id }
func (r reference) key() string    { return objectPrefix + r.String() }
func (r reference) users() string  { return "use/" + r.String() + "/" }

// A stored is an object as the store has it.
type stored struct {
	// Incarnation is new each time that the id is created.
	Incarnation string          `json:"incarnation"`
	Uses        []string        `json:"uses,omitzero"` // its keys under use/
	JSON        json.RawMessage `json:"object"`

	object   object
	revision int64
}

func decodeStored(k *Kind, item store.Item) (*stored, error) {
	s := &stored{object: k.new(), revision: item.Revision}
	err := strictjson.UnmarshalOwn(item.Value, s)
	if err == nil {
		err = strictjson.UnmarshalOwn(s.JSON, s.object)
	}
	if err != nil {
		return nil, fmt.Errorf("the stored %s cannot be read: %w", item.Key, err)
	}
	return s, nil
}

// load returns nil if there is no such object.
func load(ctx context.Context, s store.Store, r reference) (*stored, error) {
	item, err := s.Get(ctx, r.key())
	if err != nil || item.Revision == 0 {
		return nil, err
	}
	return decodeStored(r.kind, item)
}

// An author is who makes a change.
type author struct {
	sts.Caller

	principal string
}

// A transaction gathers changes, and their audit records, that are committed together.
type transaction struct {
	ctx     context.Context
	store   store.Store
	now     time.Time
	ops     []store.Op
	records []*sts.Record
}

// commitTimeout bounds the part of a change that goes on although its caller has left.
const commitTimeout = 30 * time.Second

// transact runs build, and commits what it gathered if no object has changed
// meanwhile. So each rule that build checks holds at the commit, whatever it read.
func (r *Registry) transact(ctx context.Context, build func(*transaction) error) (revision int64, err error) {
	r.writing.Lock() // spares this process's writers the retries
	defer r.writing.Unlock()
	for {
		head, err := r.store.Get(ctx, headKey)
		if err != nil {
			return 0, err
		}
		t := &transaction{ctx: ctx, store: r.store, now: r.now().UTC()}
		if err := build(t); err != nil || len(t.ops) == 0 {
			return 0, err
		}
		if revision, err = r.commit(ctx, t, head.Revision); !errors.Is(err, store.ErrConflict) {
			return revision, err
		}
	}
}

// commit writes the records first: a crash may leave one for a change that was
// not made, but never a change without one.
func (r *Registry) commit(ctx context.Context, t *transaction, head int64) (int64, error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), commitTimeout)
	defer cancel()
	if err := r.auditor.Write(t.records...); err != nil {
		return 0, fmt.Errorf("the audit log cannot be written: %w", err)
	}
	revision, err := r.store.Commit(ctx, store.Txn{If: map[string]int64{headKey: head}, Then: append(t.ops, store.Op{Key: headKey})})
	if err != nil {
		for i, intended := range t.records {
			t.records[i] = sts.NewRecord("change", sts.Caller{RequestID: intended.RequestID}, r.now())
			t.records[i].Code, t.records[i].Reason = api.Unavailable, "the store did not confirm the change in record "+intended.ID
		}
		return 0, errors.Join(err, r.auditor.Write(t.records...))
	}
	return revision, r.directory.await(ctx, revision)
}

func (t *transaction) load(k *Kind, id string) (*stored, error) {
	return load(t.ctx, t.store, reference{k, id})
}

// put stamps and stores o, which replaces old unless that is nil.
func (t *transaction) put(by author, k *Kind, o object, old *stored, uses []reference) error {
	m, s := o.meta(), stored{Incarnation: rand.Text()[:16]}
	self, verb := reference{k, m.ID}, "Create"
	m.CreatedAt, m.CreatedBy, m.UpdatedAt, m.Warnings = t.now, by.principal, t.now, nil
	for _, used := range uses {
		if key := used.users() + self.String(); !slices.Contains(s.Uses, key) {
			s.Uses, t.ops = append(s.Uses, key), append(t.ops, store.Op{Key: key})
		}
	}
	if old != nil {
		s.Incarnation, m.CreatedAt, m.CreatedBy, verb = old.Incarnation, old.object.meta().CreatedAt, old.object.meta().CreatedBy, "Update"
		t.dropUses(old, s.Uses)
	}
	var err error
	if s.JSON, err = strictjson.Marshal(o); err != nil {
		return err
	}
	value, err := strictjson.Marshal(s)
	t.ops = append(t.ops, store.Op{Key: self.key(), Value: value})
	if record := t.record(by, k, verb, o, old); k != apiKeys {
		record.After = s.JSON
	}
	return err
}

// delete removes an object that nothing uses.
func (t *transaction) delete(by author, k *Kind, old *stored) error {
	self := reference{k, old.object.meta().ID}
	users, err := t.store.Scan(t.ctx, self.users(), "", 1)
	if err != nil {
		return err
	}
	if len(users) > 0 {
		kind, id, _ := strings.Cut(strings.TrimPrefix(users[0].Key, self.users()), "/")
		return api.Errorf(api.InUse, "%s %q is used by %s %q; delete or change that first", k.Name, self.id, kind, id)
	}
	t.dropUses(old, nil)
	t.ops = append(t.ops, store.Op{Key: self.key(), Delete: true})
	t.record(by, k, "Delete", old.object, old)
	return nil
}

func (t *transaction) dropUses(old *stored, except []string) {
	for _, key := range old.Uses {
		if !slices.Contains(except, key) {
			t.ops = append(t.ops, store.Op{Key: key, Delete: true})
		}
	}
}

func (t *transaction) record(by author, k *Kind, verb string, o object, old *stored) *sts.Record {
	r := sts.NewRecord("change", by.Caller, t.now)
	r.Caller, r.Account, r.Action, r.Resource, r.Allowed = by.principal, *o.owner(), k.action(verb), objectARN(k, o).String(), true
	if old != nil {
		r.Before = old.JSON
	}
	t.records = append(t.records, r)
	return r
}
