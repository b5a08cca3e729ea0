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

// This file keeps anyone from giving what they do not hold.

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

// isAnotherTenant reports whether the account of a scope is neither the system nor own.
func isAnotherTenant(account, own string) bool {
	return account != "" && account != sts.SystemAccount && account != own
}

// bindingsOf returns a principal with its bindings that have not expired, whether or not they are switched on.
func (c *checker) bindingsOf(id string) (m *member, bindings []sts.Binding) {
	c.t.directory.read(func(v *view) {
		m = v.principals[id]
		if m != nil {
			bindings = v.everBound(m)
		}
	})
	return m, slices.DeleteFunc(bindings, func(b sts.Binding) bool {
		return !b.ExpiresAt.IsZero() && !b.ExpiresAt.After(c.t.now)
	})
}

// mustOutrank requires that the author holds all that a principal or group does: or, given scopes, all that
// a token with them could use. onlyTakes is set for a change that gives nothing, such as disabling.
//
// What other tenants have given the principal does not count. They have chosen to trust its account's
// administrators, and must not be able to keep those from managing it.
func (c *checker) mustOutrank(id string, scopes []string, until time.Time, onlyTakes bool) error {
	m, bindings := c.bindingsOf(id)
	if m == nil {
		return nil
	}
	mayAssume := scopes == nil || slices.Contains(scopes, api.IAM) || slices.Contains(scopes, policyengine.AssumeRole)
	if onlyTakes {
		until = c.t.now
	} else if m.Type != "group" && mayAssume {
		if err := c.mustHoldAssumable(&m.Principal, until); err != nil {
			return err
		}
	}
	for _, b := range bindings {
		if isAnotherTenant(b.Scope.Account, m.Account) {
			continue
		}
		reach := narrow(b.Role.Access.Reach(scopes == nil), scopes)
		needed := until
		if !onlyTakes && slices.ContainsFunc(reach, coversGiving) {
			// A minute as the principal is enough to give rights that last as long as its own.
			needed = later(until, b.ExpiresAt)
		}
		// Which role it is, and where, may be the operator's business.
		if c.mustHold("", reach, b.Scope, needed) != nil {
			return api.Errorf(api.Forbidden,
				"nobody can give or take what they do not hold, and principal %q holds more than you, by binding %q", id, b.ID)
		}
	}
	return nil
}

// givingActions returns the changes that need their author to hold what they give.
func givingActions() []string {
	actions := []string{ActionResetPassword, APIKeys.Action("Rotate"), Bindings.Action("Delete")}
	for _, k := range []*Kind{Principals, Roles, Resources, Bindings, APIKeys} {
		actions = append(actions, k.Action("Create"), k.Action("Update"))
	}
	return actions
}

func coversGiving(r policyengine.Reach) bool {
	return r.Own() && slices.ContainsFunc(givingActions(), func(action string) bool {
		return r.Action.MayOverlap(arn.Wildcard(action))
	})
}

// later returns the later of two ends, of which zero is never.
func later(a, b time.Time) time.Time {
	if a.IsZero() || b.IsZero() {
		return time.Time{}
	}
	if a.After(b) {
		return a
	}
	return b
}

// everyAction is all that a role can allow.
var everyAction = []policyengine.Reach{
	{Action: arn.Wildcard("iam:*"), Resource: arn.Wildcard("*")},
	{Action: arn.Wildcard("sts:*"), Resource: arn.Wildcard("*")},
	{Action: arn.Wildcard("*"), Resource: arn.Wildcard("*")},
}

// mustHoldAssumable requires that the author holds each role, of a principal's account and of the
// system, that the principal could perhaps assume when neither the author nor one of the peers could.
func (c *checker) mustHoldAssumable(p *sts.Principal, until time.Time, peers ...*sts.Principal) error {
	if c.by.MayAssume() {
		c.t.directory.read(func(v *view) {
			if self := v.principals[c.by.principal]; self != nil {
				peers = append(peers, &self.Principal)
			}
		})
	}
	for _, account := range []string{p.Account, ""} {
		scope := sts.Scope{Account: account}
		if c.mustHold("", everyAction, scope, until) == nil {
			continue
		}
		var roles []*dormant
		c.t.directory.read(func(v *view) { roles = slices.Collect(maps.Values(v.assumable[account])) })
		for _, kept := range roles {
			role := kept.wake()
			if role.MayAdmitBeyond(p, peers...) && c.mustHold("", role.Access.Reach(false), scope, until) != nil {
				return api.Errorf(api.Forbidden,
					"nobody can give or take what they do not hold, and principal %q could assume a role that holds more than you", p.ID)
			}
		}
	}
	return nil
}

// mustOutrankDenied requires that the author holds all that a binding's Deny could take from its
// principal, and from the members if that is a group.
func (c *checker) mustOutrankDenied(b *binding) error {
	c.t.weakens = true
	check := func(id string) error {
		m, bindings := c.bindingsOf(id)
		for _, held := range bindings {
			// A tenant's Deny takes nothing in other tenants, so the answer must not depend on what is held there.
			if isAnotherTenant(held.Scope.Account, cmp.Or(b.AccountID, m.Account)) {
				continue
			}
			if c.mustHold("", held.Role.Access.Reach(true), held.Scope, c.t.now) != nil {
				return api.Errorf(api.Forbidden,
					"nobody can give or take what they do not hold, and principal %q, or a member of it, holds more than you", b.PrincipalID)
			}
		}
		return nil
	}
	if err := check(b.PrincipalID); err != nil {
		return err
	}
	return c.t.eachUser(reference{Principals, b.PrincipalID}, Principals, func(member *stored) (bool, error) {
		return true, check(member.object.meta().ID)
	})
}

// mustHoldLiftedDenies requires that the author holds what a principal gets back by leaving groups
// that have a Deny, for as long as that would have lasted.
func (c *checker) mustHoldLiftedDenies(before, after *principal) error {
	for _, group := range before.Groups {
		if slices.Contains(after.Groups, group) || c.old.Links[group] == "" {
			continue
		}
		_, bindings := c.bindingsOf(group)
		for _, b := range bindings {
			if isAnotherTenant(b.Scope.Account, before.AccountID) || !b.Role.Access.HasDeny() {
				continue
			}
			if c.mustHold("", b.Role.Access.Reach(true), b.Scope, b.ExpiresAt) != nil {
				return api.Errorf(api.Forbidden,
					"nobody can give what they do not hold, and leaving group %q lifts a Deny for longer than your rights last", group)
			}
		}
	}
	return nil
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
