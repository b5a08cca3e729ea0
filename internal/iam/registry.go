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
	"strconv"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/seal"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A Registry is safe for concurrent use.
type Registry struct {
	store     store.Store
	directory *Directory
	service   *sts.Service
	auditor   sts.Auditor
	rules     func() IdentityRules
	sealer    seal.Sealer
	now       func() time.Time

	writers  *writers
	quotas   *quotas
	lastUses *lru.Cache[string, time.Time]
}

// Config holds the parts of a [Registry].
type Config struct {
	// Directory must follow Store.
	Store     store.Store
	Directory *Directory
	// Service is nil for a registry that only breaks the glass.
	Service *sts.Service
	Audit   sts.Auditor
	// IdentityRules returns those that are in force. It may be nil.
	IdentityRules func() IdentityRules
	// DataKey has 32 bytes, and seals resources' secrets.
	DataKey []byte
	Now     func() time.Time
}

// NewRegistry returns a registry of the objects in a store.
func NewRegistry(c Config) *Registry {
	r := &Registry{
		store:     c.Store,
		directory: c.Directory,
		service:   c.Service,
		auditor:   c.Audit,
		rules:     c.IdentityRules,
		sealer:    seal.New(c.DataKey),
		now:       c.Now,
		writers:   newWriters(),
	}
	r.quotas = newQuotas()
	r.lastUses, _ = lru.New[string, time.Time](16 << 10) // fails only on a size below 1
	return r
}

// An Entry is an object at one revision.
type Entry struct {
	ID   string
	JSON json.RawMessage
	ETag string
	// Warnings are about an object that was just saved.
	Warnings []string
	// Secret is that of an API key, the one time that it is shown.
	Secret string
}

// etag takes the sequence of an object's last change. The store's revisions come again after a restore.
func etag(sequence int64) string { return `"` + strconv.FormatInt(sequence, 10) + `"` }

func (r *Registry) authorize(ctx context.Context, caller sts.Caller, k *Kind, verb string, o object) (author, error) {
	return r.authorizeAction(ctx, caller, k.Action(verb), r.directory.target(k, o))
}

func (r *Registry) authorizeAction(ctx context.Context, caller sts.Caller, action string, target sts.Target) (author, error) {
	authority, err := r.service.Authorize(ctx, caller, action, target)
	if err != nil {
		return author{}, err
	}
	return author{caller, authority, authority.Principal()}, nil
}

// Create adds the object in body. If inAccount is set, the object is in that account.
func (r *Registry) Create(ctx context.Context, caller sts.Caller, k *Kind, body []byte, inAccount string) (*Entry, error) {
	o, by, err := r.admit(ctx, caller, k, body, inAccount)
	if err != nil {
		return nil, err
	}
	return r.add(ctx, by, k, "Create", o)
}

// add stores a new object, for which its author has been allowed the verb.
func (r *Registry) add(ctx context.Context, by author, k *Kind, verb string, o object) (*Entry, error) {
	return r.save(ctx, func(t *transaction) (*Entry, error) {
		by, err := r.reauthorize(t, by, k, verb, o)
		if err != nil {
			return nil, err
		}
		if err := r.settleNewID(t, by, k, o); err != nil {
			return nil, err
		}
		existing, err := t.load(k, o.meta().ID)
		switch {
		case err != nil:
			return nil, err
		case k == Accounts && o.meta().ID == sts.SystemAccount:
			return nil, errSystemAccount
		case existing != nil:
			return nil, alreadyExists(k, o.meta().ID)
		}
		return t.save(by, k, o, nil, nil)
	})
}

// reauthorize returns an author with the rights that it has now, as it may have lost some while it waited.
func (r *Registry) reauthorize(t *transaction, by author, k *Kind, verb string, o object) (author, error) {
	if by.Authority == nil {
		return by, nil
	}
	authority, err := r.service.Authority(by.Caller)
	if err != nil {
		return author{}, err
	}
	by.Authority = authority
	return by, r.require(t, by, k, verb, o)
}

// admit reads an object that the caller may create.
func (r *Registry) admit(ctx context.Context, caller sts.Caller, k *Kind, body []byte, inAccount string) (object, author, error) {
	authority, err := r.service.Authority(caller)
	if err != nil {
		return nil, author{}, err
	}
	o, err := decode(k, body, "", inAccount)
	if err != nil {
		return nil, author{}, err
	}
	if key, isKey := o.(*apiKey); isKey {
		if err := r.resolveNewKeyHolder(ctx, author{caller, authority, authority.Principal()}, key); err != nil {
			return nil, author{}, err
		}
	}
	o.meta().CreatedBy = authority.Principal()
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
	if set, isSet := o.(*referenceSet); isSet {
		if err := set.noteReinstated(body); err != nil {
			return nil, err
		}
	}
	if k == Bindings && isNullMember(body, "when") {
		return nil, invalid("when is null; give it a value, or leave it out")
	}
	if k == Accounts && isNullMember(body, "strict_pins") {
		return nil, invalid("strict_pins has no value; write true or false, or leave it out")
	}
	if err := takeQualifiedID(k, o); err != nil {
		return nil, err
	}
	m := o.meta()
	if id != "" && (m.ID == "" || m.qualifiedID != "") {
		m.ID = id // the caller checks that a qualified id means this one
	}
	*o.owner() = cmp.Or(*o.owner(), account)
	if id != "" && m.ID != id {
		return nil, errIDChanges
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

var errIDChanges = invalid("the id in the body is not the one in the path; an id never changes")

func errMoves(account string) error {
	return invalid("the object belongs to %q, and never moves to another account", cmp.Or(account, sts.SystemAccount))
}

func (r *Registry) save(ctx context.Context, build func(*transaction) (*Entry, error)) (entry *Entry, err error) {
	var last *transaction
	err = r.transact(ctx, func(t *transaction) error {
		last = t
		entry, err = build(t)
		return err
	})
	if err != nil {
		return nil, err
	}
	// The sequence, which a revocation also shows, is settled only at the commit.
	entry.ETag = etag(last.sequence)
	entry.JSON = last.records[len(last.records)-1].After
	return entry, nil
}

func isNullMember(body []byte, name string) bool {
	var members map[string]json.RawMessage
	return strictjson.UnmarshalOwn(body, &members) == nil && string(members[name]) == "null"
}

// find returns an object on which the caller may do an action. What the caller may not see is as if it were not there.
func (r *Registry) find(t *transaction, caller sts.Caller, k *Kind, action, id string) (*stored, author, error) {
	authority, err := r.service.Authority(caller)
	if err != nil {
		return nil, author{}, err
	}
	blank := k.new()
	blank.meta().ID = id
	if err := blank.identify(k); err != nil && k == Resources && id != "" {
		return nil, author{}, err
	}
	resolved, err := t.resolve(author{Authority: authority}, k, id)
	if err != nil {
		return nil, author{}, err
	}
	s, err := t.load(k, resolved)
	if err != nil {
		return nil, author{}, err
	}
	if s != nil {
		target := r.directory.target(k, s.object)
		if authority.Can(action, target) || authority.Can(k.Action("Get"), target) {
			by, err := r.authorizeAction(t.ctx, caller, action, target)
			return s, by, err
		}
	}
	if _, err := r.service.AuthorizeAnywhere(t.ctx, caller, action); err != nil {
		return nil, author{}, err
	} else if k == Roles && builtIn[resolved] != nil {
		return nil, author{}, api.Errorf(api.Forbidden, "%s is a built-in role, which cannot be changed", resolved)
	}
	return nil, author{}, notFound(k, id)
}

// Get returns one object.
func (r *Registry) Get(ctx context.Context, caller sts.Caller, k *Kind, id string) (*Entry, error) {
	if b := builtIn[strings.TrimPrefix(id, sts.SystemAccount+"/")]; k == Roles && b != nil {
		_, err := r.service.Authority(caller)
		return &Entry{ID: b.ID, JSON: b.json(), ETag: etag(0)}, err
	}
	s, _, err := r.find(r.begin(ctx), caller, k, k.Action("Get"), id)
	if err != nil {
		return nil, err
	}
	shown, err := r.present(ctx, s)
	return &Entry{ID: s.object.meta().ID, JSON: shown, ETag: etag(s.Sequence)}, err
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
		old, by, err := r.findTarget(t, caller, target.Kind.Action("Update"), target)
		if err != nil {
			return nil, err
		}
		body, err := edit(old)
		if err != nil {
			return nil, err
		}
		o, err := decode(target.Kind, body, old.object.meta().ID, *old.object.owner())
		if err != nil {
			return nil, err
		}
		if given := o.meta().qualifiedID; given != "" {
			id, err := t.resolve(by, target.Kind, given)
			if err != nil {
				return nil, err
			}
			if id != o.meta().ID {
				return nil, errIDChanges
			}
		}
		return r.replace(t, by, target.Kind, o, old)
	})
}

// replace requires that the author may have the object as it will be, too: in its new project, or with its new attributes.
func (r *Registry) replace(t *transaction, by author, k *Kind, o object, old *stored) (*Entry, error) {
	o.meta().CreatedBy = old.object.meta().CreatedBy
	if err := r.require(t, by, k, "Update", o); err != nil {
		return nil, err
	}
	return t.save(by, k, o, old, nil)
}

// require is authorize where only a refusal needs a record of its own.
func (r *Registry) require(t *transaction, by author, k *Kind, verb string, o object) error {
	if by.Authority == nil || by.Can(k.Action(verb), r.directory.target(k, o)) {
		return nil
	}
	_, err := r.authorize(t.ctx, by.Caller, k, verb, o)
	return err
}

// amend changes what an object keeps hidden.
func (r *Registry) amend(ctx context.Context, caller sts.Caller, target Target, action string, change func(*checker) error) (*Entry, error) {
	return r.save(ctx, func(t *transaction) (*Entry, error) {
		old, by, err := r.findTarget(t, caller, action, target)
		if err != nil {
			return nil, err
		}
		return t.amend(by, target.Kind, old, action, change)
	})
}

func (t *transaction) amend(by author, k *Kind, old *stored, action string, change func(*checker) error) (*Entry, error) {
	o := k.new()
	if err := strictjson.UnmarshalOwn(old.JSON, o); err != nil {
		return nil, err
	}
	return t.save(by, k, o, old, func(c *checker) error {
		c.action = action
		return change(c)
	})
}

// Delete removes the target, unless another object uses it.
func (r *Registry) Delete(ctx context.Context, caller sts.Caller, target Target) error {
	err := r.transact(ctx, func(t *transaction) error {
		old, by, err := r.findTarget(t, caller, target.Kind.Action("Delete"), target)
		if err != nil {
			return err
		}
		return t.delete(by, target.Kind, old)
	})
	return err
}

func (r *Registry) findTarget(t *transaction, caller sts.Caller, action string, target Target) (*stored, author, error) {
	s, by, err := r.find(t, caller, target.Kind, action, target.ID)
	if err != nil || target.IfMatch == "" {
		return s, by, err
	}
	for tag := range strings.SplitSeq(target.IfMatch, ",") {
		if tag = strings.TrimSpace(tag); tag == "*" || tag == etag(s.Sequence) {
			return s, by, nil
		}
	}
	return nil, by, api.Errorf(api.PreconditionFailed, "%s %q has changed since it was read; get it again, and redo the edit", target.Kind.Name, target.ID)
}
