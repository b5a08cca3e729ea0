package iam

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"net/url"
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
//	alias/…                       the id of the one object that has some name
//	retired/<kind>/<id>           the account in which that id was deleted
//	object/head                   the sequence number of the last change
//	history/<kind>/<id>/<number>  the object as it was until the change with that number
//	retirements/<account>/<set>   the retired releases that a reference set no longer shows
//	disabled/<account>/…          a principal or binding that was disabled when it was deleted
const (
	objectPrefix = "object/"
	aliasPrefix  = "alias/"
	headKey      = objectPrefix + "head"
)

func (r reference) String() string { return r.kind.Name + "/" + r.id }
func (r reference) key() string    { return objectPrefix + r.String() }
func (r reference) users() string  { return "use/" + r.kind.Name + "/" + url.PathEscape(r.id) + "/" }

// A stored is an object as the store has it.
type stored struct {
	// Incarnation is new each time that the id is created.
	Incarnation string `json:"incarnation"`
	// Sequence is that of the change that wrote it.
	Sequence  int64             `json:"sequence"`
	Indexes   []string          `json:"indexes,omitzero"` // its keys under use/ and alias/
	Sets      map[string]string `json:"sets,omitzero"`    // see checker
	ExpiresAt time.Time         `json:"expires_at,omitzero"`
	JSON      json.RawMessage   `json:"object"`
	Links     map[string]string `json:"links,omitzero"` // see checker
	Hidden    hidden            `json:"hidden,omitzero"`

	object   object
	revision int64
}

// hidden is what an object keeps that no answer, list or record shows.
type hidden struct {
	Versions []keyVersion `json:"versions,omitzero"` // of an API key
	Secret   []byte       `json:"secret,omitzero"`   // of a resource, sealed
	Credentials
}

// get returns the object, or nil if s is.
func (s *stored) get() object {
	if s == nil {
		return nil
	}
	return s.object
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

func (s *stored) enter() (func(*view), error) {
	edit, err := s.object.enter(s.Incarnation, &checker{sets: s.Sets, links: s.Links, hidden: s.Hidden})
	return withName(s.object, edit), err
}

func (s *stored) expired(now time.Time) bool {
	return !s.ExpiresAt.IsZero() && !now.Before(s.ExpiresAt)
}

// An author is who makes a change. Without an Authority it is the server itself, or its operator.
type author struct {
	sts.Caller
	*sts.Authority
	principal string
}

// A transaction gathers changes, and their audit records, that are committed together. It reads its own writes.
type transaction struct {
	ctx       context.Context
	store     store.Store
	directory *Directory
	now       time.Time
	issuers   func() []string
	quotas    *quotas
	sequence  int64
	pending   map[string]store.Op
	// usesOf has, by [reference.users], the pending keys under use/.
	usesOf  map[string][]string
	records []*sts.Record
	// by is the author of the changes.
	by      author
	changes []objectChange
	// hasDisabled caches, by account, whether the store has any key under disabled/.
	hasDisabled map[string]bool
	// weakens is set if an administrator may have lost something.
	weakens bool
	// named indexes the objects that it has written. It is nil until there is one.
	named map[*Kind]*nameIndex
}

func (r *Registry) begin(ctx context.Context) *transaction {
	return &transaction{
		ctx:         ctx,
		store:       r.store,
		directory:   r.directory,
		now:         r.now().UTC(),
		issuers:     r.issuers,
		quotas:      r.quotas,
		pending:     map[string]store.Op{},
		usesOf:      map[string][]string{},
		hasDisabled: map[string]bool{},
	}
}

func (t *transaction) write(op store.Op) {
	if _, again := t.pending[op.Key]; !again && strings.HasPrefix(op.Key, "use/") {
		t.usesOf[usedIn(op.Key)] = append(t.usesOf[usedIn(op.Key)], op.Key)
	}
	t.pending[op.Key] = op
}

// usedIn returns the [reference.users] that a key begins with.
func usedIn(key string) string { return strings.Join(strings.SplitAfterN(key, "/", 4)[:3], "") }

func (t *transaction) get(key string) (store.Item, error) {
	if op, written := t.pending[key]; written && op.Delete {
		return store.Item{Key: key}, nil
	} else if written {
		return store.Item{Key: key, Value: op.Value, Revision: -1}, nil
	}
	return t.store.Get(t.ctx, key)
}

// load returns nil if there is no such object.
func (t *transaction) load(k *Kind, id string) (*stored, error) {
	item, err := t.get(reference{k, id}.key())
	if err != nil || item.Revision == 0 {
		return nil, err
	}
	found, err := decodeStored(k, item)
	if err != nil || found.expired(t.now) {
		return nil, err
	}
	return found, nil
}

// keys yields what follows prefix in each key under use/ that has it.
func (t *transaction) keys(prefix string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for item, err := range store.All(t.ctx, t.store, prefix) {
			if _, written := t.pending[item.Key]; !written && !yield(strings.TrimPrefix(item.Key, prefix), err) {
				return
			}
		}
		for _, key := range t.usesOf[usedIn(prefix)] {
			if rest, found := strings.CutPrefix(key, prefix); found && !t.pending[key].Delete && !yield(rest, nil) {
				return
			}
		}
	}
}

// eachUser visits the objects of one kind that use r, for as long as visit says to go on.
func (t *transaction) eachUser(r reference, k *Kind, visit func(*stored) (bool, error)) error {
	for id, err := range t.keys(r.users() + reference{k, ""}.String()) {
		var user *stored
		if err == nil {
			user, err = t.load(k, id)
		}
		more := true
		if err == nil && user != nil {
			more, err = visit(user)
		}
		if err != nil || !more {
			return err
		}
	}
	return nil
}

// commitTimeout bounds the part of a change that goes on although its caller has left.
const commitTimeout = 30 * time.Second

// transact runs build, and commits what it gathered if no object has changed
// meanwhile. So each rule that build checks holds at the commit, whatever it read.
func (r *Registry) transact(ctx context.Context, build func(*transaction) error) (revision int64, err error) {
	select {
	case r.writing <- struct{}{}: // spares this process's writers the retries
		defer func() { <-r.writing }()
	case <-ctx.Done():
		return 0, ctx.Err()
	}
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		// What the author holds is read from the directory, so that must be as new as the store.
		head, err := r.directory.current(ctx)
		if err != nil {
			return 0, err
		}
		t := r.begin(ctx)
		// Going by the clock too keeps the sequence rising after an older backup is restored.
		t.sequence = max(head.sequence+1, t.now.UnixMilli())
		if err := build(t); err != nil || len(t.pending) == 0 {
			return 0, err
		} else if err := t.conclude(); err != nil {
			return 0, err
		}
		if revision, err = r.commit(ctx, t, head); !errors.Is(err, store.ErrConflict) {
			return revision, err
		}
		time.Sleep(rand.N(pause)) // another node was first
	}
}

// conclude applies the rules that are about all changes together.
func (t *transaction) conclude() error {
	if err := t.checkQuotas(); err != nil {
		return err
	}
	if err := t.store.Check(store.Txn{Then: t.ops(false)}); err != nil {
		return api.Errorf(api.LimitExceeded, "%v; nothing was changed, so make it in parts", err)
	} else if !t.weakens {
		return nil
	}
	return t.checkAnAdministratorRemains()
}

// ops returns the writes, or only those that go ahead of the rest: large old versions, which
// do no harm if the change then fails, and would halve the largest object that a store takes.
func (t *transaction) ops(ahead bool) (ops []store.Op) {
	const large = 64 << 10
	for _, op := range t.pending {
		if ahead == (len(op.Value) > large && strings.HasPrefix(op.Key, historyPrefix)) {
			ops = append(ops, op)
		}
	}
	// A database takes keys in order much faster.
	slices.SortFunc(ops, func(a, b store.Op) int { return strings.Compare(a.Key, b.Key) })
	return ops
}

// commit writes the records first: a crash may leave one for a change that was
// not made, but never a change without one.
func (r *Registry) commit(ctx context.Context, t *transaction, head position) (int64, error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), commitTimeout)
	defer cancel()
	for _, op := range t.ops(true) {
		if _, err := r.store.Commit(ctx, store.Txn{Then: []store.Op{op}}); err != nil {
			return 0, err
		}
	}
	if err := r.auditor.Write(t.records...); err != nil {
		return 0, fmt.Errorf("the audit log cannot be written: %w", err)
	}
	revision, err := r.store.Commit(ctx, head.next(t.sequence, t.ops(false)))
	if err != nil {
		for i, intended := range t.records {
			t.records[i] = sts.NewRecord("change", sts.Caller{RequestID: intended.RequestID}, r.now())
			t.records[i].Code, t.records[i].Reason = api.Unavailable, "the store did not confirm the change in record "+intended.ID
		}
		return 0, errors.Join(err, r.auditor.Write(t.records...))
	}
	return revision, r.directory.awaitCommit(ctx, head, revision, t.sequence)
}
