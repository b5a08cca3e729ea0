// Package iam holds the objects that administrators manage, and their rules.
//
// The [Registry] guarantees that a change is authorized by the same engine as
// any decision, checked whole, audited, and durable and visible to decisions
// before it is acknowledged. The [Directory] serves those decisions from memory.
// A refusal is an [*api.Error].
package iam

import (
	"cmp"
	"context"
	"encoding/json"
	"iter"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// An AuditLog can also be read.
type AuditLog interface {
	sts.Auditor
	// Backward yields the records, the newest first.
	Backward(context.Context) iter.Seq2[*sts.Record, error]
}

// A Registry is safe for concurrent use.
type Registry struct {
	store     store.Store
	directory *Directory
	service   *sts.Service
	auditor   AuditLog
	now       func() time.Time

	writing sync.Mutex
}

// NewRegistry returns a registry of the objects in s, which directory must follow.
func NewRegistry(s store.Store, directory *Directory, service *sts.Service, auditor AuditLog, now func() time.Time) *Registry {
	return &Registry{store: s, directory: directory, service: service, auditor: auditor, now: now}
}

// An Entry is an object at one revision.
type Entry struct {
	ID   string
	JSON json.RawMessage
	ETag string
	// Warnings are about an object that was just saved.
	Warnings []string
}

func etag(revision int64) string { return `"` + strconv.FormatInt(revision, 10) + `"` }

// objectARN is the resource of an action on o. For a registered ARN it is
// arn:trustee::<account>:iam/resource/<type>/<name>.
func objectARN(k *Kind, o object) arn.ARN {
	if r, ok := o.(*resource); ok {
		name, _ := arn.Parse(r.ARN) // identify has checked it
		return sts.ObjectARN(name.Account, k.Name+"/"+name.Type, name.Name)
	}
	return sts.ObjectARN(*o.owner(), k.Name, o.meta().ID)
}

func (r *Registry) authorize(ctx context.Context, caller sts.Caller, k *Kind, verb string, o object) (author, error) {
	principal, err := r.service.Authorize(ctx, caller, k.action(verb), objectARN(k, o))
	return author{caller, principal}, err
}

// Create adds the object in body. If inAccount is set, the object is in that account.
func (r *Registry) Create(ctx context.Context, caller sts.Caller, k *Kind, body []byte, inAccount string) (*Entry, error) {
	o, by, err := r.admit(ctx, caller, k, body, inAccount)
	if err != nil {
		return nil, err
	}
	return r.add(ctx, by, k, o)
}

func (r *Registry) add(ctx context.Context, by author, k *Kind, o object) (*Entry, error) {
	return r.save(ctx, func(t *transaction) (*Entry, error) {
		if existing, err := t.load(k, o.meta().ID); err != nil {
			return nil, err
		} else if existing != nil {
			return nil, api.Errorf(api.AlreadyExists, "%s %q already exists", k.Name, o.meta().ID)
		}
		return t.checkAndPut(by, k, o, nil)
	})
}

// admit reads an object that the caller may create.
func (r *Registry) admit(ctx context.Context, caller sts.Caller, k *Kind, body []byte, inAccount string) (object, author, error) {
	if _, err := r.service.Authenticate(caller); err != nil {
		return nil, author{}, err
	}
	o, err := decode(k, body, "", inAccount)
	if err != nil {
		return nil, author{}, err
	}
	by, err := r.authorize(ctx, caller, k, "Create", o)
	return o, by, err
}

// decode reads an object. It must have the id and account that are given, or none.
func decode(k *Kind, body []byte, id, account string) (object, error) {
	o := k.new()
	if string(body) == "null" {
		return nil, invalid("the JSON must be an object")
	}
	if err := strictjson.UnmarshalKnown(body, o); err != nil {
		return nil, invalid("%v", err)
	}
	m := o.meta()
	m.ID = cmp.Or(m.ID, id)
	*o.owner() = cmp.Or(*o.owner(), account)
	if id != "" && m.ID != id {
		return nil, invalid("the id in the body is not the one in the path; an id never changes")
	}
	if err := o.identify(k); err != nil {
		return nil, err
	}
	if (id != "" || account != "") && *o.owner() != account {
		return nil, errMoves(account)
	}
	if *o.owner() != "" {
		return o, checkID("the account's id", *o.owner())
	}
	return o, nil
}

func errMoves(account string) error {
	return invalid("the object belongs to %q, and never moves to another account", cmp.Or(account, sts.SystemAccount))
}

func (r *Registry) save(ctx context.Context, build func(*transaction) (*Entry, error)) (entry *Entry, err error) {
	revision, err := r.transact(ctx, func(t *transaction) error {
		entry, err = build(t)
		return err
	})
	if err != nil {
		return nil, err
	}
	entry.ETag = etag(revision)
	return entry, nil
}

func (t *transaction) checkAndPut(by author, k *Kind, o object, old *stored) (*Entry, error) {
	var before object
	if old != nil {
		before = old.object
	}
	c := &checker{t: t, account: *o.owner(), sets: map[string]string{}, warnings: []string{}}
	if err := cmp.Or(o.meta().checkText(), o.check(c, before)); err != nil {
		return nil, err
	}
	if account := *o.owner(); k != Accounts && account != "" && account != sts.SystemAccount {
		c.use(Accounts, account)
	}
	if _, err := o.enter("", c); err != nil {
		return nil, err
	}
	for _, used := range c.uses {
		if found, err := t.load(used.kind, used.id); err != nil || found == nil {
			return nil, cmp.Or(err, notFound(used.kind, used.id))
		}
	}
	for _, a := range c.aliases {
		if item, err := t.store.Get(t.ctx, a.key); err != nil {
			return nil, err
		} else if item.Revision != 0 && string(item.Value) != o.meta().ID {
			return nil, api.Errorf(api.AlreadyExists, "%s %q already has %s", k.Name, item.Value, a.describe)
		}
	}
	if err := t.put(by, k, o, old, c); err != nil {
		return nil, err
	}
	return &Entry{ID: o.meta().ID, JSON: t.records[len(t.records)-1].After, Warnings: c.warnings}, nil
}

// find returns an object on which the caller may do a verb.
func (r *Registry) find(ctx context.Context, caller sts.Caller, k *Kind, verb, id string) (*stored, author, error) {
	if _, err := r.service.Authenticate(caller); err != nil {
		return nil, author{}, err
	}
	blank := k.new()
	blank.meta().ID = id
	if err := blank.identify(k); id == "" || (err != nil && k != Resources && !strings.HasPrefix(id, tokenRevocationPrefix)) {
		return nil, author{}, notFound(k, id)
	} else if err != nil && k == Resources {
		return nil, author{}, err
	}
	s, err := load(ctx, r.store, reference{k, id}, r.now())
	if err != nil {
		return nil, author{}, err
	}
	if s == nil {
		// Only who could have had the object learns that there is none.
		_, err := r.authorize(ctx, caller, k, verb, blank)
		return nil, author{}, cmp.Or(err, notFound(k, id))
	}
	by, err := r.authorize(ctx, caller, k, verb, s.object)
	return s, by, err
}

// Get returns one object.
func (r *Registry) Get(ctx context.Context, caller sts.Caller, k *Kind, id string) (*Entry, error) {
	s, _, err := r.find(ctx, caller, k, "Get", id)
	if err != nil {
		return nil, err
	}
	return &Entry{ID: id, JSON: s.JSON, ETag: etag(s.revision)}, nil
}

// A Target names an object to change. IfMatch, if set, lists the ETags that it may have.
type Target struct {
	Kind        *Kind
	ID, IfMatch string
}

// Replace puts the object in body in place of the target.
func (r *Registry) Replace(ctx context.Context, caller sts.Caller, target Target, body []byte) (*Entry, error) {
	return r.update(ctx, caller, target, func(*stored) ([]byte, error) { return body, nil })
}

// Patch applies a JSON merge patch to the target.
func (r *Registry) Patch(ctx context.Context, caller sts.Caller, target Target, patch []byte) (*Entry, error) {
	return r.update(ctx, caller, target, func(old *stored) ([]byte, error) { return applyPatch(target.Kind, old, patch) })
}

func (r *Registry) update(ctx context.Context, caller sts.Caller, target Target, edit func(old *stored) ([]byte, error)) (*Entry, error) {
	return r.save(ctx, func(t *transaction) (*Entry, error) {
		old, by, err := r.findTarget(ctx, caller, "Update", target)
		if err != nil {
			return nil, err
		}
		body, err := edit(old)
		if err != nil {
			return nil, err
		}
		o, err := decode(target.Kind, body, target.ID, *old.object.owner())
		if err != nil {
			return nil, err
		}
		return t.checkAndPut(by, target.Kind, o, old)
	})
}

// Delete removes the target, unless another object uses it.
func (r *Registry) Delete(ctx context.Context, caller sts.Caller, target Target) error {
	_, err := r.transact(ctx, func(t *transaction) error {
		old, by, err := r.findTarget(ctx, caller, "Delete", target)
		if err != nil {
			return err
		}
		return t.delete(by, target.Kind, old)
	})
	return err
}

func (r *Registry) findTarget(ctx context.Context, caller sts.Caller, verb string, target Target) (*stored, author, error) {
	s, by, err := r.find(ctx, caller, target.Kind, verb, target.ID)
	if err != nil || target.IfMatch == "" {
		return s, by, err
	}
	for tag := range strings.SplitSeq(target.IfMatch, ",") {
		if tag = strings.TrimSpace(tag); tag == "*" || tag == etag(s.revision) {
			return s, by, nil
		}
	}
	return nil, by, api.Errorf(api.PreconditionFailed, "%s %q has changed since it was read; get it again, and redo the edit", target.Kind.Name, target.ID)
}
