package rules

import (
	"fmt"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

type bindingRules struct {
	noRules
	*object.Binding
}

func (b bindingRules) resolveNames(c *Checker) error {
	mayBind := func(role object.Object) bool { return b.mayBind(c, role) }
	if err := c.resolveField(object.Roles, &b.RoleID, mayBind); err != nil {
		return err
	}
	return c.resolveField(object.Principals, &b.PrincipalID, nil)
}

// mayBind reports whether a role is the system's, the binding's account's, or one that the author may read.
// Any other counts as missing, so that a binding does not tell what roles another tenant has.
func (b bindingRules) mayBind(c *Checker, role object.Object) bool {
	account := object.OwnerOf(role)
	return account == "" || account == b.AccountID || c.t.Can(c.by, object.Roles, "Get", role)
}

func (b bindingRules) check(c *Checker) error {
	before, _ := c.old.ObjectOrNil().(*object.Binding)
	if err := b.checkRole(c, before); err != nil {
		return err
	}
	// The binding uses the resource that is its scope. Otherwise it would outlive
	// that, and apply to a resource that someone else registers later.
	item, err := c.t.Get(object.Resources.Ref(b.Scope).Key())
	if err != nil {
		return err
	}
	if item.Revision != 0 {
		c.use(object.Resources, b.Scope)
	}
	return b.checkPrincipal(c, before)
}

// checkRole requires a role that can be bound. before is nil for a new binding.
func (b bindingRules) checkRole(c *Checker, before *object.Binding) error {
	compiled, role, err := c.t.loadRole(b.RoleID)
	keepsRole := before != nil && before.RoleID == b.RoleID
	isHidden := err == nil && !keepsRole && !b.mayBind(c, role)
	switch {
	case api.CodeOf(err) == api.NotFound || isHidden:
		hint := suggest.Hint(b.RoleID, object.BuiltInRoles())
		return api.Errorf(api.NotFound, "%v%s", object.NotFound(object.Roles, b.RoleID), hint)
	case err != nil:
		return err
	case compiled.Trust != nil:
		return object.Invalid("role %q has a trust policy, so it is reached only by assuming it", b.RoleID)
	case compiled.RequireProof:
		return object.Invalid("role %q requires proofs, which only a role that is assumed can", b.RoleID)
	default:
		c.use(object.Roles, b.RoleID)
		return nil
	}
}

// checkPrincipal links the binding to one incarnation of its principal. before is nil for a new binding.
func (b bindingRules) checkPrincipal(c *Checker, before *object.Binding) error {
	holder, err := c.t.Load(object.Principals, b.PrincipalID)
	if err != nil {
		return err
	}
	switch {
	case before != nil && before.PrincipalID == b.PrincipalID:
		// A principal that was made again is another one, which an edit must not give the role.
		c.links[b.PrincipalID] = c.old.Links[b.PrincipalID]
	case holder == nil:
		return object.NotFound(object.Principals, b.PrincipalID)
	default:
		c.links[b.PrincipalID] = holder.Incarnation
	}
	if holder == nil {
		return nil
	}
	account := object.OwnerOf(holder.Object)
	if b.AccountID == "" || b.AccountID == account {
		// Only here, since one tenant must not keep another from deleting its principal.
		c.use(object.Principals, b.PrincipalID)
	} else if account != sts.SystemAccount {
		c.warnf("principal %q belongs to account %q, "+
			"so this binding trusts that account's administrators with the role", b.PrincipalID, account)
	}
	return nil
}

// checkAuthor requires the rights of the binding as it was, and as it will be.
func (b bindingRules) checkAuthor(c *Checker) error {
	if before, exists := c.old.ObjectOrNil().(*object.Binding); exists {
		if err := c.requireRightsToChange(before); err != nil {
			return err
		}
	}
	if c.deleting {
		return nil
	}
	compiled, _, err := c.t.loadRole(b.RoleID)
	if err != nil {
		return err
	}
	if err := c.requireBoundRights(b.Binding, compiled, b.ExpiresAt); err != nil {
		return err
	}
	if !compiled.Access.HasDeny() {
		return nil
	}
	return c.requireDeniedRights(b.Binding)
}

// requireRightsToChange requires that the author has a stored binding's rights now. Lifting a Deny gives
// back what it took, so the author must have such a binding's rights for as long as it would have lasted.
func (c *Checker) requireRightsToChange(b *object.Binding) error {
	compiled, _, err := c.t.loadRole(b.RoleID)
	if err != nil {
		return err
	}
	if compiled.Access.HasDeny() {
		return c.requireBoundRights(b, compiled, b.ExpiresAt)
	}
	return c.requireBoundRights(b, compiled, c.t.Now)
}

// requireBoundRights requires that the author has the rights of a binding's role in its scope, until a time.
func (c *Checker) requireBoundRights(b *object.Binding, role *sts.Role, until time.Time) error {
	scope, _ := object.ParseScope(b.Scope) // Identify has checked it
	scope = c.t.Directory.WithProject(scope)
	// Only an administrator of the same level may give these two, however narrow the scope.
	switch b.RoleID {
	case object.SystemAdmin:
		scope = sts.Scope{}
	case object.AccountAdmin:
		scope = sts.Scope{Account: scope.Account}
	}
	// A Deny can shut out a stronger principal, so binding one needs those actions too.
	return c.requireRights(fmt.Sprintf("role %q", b.RoleID), role.Access.Reach(withDenies), scope, until)
}
