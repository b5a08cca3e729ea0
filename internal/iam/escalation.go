package iam

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file keeps anyone from giving what they do not hold, and the system from losing its last administrator.

// mustHold requires that the author holds all of reach in a scope, until a time or with zero for good.
func (c *checker) mustHold(what string, reach []policyengine.Reach, scope sts.Scope, until time.Time) error {
	for _, r := range reach {
		if !c.by.Holds(r, scope, until) {
			return api.Errorf(api.Forbidden, "nobody can give or take what they do not hold: %s covers %.100q in the scope %s, and you do not hold that there without a condition, for as long",
				what, r.Action.String(), scope)
		}
	}
	return nil
}

// mustOutrank requires that the author holds all that a principal or group does: or, given
// scopes, all that a token with them could use. ownOnly leaves out what other tenants have given it.
func (c *checker) mustOutrank(id string, scopes []string, until time.Time, ownOnly bool) error {
	var bindings []sts.Binding
	var m *member
	c.t.directory.read(func(v *view) {
		if m = v.principals[id]; m != nil {
			bindings = v.everBound(m)
		}
	})
	if m != nil && !ownOnly && m.Type != "group" && (scopes == nil || slices.Contains(scopes, api.IAM) || slices.Contains(scopes, policyengine.AssumeRole)) {
		if err := c.mustHoldAssumable(&m.Principal, until); err != nil {
			return err
		}
	}
	for _, b := range bindings {
		if !b.ExpiresAt.IsZero() && !b.ExpiresAt.After(c.t.now) || ownOnly && b.Scope.Account != "" && b.Scope.Account != m.Account {
			continue
		}
		lasts := until
		if ownOnly {
			lasts = c.t.now
		}
		// Which role it is, and where, may be another tenant's business.
		if c.mustHold("", narrow(b.Role.Access.Reach(scopes == nil), scopes), b.Scope, lasts) != nil {
			return api.Errorf(api.Forbidden, "nobody can give or take what they do not hold, and principal %q holds more than you, by binding %q", id, b.ID)
		}
	}
	return nil
}

// mustHoldAssumable requires that the author holds those roles, of a principal's account and of the
// system, that the principal could assume for who it is and the author could not.
func (c *checker) mustHoldAssumable(p *sts.Principal, until time.Time) error {
	var roles []*dormant
	var self *member
	c.t.directory.read(func(v *view) {
		roles, self = slices.AppendSeq(slices.Collect(maps.Values(v.unpinned[p.Account])), maps.Values(v.unpinned[""])), v.principals[c.by.principal]
	})
	// A policy that errs for want of attestation may yet admit.
	chance := func(r policyengine.Result) int {
		return map[bool]int{true: 2}[r.Allowed] + map[bool]int{true: 1}[r.Err != nil]
	}
	for _, kept := range roles {
		if role := kept.wake(); self != nil && chance(role.Admits(p, c.t.now)) > chance(role.Admits(&self.Principal, c.t.now)) &&
			c.mustHold("", role.Access.Reach(false), sts.Scope{Account: role.Account}, until) != nil {
			return api.Errorf(api.Forbidden, "nobody can give or take what they do not hold, and principal %q could assume a role that holds more than you", p.ID)
		}
	}
	return nil
}

// hasDenials reports whether holding a role could take anything away.
func hasDenials(role *sts.Role) bool {
	return len(role.Access.Reach(true)) > len(role.Access.Reach(false))
}

// mustOutrankAll is mustOutrank for one who is to get a Deny, and for the members if it is a group.
func (c *checker) mustOutrankAll(id string) error {
	c.t.weakens = true
	if err := c.mustOutrank(id, nil, time.Time{}, true); err != nil {
		return err
	}
	return c.t.eachUser(reference{Principals, id}, Principals, func(member *stored) (bool, error) {
		return true, c.mustOutrank(member.object.meta().ID, nil, time.Time{}, true)
	})
}

// narrow returns the part of reach that a token with these scopes can use. Nil scopes are any.
func narrow(reach []policyengine.Reach, scopes []string) (usable []policyengine.Reach) {
	for _, r := range reach {
		if scopes == nil || r.Own() && slices.Contains(scopes, api.IAM) {
			usable = append(usable, r)
			continue
		}
		for _, scope := range scopes {
			if action := arn.Wildcard(scope); scope != api.IAM && policyengine.OwnAction(scope) == r.Own() && r.Action.MayOverlap(action) {
				usable = append(usable, policyengine.Reach{Action: action, Resource: r.Resource})
			}
		}
	}
	return usable
}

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
			role, _, err := t.loadRole(s.object.(*binding).RoleID)
			denied = denied || err == nil && *s.object.(*binding).Enabled && role.Access.MayDeny(administering)
			return !denied, err
		}))
	}
	return denied, err
}
