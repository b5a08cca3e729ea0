package iam

import (
	"cmp"
	"crypto/rand"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// save checks o, and puts it in place of old, which may be nil. amend, if not nil, changes what the object keeps hidden.
func (t *transaction) save(by author, k *Kind, o object, old *stored, amend func(*checker) error) (*Entry, error) {
	c, err := t.prepare(by, k, o, old, amend)
	if err != nil {
		return nil, err
	}
	return t.finish(k, o, c)
}

// prepare checks o by itself, and gives it the form in which it would be stored.
func (t *transaction) prepare(by author, k *Kind, o object, old *stored, amend func(*checker) error) (*checker, error) {
	c := t.newChecker(by, *o.owner(), old)
	if amend != nil {
		// The object itself stays as it is, so what it is bound to must too.
		maps.Copy(c.sets, old.Sets)
		if err := amend(c); err != nil {
			return nil, err
		}
	} else if err := c.resolveReferences(o); err != nil {
		return nil, err
	}
	if err := cmp.Or(o.meta().checkText(), o.check(c, old.get())); err != nil {
		return nil, err
	}
	if old == nil {
		if err := t.checkNewID(by, k, o); err != nil {
			return nil, err
		}
	}
	if old == nil && k == Accounts {
		if err := c.warnOfFormerAccount(o.meta().ID); err != nil {
			return nil, err
		}
	}
	c.warnings = append(c.warnings, o.meta().idWarnings(old == nil)...)
	if k != Accounts && c.account != "" {
		c.use(Accounts, c.account)
	}
	_, err := o.enter("", c)
	if amend != nil {
		c.links = old.Links
	}
	return c, err
}

// finish checks a prepared object against the others and against its author, and stores it.
func (t *transaction) finish(k *Kind, o object, c *checker) (*Entry, error) {
	if p, isPrincipal := o.(*principal); isPrincipal {
		if err := t.reclaimIdentities(p); err != nil {
			return nil, err
		}
	}
	if err := t.checkReferences(k, o, c); err != nil {
		return nil, err
	}
	if c.by.Authority != nil {
		if err := o.permit(c, c.old.get()); err != nil {
			return nil, err
		}
	}
	if err := t.put(k, o, c); err != nil {
		return nil, err
	}
	return &Entry{ID: o.meta().ID, JSON: t.records[len(t.records)-1].After, Warnings: c.warnings, Secret: c.secret}, nil
}

func (t *transaction) checkReferences(k *Kind, o object, c *checker) error {
	for _, used := range c.uses {
		if item, err := t.get(used.key()); err != nil || item.Revision == 0 && (used.kind != Roles || builtIn[used.id] == nil) {
			return cmp.Or(err, notFound(used.kind, used.id))
		}
	}
	for _, a := range c.aliases {
		switch item, err := t.get(a.key); {
		case err != nil:
			return err
		case item.Revision == 0 || string(item.Value) == o.meta().ID:
		case k == Principals: // it may be another tenant's
			return api.Errorf(api.AlreadyExists, "another principal already has %s", a.describe)
		default:
			return api.Errorf(api.AlreadyExists, "%s %q already has %s", k.Name, item.Value, a.describe)
		}
	}
	return nil
}

// put stamps and stores o, as it is.
func (t *transaction) put(k *Kind, o object, c *checker) (err error) {
	m, old, s := o.meta(), c.old, stored{Incarnation: rand.Text()[:16], Sequence: t.sequence, ExpiresAt: c.expiresAt, Hidden: c.hidden}
	self, verb := reference{k, m.ID}, "Create"
	if m.UpdatedAt, m.Warnings = t.now, nil; old == nil {
		m.CreatedAt, m.CreatedBy = t.now, c.by.principal
	} else {
		s.Incarnation, m.CreatedAt, m.CreatedBy, verb = old.Incarnation, old.object.meta().CreatedAt, old.object.meta().CreatedBy, "Update"
		t.retire(c.by, k, old)
	}
	if len(c.sets) > 0 {
		s.Sets = c.sets
	}
	if len(c.links) > 0 {
		s.Links = c.links
	}
	var life, grace time.Duration
	if !s.ExpiresAt.IsZero() {
		life, grace = s.ExpiresAt.Sub(t.now), time.Minute // for servers whose clocks are behind
	}
	index := func(key string, value []byte) {
		if t.write(store.Op{Key: key, Value: value, TTL: life}); !slices.Contains(s.Indexes, key) {
			s.Indexes = append(s.Indexes, key)
		}
	}
	for _, used := range c.uses {
		index(used.users()+self.String(), nil)
	}
	for _, id := range c.sets {
		index(reference{ReferenceSets, id}.users()+self.String(), nil)
	}
	for _, a := range c.aliases {
		index(a.key, []byte(m.ID))
	}
	if s.JSON, err = strictjson.Marshal(o); err != nil {
		return err
	}
	s.object = o
	if err := t.noteChange(c.by, objectChange{kind: k, before: old, after: &s}); err != nil {
		return err
	}
	value, err := strictjson.Marshal(s)
	t.write(store.Op{Key: self.key(), Value: value, TTL: life + grace})
	t.noteName(k, o)
	t.record(c.by, k, cmp.Or(c.action, k.Action(verb)), o, old).After = s.JSON
	return err
}

// delete removes an object that nothing uses.
func (t *transaction) delete(by author, k *Kind, old *stored) error {
	self := reference{k, old.object.meta().ID}
	if by.Authority != nil {
		c := t.newChecker(by, *old.object.owner(), old)
		c.deleting, c.sets = true, old.Sets
		if err := old.object.permit(c, old.object); err != nil {
			return err
		}
	}
	if err := t.checkUnused(self); err != nil {
		return err
	}
	t.retire(by, k, old)
	t.retireID(k, old.object)
	t.write(store.Op{Key: self.key(), Delete: true})
	if k == APIKeys {
		t.write(store.Op{Key: lastUsePrefix + self.id, Delete: true})
	}
	t.record(by, k, k.Action("Delete"), old.object, old)
	return t.noteChange(by, objectChange{kind: k, before: old})
}

func (t *transaction) checkUnused(r reference) error {
	for user, err := range t.keys(r.users()) {
		kind, id, _ := strings.Cut(user, "/")
		return cmp.Or(err, error(api.Errorf(api.InUse, "%s %q is used by %s %q; delete or change that first", r.kind.Name, r.id, kind, id)))
	}
	return nil
}

// retire drops what an object that is going, or being replaced, has in the indexes, and keeps it for explanations.
func (t *transaction) retire(by author, k *Kind, old *stored) {
	for _, key := range old.Indexes {
		t.write(store.Op{Key: key, Delete: true})
	}
	t.weakens = t.weakens || by.Authority != nil && (k == Principals || k == Bindings || k == APIKeys || k == Accounts)
	t.remember(k, old)
}

func (t *transaction) record(by author, k *Kind, action string, o object, old *stored) *sts.Record {
	r := sts.NewRecord("change", by.Caller, t.now)
	r.Caller, r.Account, r.Action, r.Resource, r.Allowed = by.principal, *o.owner(), action, t.directory.target(k, o).ARN.String(), true
	if r.Revision = t.sequence; by.Authority != nil {
		by.Sign(r)
	}
	if k == Resources {
		r.About = o.meta().ID
	}
	if old != nil {
		r.Before = old.JSON
	}
	t.records = append(t.records, r)
	return r
}
