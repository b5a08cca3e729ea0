package iam

import (
	"context"
	"encoding/json"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/apply"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/rules"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Recovery is the registry for its operator, who has stopped the server and has the master key.
// It authorizes nothing, and audits everything.
type Recovery struct{ *Registry }

// Note records something that the operator did, and that is no change to an object.
func (r Recovery) Note(action, resource string) error {
	record := sts.NewRecord("change", sts.Caller{}, r.now())
	record.Caller = rules.Operator.PrincipalID
	record.Action = action
	record.Resource = resource
	record.Allowed = true
	return r.auditor.Write(record)
}

// Read returns one object, or with no id all of a kind.
func (r Recovery) Read(ctx context.Context, k *object.Kind, id string) ([]json.RawMessage, error) {
	if id == "" {
		return r.readAll(ctx, k)
	}
	if err := r.Note(k.Action("Get"), id); err != nil {
		return nil, err
	}
	s, err := findAsOperator(r.engine.Read(ctx), k, id)
	if err != nil {
		return nil, err
	}
	return []json.RawMessage{s.JSON}, nil
}

func (r Recovery) readAll(ctx context.Context, k *object.Kind) (objects []json.RawMessage, err error) {
	if err := r.Note(k.Action("List"), ""); err != nil {
		return nil, err
	}
	for s, err := range r.engine.Read(ctx).ListUntracked(k, "", "") {
		if err != nil {
			return nil, err
		}
		objects = append(objects, s.JSON)
	}
	return objects, nil
}

// findAsOperator returns the object with an id or a qualified name.
func findAsOperator(t *rules.Transaction, k *object.Kind, id string) (*object.Stored, error) {
	s, err := t.LoadNamed(rules.Operator, k, id)
	if err != nil {
		return nil, err
	}
	if s == nil {
		return nil, object.NotFound(k, id)
	}
	return s, nil
}

// Apply is [Registry.Apply] for the operator.
func (r Recovery) Apply(ctx context.Context, manifest apply.Manifest) (plan *apply.Plan, err error) {
	err = r.engine.Transact(ctx, func(t *rules.Transaction) (err error) {
		plan, err = apply.Run(t, rules.Operator, apply.Request{Manifest: manifest})
		return err
	})
	return plan, err
}

// NewRootKey makes root an administrator again, with a new key in place of its first, and revokes its tokens.
func (r Recovery) NewRootKey(ctx context.Context, keep func(secret string) error) error {
	return r.engine.Transact(ctx, func(t *rules.Transaction) error {
		existing, err := t.Load(object.Principals, object.RootID)
		if err != nil {
			return err
		}
		// Going on would make a tenant's principal an administrator of the system.
		if existing != nil && object.OwnerOf(existing.Object) != sts.SystemAccount {
			return api.Errorf(api.InUse, "root was deleted, and a tenant now has a principal of that id; "+
				"reset another administrator's password")
		}
		if err := t.RevokeAllTokens(rules.Operator, object.RootID, "", "the operator made a new root key"); err != nil {
			return err
		}
		if err := deleteDeniesOfRoot(t); err != nil {
			return err
		}
		return t.MakeRoot(rules.Operator, keep)
	})
}

// deleteDeniesOfRoot deletes the bindings that could deny root anything.
func deleteDeniesOfRoot(t *rules.Transaction) error {
	_, bindings := t.Directory.AllBindings(object.RootID)
	for _, b := range bindings {
		s, err := t.Load(object.Bindings, b.ID)
		if err != nil {
			return err
		}
		if s == nil || !b.Role.Access.HasDeny() {
			continue
		}
		if err := t.Delete(rules.Operator, s); err != nil {
			return err
		}
	}
	return nil
}

// ChangeCredentials changes those of any person.
func (r Recovery) ChangeCredentials(ctx context.Context, id string, change CredentialChange) error {
	return r.engine.Transact(ctx, func(t *rules.Transaction) error {
		s, err := findAsOperator(t, object.Principals, id)
		if err != nil {
			return err
		}
		return changeCredentials(t, rules.Operator, s, change)
	})
}

// RevokeTokens revokes all that a principal has been issued.
func (r Recovery) RevokeTokens(ctx context.Context, id string) error {
	return r.engine.Transact(ctx, func(t *rules.Transaction) error {
		s, err := findAsOperator(t, object.Principals, id)
		if err != nil {
			return err
		}
		return t.RevokeAllTokens(rules.Operator, s.ID(), "", "the operator ended them")
	})
}

// ClearGuardrails removes those of an account, or of the system.
func (r Recovery) ClearGuardrails(ctx context.Context, id string) error {
	return r.engine.Transact(ctx, func(t *rules.Transaction) error {
		old, err := findAsOperator(t, object.Accounts, id)
		if err != nil {
			return err
		}
		cleared := &object.Account{Meta: *old.Object.Metadata()}
		_, err = t.Save(rules.Operator, object.Accounts, cleared, old)
		return err
	})
}
