package rules

import (
	"maps"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file keeps the system from losing its last administrator.

// CheckAdministratorRemains requires a principal that can sign in, and is SystemAdmin of the system
// with no condition and no expiry. Its refusal has the code [api.InUse].
func (t *Transaction) CheckAdministratorRemains() error {
	systemAdmin := object.Roles.Ref(object.SystemAdmin)
	found, err := t.anyUser(systemAdmin, object.Bindings, func(s *object.Stored) (bool, error) {
		b := s.Object.(*object.Binding)
		isPermanent := *b.Enabled && b.When == nil && b.ExpiresAt.IsZero()
		if b.Scope != sts.SystemAccount || !isPermanent {
			return false, nil
		}
		return t.canSignIn(b.PrincipalID)
	})
	if err != nil || found {
		return err
	}
	return api.Errorf(api.InUse, "that would remove the only administrator of the system "+
		"who can sign in and whom nothing denies; make another first")
}

// anyUser reports whether any object of a kind that uses another matches.
func (t *Transaction) anyUser(
	used object.Ref, k *object.Kind, matches func(*object.Stored) (bool, error),
) (found bool, err error) {
	err = t.EachUser(used, k, func(user *object.Stored) (more bool, err error) {
		found, err = matches(user)
		return !found, err
	})
	return found, err
}

// canSignIn reports whether a principal, or a member of a group, is enabled, is not denied,
// and has a credential that does not expire.
func (t *Transaction) canSignIn(id string) (bool, error) {
	s, err := t.Load(object.Principals, id)
	if err != nil || s == nil {
		return false, err
	}
	p := s.Object.(*object.Principal)
	denied, err := t.mayBeDenied(p, slices.Collect(maps.Keys(s.Links)))
	if err != nil {
		return false, err
	}
	if denied || !*p.Enabled {
		return false, nil
	}
	if p.IsGroup() {
		return t.anyUser(s.Ref(), object.Principals, func(member *object.Stored) (bool, error) {
			return t.canSignIn(member.ID())
		})
	}
	hasPassword := p.Type == object.TypeHuman && s.Hidden.Password != ""
	if hasPassword || t.hasUsableIdentity(p) {
		return true, nil
	}
	return t.anyUser(s.Ref(), object.APIKeys, func(s *object.Stored) (bool, error) {
		key := s.Object.(*object.APIKey)
		return *key.Enabled && key.ExpiresAt.IsZero() && slices.Contains(key.Scopes, api.IAM), nil
	})
}

var administering = policyengine.Reach{Action: arn.Wildcard("iam:*"), Resource: arn.Wildcard("*")}

// mayBeDenied reports whether a role of a principal or its groups, or a guardrail
// that a tenant has written, could keep the principal from administering.
func (t *Transaction) mayBeDenied(p *object.Principal, groups []string) (bool, error) {
	denied, err := t.tenantMayDeny(p.AccountID)
	if err != nil || denied {
		return denied, err
	}
	mayDeny := func(s *object.Stored) (bool, error) {
		b := s.Object.(*object.Binding)
		// Another tenant's binding denies only within that tenant, and must not block the operator's changes.
		if !*b.Enabled || object.IsAnotherTenant(b.AccountID, p.AccountID) {
			return false, nil
		}
		role, _, err := t.loadRole(b.RoleID)
		if err != nil {
			return false, err
		}
		return role.Access.MayDeny(administering), nil
	}
	for _, id := range append(groups, p.ID) {
		denied, err := t.anyUser(object.Principals.Ref(id), object.Bindings, mayDeny)
		if err != nil || denied {
			return denied, err
		}
	}
	return false, nil
}

// tenantMayDeny reports whether an account is a tenant whose guardrails could keep its principals from administering.
func (t *Transaction) tenantMayDeny(accountID string) (bool, error) {
	s, err := t.Load(object.Accounts, accountID)
	if err != nil {
		return false, err
	}
	if s == nil || accountID == sts.SystemAccount {
		return false, nil
	}
	compiled, _ := s.Object.(*object.Account).Compile(object.PolicyNames{Sets: s.Sets}) // with an error they deny all
	return compiled.Guardrails.MayDeny(administering), nil
}
