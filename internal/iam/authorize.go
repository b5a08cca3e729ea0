package iam

import (
	"context"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/rules"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/txn"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// authenticate returns a caller as an author, with the rights that it has now. It authorizes nothing.
func (r *Registry) authenticate(caller sts.Caller) (txn.Author, error) {
	authority, err := r.service.Authority(caller)
	if err != nil {
		return txn.Author{}, err
	}
	return txn.NewAuthor(caller, authority), nil
}

// authorize requires that the caller may do a verb, such as "Create", to an object.
func (r *Registry) authorize(
	ctx context.Context, caller sts.Caller, k *object.Kind, verb string, o object.Object,
) (txn.Author, error) {
	return r.authorizeAction(ctx, caller, k.Action(verb), r.directory.Target(k, o))
}

func (r *Registry) authorizeAction(
	ctx context.Context, caller sts.Caller, action string, target sts.Target,
) (txn.Author, error) {
	authority, err := r.service.Authorize(ctx, caller, action, target)
	if err != nil {
		return txn.Author{}, err
	}
	return txn.NewAuthor(caller, authority), nil
}

// reauthorize returns an author with the rights that it has now, as it may have lost some while it waited.
func (r *Registry) reauthorize(
	t *rules.Transaction, by txn.Author, k *object.Kind, verb string, o object.Object,
) (txn.Author, error) {
	if by.IsServer() {
		return by, nil
	}
	authority, err := r.service.Authority(by.Caller)
	if err != nil {
		return txn.Author{}, err
	}
	by.Authority = authority
	return by, t.Require(by, k, verb, o)
}

// find returns an object on which the caller may do an action. id may be a qualified name.
// What the caller may not see is as if it were not there.
func (r *Registry) find(
	t *rules.Transaction, caller sts.Caller, k *object.Kind, action, id string,
) (*object.Stored, txn.Author, error) {
	by, err := r.authenticate(caller)
	if err != nil {
		return nil, txn.Author{}, err
	}
	if k == object.Resources && id != "" {
		// A malformed ARN gets its own error, which helps more than "not found".
		blank := &object.Resource{Meta: object.Meta{ID: id}}
		if err := blank.Identify(k); err != nil {
			return nil, txn.Author{}, err
		}
	}
	resolved, err := t.Resolve(by, k, id)
	if err != nil {
		return nil, txn.Author{}, err
	}
	s, err := t.Load(k, resolved)
	if err != nil {
		return nil, txn.Author{}, err
	}
	if s != nil {
		target := r.directory.Target(k, s.Object)
		if by.Can(action, target) || by.Can(k.Action("Get"), target) {
			by, err := r.authorizeAction(t.Ctx, caller, action, target)
			return s, by, err
		}
	}
	if _, err := r.service.AuthorizeAnywhere(t.Ctx, caller, action); err != nil {
		return nil, txn.Author{}, err
	}
	if k == object.Roles && object.IsBuiltInRole(resolved) {
		return nil, txn.Author{}, api.Errorf(api.Forbidden, "%s is a built-in role, which cannot be changed", resolved)
	}
	return nil, txn.Author{}, object.NotFound(k, id)
}

// findTarget is [Registry.find] that also checks the target's IfMatch.
func (r *Registry) findTarget(
	t *rules.Transaction, caller sts.Caller, action string, target Target,
) (*object.Stored, txn.Author, error) {
	s, by, err := r.find(t, caller, target.Kind, action, target.ID)
	if err != nil || target.IfMatch == "" {
		return s, by, err
	}
	for tag := range strings.SplitSeq(target.IfMatch, ",") {
		tag = strings.TrimSpace(tag)
		if tag == "*" || tag == etag(s.Sequence) {
			return s, by, nil
		}
	}
	return nil, by, api.Errorf(api.PreconditionFailed,
		"%s %q has changed since it was read; get it again, and redo the edit", target.Kind.Name, target.ID)
}
