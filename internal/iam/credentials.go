package iam

import (
	"cmp"
	"context"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/rules"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/txn"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// Credentials returns those of a person who is enabled. For any other id they are empty.
func (r *Registry) Credentials(ctx context.Context, id string) (object.Credentials, error) {
	if !object.IsID(id) {
		return object.Credentials{}, nil
	}
	s, err := r.engine.Read(ctx).Load(object.Principals, id)
	if err != nil {
		return object.Credentials{}, err
	}
	p, exists := s.ObjectOrNil().(*object.Principal)
	if !exists || p.Type != object.TypeHuman || !*p.Enabled {
		return object.Credentials{}, nil
	}
	return s.Hidden.Credentials, nil
}

// Identify returns the principal that a credential with these subjects signs in as, or "".
// Of several, that is the one that registered its identity first.
func (r *Registry) Identify(ctx context.Context, issuer string, subjects ...string) (string, error) {
	return r.engine.Read(ctx).Identify(issuer, subjects)
}

// PrincipalID returns the id that an id or a qualified name stands for, or else text as it is.
// It is for a caller who has not signed in: it reads only memory, and takes an ambiguous name for an unknown one.
func (r *Registry) PrincipalID(text string) string {
	return cmp.Or(r.directory.ResolveName(object.Principals, text), text)
}

// A CredentialChange is one that the principal itself, an administrator or the operator makes.
type CredentialChange struct {
	// Action is for the audit log.
	Action string
	Edit   func(*object.Credentials) error
	// RevokesTokens revokes all the principal's tokens, except the one with the id in SparedTokenID.
	RevokesTokens bool
	SparedTokenID string
}

// ChangeOwnCredentials is for a principal whom the caller has authenticated.
func (r *Registry) ChangeOwnCredentials(
	ctx context.Context, caller sts.Caller, id string, change CredentialChange,
) error {
	return r.engine.Transact(ctx, func(t *rules.Transaction) error {
		s, err := t.Load(object.Principals, id)
		if err != nil {
			return err
		}
		if s == nil {
			return object.NotFound(object.Principals, id)
		}
		return changeCredentials(t, txn.Author{Caller: caller, PrincipalID: id}, s, change)
	})
}

// ResetCredentials is for an administrator who has all the principal's rights.
func (r *Registry) ResetCredentials(ctx context.Context, caller sts.Caller, id string, change CredentialChange) error {
	return r.engine.Transact(ctx, func(t *rules.Transaction) error {
		s, by, err := r.find(t, caller, object.Principals, object.ActionResetPassword, id)
		if err != nil {
			return err
		}
		if err := t.RequireRightsToActAs(by, s.ID()); err != nil {
			return err
		}
		return changeCredentials(t, by, s, change)
	})
}

func changeCredentials(t *rules.Transaction, by txn.Author, person *object.Stored, change CredentialChange) error {
	if person.Object.(*object.Principal).Type != object.TypeHuman {
		return object.Invalid("only a principal of the type human has a password")
	}
	edit := func(hidden *object.Hidden) error { return change.Edit(&hidden.Credentials) }
	if _, err := t.Amend(by, person, change.Action, edit); err != nil {
		return err
	}
	if !change.RevokesTokens {
		return nil
	}
	return t.RevokeAllTokens(by, person.ID(), change.SparedTokenID, "its credentials were changed")
}
