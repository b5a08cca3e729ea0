package iam

import (
	"context"
	"encoding/json"
	"fmt"
	"iter"
	"net/url"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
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
//	upgraded/<step>               a step that the first start after an upgrade has finished
//	journal/<number>              what the change with that number touched, for some minutes
//	claim/…                       a writer's request that other nodes let it finish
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
	// Registered has, by alias, the sequence of the change that gave a principal each of its identities.
	Registered map[string]int64 `json:"registered,omitzero"`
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
	rules     IdentityRules
	quotas    *quotas
	sequence  int64
	pending   map[string]store.Op
	// usesOf has, by [reference.users], the pending keys under use/.
	usesOf map[string][]string
	// by is the author of the changes. Each has the record at the same place.
	by      author
	changes []objectChange
	records []*sts.Record
	// hasDisabled caches, by account, whether the store has any key under disabled/.
	hasDisabled map[string]bool
	// weakens is set if an administrator may have lost something.
	weakens bool
	// named indexes the objects that it has written. It is nil until there is one.
	named map[*Kind]*nameIndex
	// namesCurrent is set once the directory's names are known to be as new as the store's.
	namesCurrent bool
	// declared is how many objects its manifest has.
	declared int

	// base is the last change against which it has been checked.
	base position
	// read, if not nil, keeps what it has read from the store.
	read map[string]store.Item
	// relies has the topics that it relies on, and accounts those that it relies on whole.
	// Both are nil in a transaction that is not to be committed.
	relies   topics
	accounts map[string]bool
	// These are set once it is built.
	touches     topics
	ahead, ops  []store.Op
	precompiled map[string]precompiledEdit
	offered     *precompiled
}

func (r *Registry) begin(ctx context.Context) *transaction {
	return &transaction{
		ctx:         ctx,
		store:       r.store,
		directory:   r.directory,
		now:         r.now().UTC(),
		rules:       r.identityRules(),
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
	op, written := t.pending[key]
	if written && op.Delete {
		return store.Item{Key: key}, nil
	}
	if written {
		return store.Item{Key: key, Value: op.Value, Revision: -1}, nil
	}
	if item, known := t.read[key]; known {
		return item, nil
	}
	item, err := t.store.Get(t.ctx, key)
	if err == nil && t.read != nil {
		t.read[key] = item
		t.relyOn(key)
	}
	return item, err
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
		t.relyOn(prefixTopic(prefix))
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
