package rules

import (
	"cmp"
	"crypto/rand"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/txn"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// This file writes objects, their indexes and their history. It checks nothing.

const (
	// randomIDLength is that of an incarnation, and of the id of an API key's version.
	randomIDLength = 16
	// expiryGrace keeps an expired object in the store a little longer, for servers whose clocks are behind.
	expiryGrace = time.Minute
)

// put stamps the checker's object, and stores it as it is.
func (t *Transaction) put(c *Checker) error {
	s, err := t.stamp(c)
	if err != nil {
		return err
	}
	verb := "Create"
	if c.old != nil {
		verb = "Update"
		t.supersede(c.by, c.old)
	}
	var indexTTL, objectTTL time.Duration
	if !s.ExpiresAt.IsZero() {
		indexTTL = s.ExpiresAt.Sub(t.Now)
		objectTTL = indexTTL + expiryGrace
	}
	for _, op := range c.indexOps(s.Ref()) {
		op.TTL = indexTTL
		t.Write(op)
		if !slices.Contains(s.Indexes, op.Key) {
			s.Indexes = append(s.Indexes, op.Key)
		}
	}
	value, err := strictjson.Marshal(s)
	if err != nil {
		return err
	}
	t.Write(store.Op{Key: s.Ref().Key(), Value: value, TTL: objectTTL})
	t.indexName(c.kind, c.subject)
	action := cmp.Or(c.action, c.kind.Action(verb))
	return t.addChange(c.by, action, object.Change{Kind: c.kind, Before: c.old, After: s})
}

// stamp sets the fields that only the server may set, and returns the object as it is to be stored.
func (t *Transaction) stamp(c *Checker) (*object.Stored, error) {
	s := &object.Stored{
		Kind:      c.kind,
		Object:    c.subject,
		Sequence:  t.Sequence(),
		ExpiresAt: c.expiresAt,
		Hidden:    c.hidden,
	}
	m := c.subject.Metadata()
	m.UpdatedAt = t.Now
	m.Warnings = nil
	if c.old == nil {
		s.Incarnation = rand.Text()[:randomIDLength]
		m.CreatedAt = t.Now
		m.CreatedBy = c.by.PrincipalID
	} else {
		s.Incarnation = c.old.Incarnation
		m.CreatedAt = c.old.Object.Metadata().CreatedAt
		m.CreatedBy = c.old.Object.Metadata().CreatedBy
	}
	if len(c.sets) > 0 {
		s.Sets = c.sets
	}
	if len(c.links) > 0 {
		s.Links = c.links
	}
	var err error
	s.JSON, err = strictjson.Marshal(c.subject)
	return s, err
}

// indexOps returns the writes of the object's keys under use/ and alias/.
func (c *Checker) indexOps(self object.Ref) (ops []store.Op) {
	for _, used := range c.uses {
		ops = append(ops, store.Op{Key: used.UsersPrefix() + self.String()})
	}
	for _, id := range c.sets {
		ops = append(ops, store.Op{Key: object.ReferenceSets.Ref(id).UsersPrefix() + self.String()})
	}
	for _, a := range c.aliases {
		ops = append(ops, store.Op{Key: a.key, Value: []byte(self.ID)})
	}
	return ops
}

// remove deletes an object.
func (t *Transaction) remove(by txn.Author, old *object.Stored) error {
	t.supersede(by, old)
	t.rememberDeletedID(old)
	t.Write(store.Op{Key: old.Ref().Key(), Delete: true})
	if old.Kind == object.APIKeys {
		t.Write(store.Op{Key: object.LastUsePrefix + old.ID(), Delete: true})
	}
	return t.addChange(by, old.Kind.Action("Delete"), object.Change{Kind: old.Kind, Before: old})
}

// addChange records a change, and what must be remembered of it after the object has changed again.
func (t *Transaction) addChange(by txn.Author, action string, change object.Change) error {
	t.AddChange(by, action, change)
	if change.Kind == object.ReferenceSets {
		return t.rememberRetired(change)
	}
	return t.rememberDisabled(change)
}

// administratorKinds are those of which an update or a deletion can lock an administrator out.
var administratorKinds = []*object.Kind{object.Principals, object.Bindings, object.APIKeys, object.Accounts}

// supersede drops the index keys of an object that is being deleted or replaced, and moves it to the history.
func (t *Transaction) supersede(by txn.Author, old *object.Stored) {
	for _, key := range old.Indexes {
		t.Write(store.Op{Key: key, Delete: true})
	}
	if !by.IsServer() && slices.Contains(administratorKinds, old.Kind) {
		t.mayWeakenAdministrator = true
	}
	t.saveHistory(old)
}

// saveHistory keeps an old version, without its secrets, for explaining the decisions that it took part in.
func (t *Transaction) saveHistory(old *object.Stored) {
	if old.Kind == object.Revocations {
		return // no explanation reads one
	}
	if old.Sequence == t.Sequence() {
		return // this transaction wrote it, so no decision has seen it
	}
	version := object.Stored{
		Incarnation: old.Incarnation,
		Sequence:    old.Sequence,
		Sets:        old.Sets,
		Links:       old.Links,
		JSON:        old.JSON,
	}
	value, _ := strictjson.Marshal(version) // it was decoded from JSON
	t.Write(store.Op{Key: old.Ref().HistoryKey(t.Sequence()), Value: value})
}
