package iam

import (
	"context"
	"encoding/json"
	"strconv"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/rules"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/txn"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file creates, reads, updates and deletes single objects.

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

// A Target names an object to change.
type Target struct {
	Kind *object.Kind
	ID   string
	// IfMatch, if set, lists the ETags that the object may have.
	IfMatch string
}

// Create adds the object in body. If inAccount is set, the object is in that account.
func (r *Registry) Create(
	ctx context.Context, caller sts.Caller, k *object.Kind, body []byte, inAccount string,
) (*Entry, error) {
	o, by, err := r.decodeNew(ctx, caller, k, body, inAccount)
	if err != nil {
		return nil, err
	}
	return r.add(ctx, by, k, "Create", o)
}

// decodeNew reads an object, and requires that the caller may create it.
func (r *Registry) decodeNew(
	ctx context.Context, caller sts.Caller, k *object.Kind, body []byte, inAccount string,
) (object.Object, txn.Author, error) {
	by, err := r.authenticate(caller)
	if err != nil {
		return nil, txn.Author{}, err
	}
	o, err := object.Decode(k, body, "", inAccount)
	if err != nil {
		return nil, txn.Author{}, err
	}
	if key, isKey := o.(*object.APIKey); isKey {
		if err := r.resolveNewKeyHolder(ctx, by, key); err != nil {
			return nil, txn.Author{}, err
		}
	}
	o.Metadata().CreatedBy = by.PrincipalID // a policy may test it, so the body must not choose it
	by, err = r.authorize(ctx, caller, k, "Create", o)
	return o, by, err
}

// add stores a new object, for which its author has been allowed the verb.
func (r *Registry) add(
	ctx context.Context, by txn.Author, k *object.Kind, verb string, o object.Object,
) (*Entry, error) {
	return r.save(ctx, func(t *rules.Transaction) (*rules.Saved, error) {
		by, err := r.reauthorize(t, by, k, verb, o)
		if err != nil {
			return nil, err
		}
		if err := t.AssignNewID(by, k, o); err != nil {
			return nil, err
		}
		existing, err := t.Load(k, o.Metadata().ID)
		switch {
		case err != nil:
			return nil, err
		case k == object.Accounts && o.Metadata().ID == sts.SystemAccount:
			return nil, object.ErrSystemAccount
		case existing != nil:
			return nil, object.AlreadyExists(k, o.Metadata().ID)
		}
		return t.Save(by, k, o, nil)
	})
}

// save commits a transaction whose last change saves an object, and returns that object.
func (r *Registry) save(ctx context.Context, build func(*rules.Transaction) (*rules.Saved, error)) (*Entry, error) {
	var committed *rules.Transaction
	var saved *rules.Saved
	err := r.engine.Transact(ctx, func(t *rules.Transaction) (err error) {
		committed = t
		saved, err = build(t)
		return err
	})
	if err != nil {
		return nil, err
	}
	// The sequence, which a revocation's JSON also shows, is final only after the commit.
	return &Entry{
		ID:       saved.ID,
		JSON:     committed.LastSaved(),
		ETag:     etag(committed.Sequence()),
		Warnings: saved.Warnings,
		Secret:   saved.Secret,
	}, nil
}

// Get returns one object.
func (r *Registry) Get(ctx context.Context, caller sts.Caller, k *object.Kind, id string) (*Entry, error) {
	builtIn := object.BuiltInRole(strings.TrimPrefix(id, sts.SystemAccount+"/"))
	if k == object.Roles && builtIn != nil {
		_, err := r.service.Authority(caller)
		return &Entry{ID: builtIn.ID, JSON: builtIn.JSON(), ETag: etag(0)}, err
	}
	s, _, err := r.find(r.engine.Read(ctx), caller, k, k.Action("Get"), id)
	if err != nil {
		return nil, err
	}
	shown, err := r.present(ctx, s)
	return &Entry{ID: s.ID(), JSON: shown, ETag: etag(s.Sequence)}, err
}

// Replace puts the object in body in place of the target.
func (r *Registry) Replace(ctx context.Context, caller sts.Caller, target Target, body []byte) (*Entry, error) {
	return r.update(ctx, caller, target, func(*object.Stored) ([]byte, error) { return body, nil })
}

// Patch applies a JSON merge patch to the target.
func (r *Registry) Patch(ctx context.Context, caller sts.Caller, target Target, patch []byte) (*Entry, error) {
	return r.update(ctx, caller, target, func(old *object.Stored) ([]byte, error) {
		return object.ApplyPatch(old, patch)
	})
}

// update replaces the target with what edit makes of it.
func (r *Registry) update(
	ctx context.Context, caller sts.Caller, target Target, edit func(old *object.Stored) ([]byte, error),
) (*Entry, error) {
	k := target.Kind
	return r.save(ctx, func(t *rules.Transaction) (*rules.Saved, error) {
		old, by, err := r.findTarget(t, caller, k.Action("Update"), target)
		if err != nil {
			return nil, err
		}
		body, err := edit(old)
		if err != nil {
			return nil, err
		}
		o, err := decodeReplacement(t, by, old, body)
		if err != nil {
			return nil, err
		}
		// The author must be allowed the object as it will be, too: in its new project, or with its new attributes.
		o.Metadata().CreatedBy = old.Object.Metadata().CreatedBy
		if err := t.Require(by, k, "Update", o); err != nil {
			return nil, err
		}
		return t.Save(by, k, o, old)
	})
}

// decodeReplacement reads an object that must have the id and the account of old.
func decodeReplacement(t *rules.Transaction, by txn.Author, old *object.Stored, body []byte) (object.Object, error) {
	o, err := object.Decode(old.Kind, body, old.ID(), object.OwnerOf(old.Object))
	if err != nil {
		return nil, err
	}
	qualifiedID := o.Metadata().QualifiedID()
	if qualifiedID == "" {
		return o, nil
	}
	id, err := t.Resolve(by, old.Kind, qualifiedID)
	if err != nil {
		return nil, err
	}
	if id != o.Metadata().ID {
		return nil, object.ErrIDChanges
	}
	return o, nil
}

// Delete removes the target, unless another object uses it.
func (r *Registry) Delete(ctx context.Context, caller sts.Caller, target Target) error {
	return r.engine.Transact(ctx, func(t *rules.Transaction) error {
		old, by, err := r.findTarget(t, caller, target.Kind.Action("Delete"), target)
		if err != nil {
			return err
		}
		return t.Delete(by, old)
	})
}

// Register is what a key broker does on an ARN's first use. It can set nothing
// but tags, and leaves a resource that exists as it is.
func (r *Registry) Register(
	ctx context.Context, caller sts.Caller, given api.Registration,
) (registered bool, err error) {
	if _, err := r.service.Authority(caller); err != nil {
		return false, err
	}
	o := &object.Resource{ARN: given.ARN, Tags: given.Tags}
	if err := o.Identify(object.Resources); err != nil {
		return false, err
	}
	by, err := r.authorize(ctx, caller, object.Resources, "Register", o)
	if err != nil {
		return false, err
	}
	return r.addIfAbsent(ctx, by, object.Resources, "Register", o)
}

// RevokeToken serves as [sts.Config.RevokeToken]. The service has authorized it.
func (r *Registry) RevokeToken(
	ctx context.Context, caller sts.Caller, principal, tokenID string,
) (first bool, err error) {
	o := &object.Revocation{
		Meta:   object.Meta{ID: object.TokenRevocationPrefix + tokenID},
		Claim:  sts.ClaimTokenID,
		Value:  tokenID,
		Reason: "ended through the token's own API",
	}
	return r.addIfAbsent(ctx, txn.Author{Caller: caller, PrincipalID: principal}, object.Revocations, "Create", o)
}

// addIfAbsent is [Registry.add], except that an object which exists is no error.
func (r *Registry) addIfAbsent(
	ctx context.Context, by txn.Author, k *object.Kind, verb string, o object.Object,
) (added bool, err error) {
	_, err = r.add(ctx, by, k, verb, o)
	if api.CodeOf(err) == api.AlreadyExists {
		return false, nil
	}
	return err == nil, err
}
