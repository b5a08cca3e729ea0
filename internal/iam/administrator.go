package iam

import (
	"cmp"
	"maps"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file keeps the system from losing its last administrator.

// checkAnAdministratorRemains requires a principal that can sign in, and is SystemAdmin of the system with no condition or end.
func (t *transaction) checkAnAdministratorRemains() error {
	found := false
	err := t.eachUser(reference{Roles, SystemAdmin}, Bindings, func(s *stored) (bool, error) {
		b := s.object.(*binding)
		if b.Scope != sts.SystemAccount || !*b.Enabled || b.When != nil || !b.ExpiresAt.IsZero() {
			return true, nil
		}
		var err error
		found, err = t.canSignIn(b.PrincipalID)
		return !found, err
	})
	if err == nil && !found {
		return api.Errorf(api.InUse, "that would remove the only administrator of the system who can sign in and whom nothing denies; make another first")
	}
	return err
}

// canSignIn reports whether a principal, or a member of a group, is enabled and has a credential that lasts.
func (t *transaction) canSignIn(id string) (can bool, err error) {
	s, err := t.load(Principals, id)
	if err != nil || s == nil {
		return false, err
	}
	p := s.object.(*principal)
	if hampered, err := t.mayBeDenied(p, slices.Collect(maps.Keys(s.Links))); hampered || err != nil {
		return false, err
	}
	switch {
	case !*p.Enabled:
		return false, nil
	case p.Type == "group":
		err = t.eachUser(reference{Principals, id}, Principals, func(member *stored) (_ bool, err error) {
			can, err = t.canSignIn(member.object.meta().ID)
			return !can, err
		})
	case s.Hidden.Password != "" && p.Type == "human", t.hasUsableIdentity(p):
		return true, nil
	default:
		err = t.eachUser(reference{Principals, id}, APIKeys, func(s *stored) (bool, error) {
			key := s.object.(*apiKey)
			can = *key.Enabled && key.ExpiresAt.IsZero() && slices.Contains(key.Scopes, api.IAM)
			return !can, nil
		})
	}
	return can, err
}

// mayBeDenied reports whether a role of a principal or its groups, or a guardrail that a tenant has written, could keep it from administering.
func (t *transaction) mayBeDenied(p *principal, groups []string) (denied bool, err error) {
	administering := policyengine.Reach{Action: arn.Wildcard("iam:*"), Resource: arn.Wildcard("*")}
	if s, err := t.load(Accounts, p.AccountID); err != nil {
		return false, err
	} else if s != nil && p.AccountID != sts.SystemAccount {
		compiled, _ := s.object.(*account).compile(&checker{sets: s.Sets}) // with an error they deny all
		denied = compiled.Guardrails.MayDeny(administering)
	}
	for _, id := range append(groups, p.ID) {
		err = cmp.Or(err, t.eachUser(reference{Principals, id}, Bindings, func(s *stored) (bool, error) {
			b := s.object.(*binding)
			// Another tenant's binding denies only within that tenant, and must not block the operator's changes.
			if !*b.Enabled || isAnotherTenant(b.AccountID, p.AccountID) {
				return true, nil
			}
			role, _, err := t.loadRole(b.RoleID)
			denied = denied || err == nil && role.Access.MayDeny(administering)
			return !denied, err
		}))
	}
	return denied, err
}
