package iam

import (
	"cmp"
	"context"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// ActionResetPassword sets another principal's password, or removes its second factor.
const ActionResetPassword = "iam:ResetPassword"

// Credentials are what a person signs in with. Package signin gives them their meaning.
type Credentials struct {
	// Password is a hash.
	Password string `json:"password,omitzero"`
	// TOTP is a sealed secret, and NextTOTP one that is not yet confirmed.
	TOTP     []byte `json:"totp,omitzero"`
	NextTOTP []byte `json:"next_totp,omitzero"`
}

// Credentials returns those of a person who is enabled. For any other id they are empty.
func (r *Registry) Credentials(ctx context.Context, id string) (Credentials, error) {
	if checkID("", id) != nil {
		return Credentials{}, nil //nolint:nilerr // it names nobody
	}
	s, err := r.begin(ctx).load(Principals, id)
	if p, exists := s.get().(*principal); exists && p.Type == "human" && *p.Enabled {
		return s.Hidden.Credentials, nil
	}
	return Credentials{}, err
}

// A CredentialChange is one that the principal itself, an administrator or the operator makes.
type CredentialChange struct {
	// Action is for the audit log.
	Action string
	Edit   func(*Credentials) error
	// EndsTokens ends all the principal's tokens, but for the one with the id in Spares.
	EndsTokens bool
	Spares     string
}

// ChangeOwnCredentials is for a principal whom the caller has seen prove itself.
func (r *Registry) ChangeOwnCredentials(ctx context.Context, caller sts.Caller, id string, change CredentialChange) error {
	return r.changeCredentials(ctx, change, func(t *transaction) (*stored, author, error) {
		s, err := t.load(Principals, id)
		if s == nil {
			err = cmp.Or(err, notFound(Principals, id))
		}
		return s, author{Caller: caller, principal: id}, err
	})
}

// ResetCredentials is for an administrator who holds all that the principal does.
func (r *Registry) ResetCredentials(ctx context.Context, caller sts.Caller, id string, change CredentialChange) error {
	return r.changeCredentials(ctx, change, func(t *transaction) (*stored, author, error) {
		s, by, err := r.find(t, caller, Principals, ActionResetPassword, id)
		if err == nil {
			err = t.newChecker(by, "", s).mustOutrank(s.object.meta().ID, nil, time.Time{}, false)
		}
		return s, by, err
	})
}

func (r *Registry) changeCredentials(ctx context.Context, change CredentialChange, find func(*transaction) (*stored, author, error)) error {
	err := r.transact(ctx, func(t *transaction) error {
		old, by, err := find(t)
		if err != nil {
			return err
		}
		if old.object.(*principal).Type != "human" {
			return invalid("only a principal of the type human has a password")
		}
		if _, err = t.amend(by, Principals, old, change.Action, func(c *checker) error { return change.Edit(&c.hidden.Credentials) }); err != nil || !change.EndsTokens {
			return err
		}
		return t.endTokens(by, old.object.meta().ID, change.Spares, "its credentials were changed")
	})
	return err
}
