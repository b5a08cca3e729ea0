package iam

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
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
//	alias/…                       the id of the one object that has some name
//	head                          the sequence number of the last change
const (
	objectPrefix = "object/"
	aliasPrefix  = "alias/"
	headKey      = "head"
)

func (r reference) String() string { return r.kind.Name + "/" + r.id }
func (r reference) key() string    { return objectPrefix + r.String() }
func (r reference) users() string  { return "use/" + r.String() + "/" }

// A stored is an object as the store has it.
type stored struct {
	// Incarnation is new each time that the id is created.
	Incarnation string            `json:"incarnation"`
	Indexes     []string          `json:"indexes,omitzero"` // its keys under use/ and alias/
	Sets        map[string]string `json:"sets,omitzero"`    // see checker
	ExpiresAt   time.Time         `json:"expires_at,omitzero"`
	JSON        json.RawMessage   `json:"object"`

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

func (s *stored) expired(now time.Time) bool {
	return !s.ExpiresAt.IsZero() && !now.Before(s.ExpiresAt)
}

// load returns nil if there is no such object.
func load(ctx context.Context, s store.Store, r reference, now time.Time) (*stored, error) {
	item, err := s.Get(ctx, r.key())
	if err != nil || item.Revision == 0 {
		return nil, err
	}
	found, err := decodeStored(r.kind, item)
	if err != nil || found.expired(now) {
		return nil, err
	}
	return found, nil
}

// An author is who makes a change.
type author struct {
	sts.Caller

	principal string
}

// A transaction gathers changes, and their audit records, that are committed together.
type transaction struct {
	ctx      context.Context
	store    store.Store
	now      time.Time
	sequence int64
	ops      []store.Op
	records  []*sts.Record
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
		// Going by the clock too keeps the sequence rising after an older backup is restored.
		last, _ := strconv.ParseInt(string(head.Value), 10, 64) // zero in an empty store
		t.sequence = max(last+1, t.now.UnixMilli())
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
	revision, err := r.store.Commit(ctx, store.Txn{If: map[string]int64{headKey: head}, Then: append(t.ops, store.Op{Key: headKey, Value: strconv.AppendInt(nil, t.sequence, 10)})})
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
	return load(t.ctx, t.store, reference{k, id}, t.now)
}

// put stamps and stores o, which replaces old unless that is nil.
func (t *transaction) put(by author, k *Kind, o object, old *stored, c *checker) error {
	m, s := o.meta(), stored{Incarnation: rand.Text()[:16], ExpiresAt: c.expiresAt}
	self, verb := reference{k, m.ID}, "Create"
	m.CreatedAt, m.CreatedBy, m.UpdatedAt, m.Warnings = t.now, by.principal, t.now, nil
	if len(c.sets) > 0 {
		s.Sets = c.sets
	}
	var life, grace time.Duration
	if !s.ExpiresAt.IsZero() {
		life, grace = s.ExpiresAt.Sub(t.now), time.Minute // for servers whose clocks are behind
	}
	index := func(key string, value []byte) {
		if !slices.Contains(s.Indexes, key) {
			s.Indexes, t.ops = append(s.Indexes, key), append(t.ops, store.Op{Key: key, Value: value, TTL: life})
		}
	}
	for _, used := range c.uses {
		index(used.users()+self.String(), nil)
	}
	for _, a := range c.aliases {
		index(a.key, []byte(m.ID))
	}
	if old != nil {
		s.Incarnation, m.CreatedAt, m.CreatedBy, verb = old.Incarnation, old.object.meta().CreatedAt, old.object.meta().CreatedBy, "Update"
		t.dropIndexes(old, s.Indexes)
	}
	var err error
	if s.JSON, err = strictjson.Marshal(o); err != nil {
		return err
	}
	value, err := strictjson.Marshal(s)
	t.ops = append(t.ops, store.Op{Key: self.key(), Value: value, TTL: life + grace})
	if record := t.record(by, k, verb, o, old); k != apiKeys {
		record.After = s.JSON
	}
	return err
}

// delete removes an object that nothing uses.
func (t *transaction) delete(by author, k *Kind, old *stored) error {
	self := reference{k, old.object.meta().ID}
	if err := t.checkUnused(self); err != nil {
		return err
	}
	t.dropIndexes(old, nil)
	t.ops = append(t.ops, store.Op{Key: self.key(), Delete: true})
	t.record(by, k, "Delete", old.object, old)
	return nil
}

func (t *transaction) checkUnused(r reference) error {
	users, err := t.store.Scan(t.ctx, r.users(), "", 1)
	if err != nil || len(users) == 0 {
		return err
	}
	kind, id, _ := strings.Cut(strings.TrimPrefix(users[0].Key, r.users()), "/")
	return api.Errorf(api.InUse, "%s %q is used by %s %q; delete or change that first", r.kind.Name, r.id, kind, id)
}

func (t *transaction) dropIndexes(old *stored, except []string) {
	for _, key := range old.Indexes {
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
