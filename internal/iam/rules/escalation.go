package rules

import (
	"cmp"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/directory"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/txn"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file keeps anyone from giving or taking a right that they do not have themselves.

// The arguments of [policyengine.Policy.Reach].
const (
	withDenies    = true
	withoutDenies = false
)

var (
	// forever is the end of what does not expire.
	forever time.Time
	// anyScopes are those of a credential that is not limited to any.
	anyScopes []string
)

// hasRights reports whether the author has all of reach in a scope, without a condition, until a time.
func (c *Checker) hasRights(reach []policyengine.Reach, scope sts.Scope, until time.Time) bool {
	return c.requireRights("", reach, scope, until) == nil
}

// requireRights is [Checker.hasRights] with a refusal that names the missing action. what is where reach comes from.
func (c *Checker) requireRights(what string, reach []policyengine.Reach, scope sts.Scope, until time.Time) error {
	for _, r := range reach {
		if !c.by.Holds(r, scope, until) {
			return api.Errorf(api.Forbidden,
				"nobody can give or take what they do not hold: %s covers %.100q in the scope %s, "+
					"and you do not hold that there without a condition, for as long",
				what, r.Action.String(), scope)
		}
	}
	return nil
}

// bindingsOf returns a principal, or nil, with its bindings that have not expired, whether or not they are enabled.
func (c *Checker) bindingsOf(id string) (*directory.Principal, []sts.Binding) {
	p, bindings := c.t.Directory.AllBindings(id)
	return p, slices.DeleteFunc(bindings, func(b sts.Binding) bool {
		return !b.ExpiresAt.IsZero() && !b.ExpiresAt.After(c.t.Now)
	})
}

// RequireRightsToActAs refuses an author who lacks any right of a principal, and could gain it by signing in as that.
func (t *Transaction) RequireRightsToActAs(by txn.Author, principalID string) error {
	return t.newAccountChecker(by, "").requireRightsToActAs(principalID, anyScopes, forever)
}

// requireRightsToActAs is for a change that gives someone the rights of a principal or group until a time: or,
// given scopes, those that a token with these scopes could use. It requires that the author has them all.
func (c *Checker) requireRightsToActAs(id string, scopes []string, until time.Time) error {
	p, bindings := c.bindingsOf(id)
	if p == nil {
		return nil
	}
	mayAssume := scopes == nil || slices.Contains(scopes, api.IAM) || slices.Contains(scopes, policyengine.AssumeRole)
	if p.Type != object.TypeGroup && mayAssume {
		if err := c.requireAssumableRoles(&p.Principal, until); err != nil {
			return err
		}
	}
	for _, b := range withoutOtherTenants(bindings, p.Account) {
		reach := usableReach(b, scopes)
		needed := until
		if slices.ContainsFunc(reach, coversGiving) {
			// A minute as the principal is enough to give rights that last as long as its own.
			needed = later(until, b.ExpiresAt)
		}
		if !c.hasRights(reach, b.Scope, needed) {
			return errHoldsMore(id, b)
		}
	}
	return nil
}

// requireRightsToRestrict is for a change to a principal, or to its key, that gives nothing, such as disabling.
// The author must have the principal's rights now, so that nobody can shut out a stronger principal.
func (c *Checker) requireRightsToRestrict(id string, scopes []string) error {
	p, bindings := c.bindingsOf(id)
	if p == nil {
		return nil
	}
	for _, b := range withoutOtherTenants(bindings, p.Account) {
		if !c.hasRights(usableReach(b, scopes), b.Scope, c.t.Now) {
			return errHoldsMore(id, b)
		}
	}
	return nil
}

// withoutOtherTenants drops the bindings whose scope is in another tenant. Those tenants have chosen to trust
// the administrators of a principal's account, and must not be able to keep them from managing it.
func withoutOtherTenants(bindings []sts.Binding, account string) []sts.Binding {
	return slices.DeleteFunc(bindings, func(b sts.Binding) bool {
		return object.IsAnotherTenant(b.Scope.Account, account)
	})
}

// errHoldsMore names neither the role nor the scope, which the author may have no right to see.
func errHoldsMore(principalID string, b sts.Binding) error {
	return api.Errorf(api.Forbidden,
		"nobody can give or take what they do not hold, and principal %q holds more than you, by binding %q",
		principalID, b.ID)
}

// usableReach returns the part of a binding's rights that a token with these scopes can use.
func usableReach(b sts.Binding, scopes []string) (usable []policyengine.Reach) {
	if scopes == nil {
		return b.Role.Access.Reach(withDenies)
	}
	for _, r := range b.Role.Access.Reach(withoutDenies) {
		if r.Own() && slices.Contains(scopes, api.IAM) {
			usable = append(usable, r)
			continue
		}
		for _, scope := range scopes {
			// No pattern covers both this service's own actions and those on resources.
			if scope == api.IAM || policyengine.OwnAction(scope) != r.Own() {
				continue
			}
			action := arn.Wildcard(scope)
			if r.Action.MayOverlap(action) {
				usable = append(usable, policyengine.Reach{Action: action, Resource: r.Resource})
			}
		}
	}
	return usable
}

// coversGiving reports whether a right could include an action that gives rights.
func coversGiving(r policyengine.Reach) bool {
	return r.Own() && slices.ContainsFunc(object.GivingActions(), func(action string) bool {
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

// requireAssumableRoles requires that the author has the rights of each role, of a principal's account and of
// the system, that the principal could perhaps assume when neither the author nor one of the peers could.
func (c *Checker) requireAssumableRoles(p *sts.Principal, until time.Time, peers ...*sts.Principal) error {
	if c.by.MayAssume() {
		if self := c.t.Directory.Principal(c.by.PrincipalID); self != nil {
			peers = append(peers, &self.Principal)
		}
	}
	for _, account := range []string{p.Account, ""} {
		scope := sts.Scope{Account: account}
		if c.hasRights(everyAction, scope, until) {
			continue
		}
		for _, assumable := range c.t.Directory.AssumableRoles(account) {
			role := assumable.Compiled()
			if role.MayAdmitBeyond(p, peers...) && !c.hasRights(role.Access.Reach(withoutDenies), scope, until) {
				return api.Errorf(api.Forbidden, "nobody can give or take what they do not hold, "+
					"and principal %q could assume a role that holds more than you", p.ID)
			}
		}
	}
	return nil
}

// requireDeniedRights requires that the author has all the rights that a binding's Deny could take from its
// principal, and from the members if that is a group.
func (c *Checker) requireDeniedRights(b *object.Binding) error {
	c.t.mayWeakenAdministrator = true
	if err := c.requireDeniedRightsOf(b.PrincipalID, b); err != nil {
		return err
	}
	group := object.Principals.Ref(b.PrincipalID)
	return c.t.EachUser(group, object.Principals, func(member *object.Stored) (bool, error) {
		return true, c.requireDeniedRightsOf(member.ID(), b)
	})
}

func (c *Checker) requireDeniedRightsOf(principalID string, denying *object.Binding) error {
	p, bindings := c.bindingsOf(principalID)
	if p == nil {
		return nil
	}
	// A tenant's Deny takes nothing in other tenants, so the answer must not depend on the bindings there.
	for _, b := range withoutOtherTenants(bindings, cmp.Or(denying.AccountID, p.Account)) {
		if !c.hasRights(b.Role.Access.Reach(withDenies), b.Scope, c.t.Now) {
			return api.Errorf(api.Forbidden, "nobody can give or take what they do not hold, "+
				"and principal %q, or a member of it, holds more than you", denying.PrincipalID)
		}
	}
	return nil
}

// requireLiftedDenies requires that the author has the rights that a principal gets back by leaving groups
// that have a Deny, for as long as that would have lasted.
func (c *Checker) requireLiftedDenies(before, after *object.Principal) error {
	for _, group := range before.Groups {
		leaves := c.old.Links[group] != "" && !slices.Contains(after.Groups, group)
		if !leaves {
			continue
		}
		_, bindings := c.bindingsOf(group)
		for _, b := range withoutOtherTenants(bindings, before.AccountID) {
			if b.Role.Access.HasDeny() && !c.hasRights(b.Role.Access.Reach(withDenies), b.Scope, b.ExpiresAt) {
				return api.Errorf(api.Forbidden, "nobody can give what they do not hold, "+
					"and leaving group %q lifts a Deny for longer than your rights last", group)
			}
		}
	}
	return nil
}
