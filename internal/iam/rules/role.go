package rules

import (
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

type roleRules struct {
	noRules
	*object.Role
}

// checkAuthor requires the rights of the role as it was, and as it will be.
func (r roleRules) checkAuthor(c *Checker) error {
	errInUse := c.t.checkUnused(object.Roles.Ref(r.ID))
	if errInUse != nil && api.CodeOf(errInUse) != api.InUse {
		return errInUse
	}
	isBound := errInUse != nil
	hasTrust := !strictjson.IsNull(r.TrustPolicy)
	if hasTrust && isBound && !c.deleting {
		return api.Errorf(api.InUse, "a role with a trust policy is reached only by assuming it, and %v", errInUse)
	}
	until := forever
	if !hasTrust && !isBound {
		until = c.t.Now // it gives nothing until it is bound
	}
	scope := sts.Scope{Account: r.AccountID}

	// Both versions have compiled before.
	if before, exists := c.old.ObjectOrNil().(*object.Role); exists {
		old, _ := before.Compile("", object.PolicyNames{Sets: c.old.Sets})
		if err := c.requireRights("the role", old.Access.Reach(withDenies), scope, until); err != nil {
			return err
		}
	}
	proposed, _ := r.Compile("", object.PolicyNames{Sets: c.sets})
	if err := c.requireRights("the role", proposed.Access.Reach(withoutDenies), scope, until); err != nil {
		return err
	}
	if c.deleting || !proposed.Access.HasDeny() {
		return nil
	}
	// Its Deny applies to everyone who is bound to it.
	return c.t.EachUser(object.Roles.Ref(r.ID), object.Bindings, func(s *object.Stored) (bool, error) {
		return true, c.requireDeniedRights(s.Object.(*object.Binding))
	})
}

// loadRole returns a role, built in or not, as this transaction has it.
func (t *Transaction) loadRole(id string) (*sts.Role, *object.Role, error) {
	if builtIn := object.BuiltInRole(id); builtIn != nil {
		return builtIn.Compiled, builtIn.Role, nil
	}
	found, err := t.Load(object.Roles, id)
	if err != nil {
		return nil, nil, err
	}
	o, exists := found.ObjectOrNil().(*object.Role)
	if !exists {
		return nil, nil, object.NotFound(object.Roles, id)
	}
	compiled, _ := o.Compile(found.Incarnation, found.PolicyNames()) // with an error it allows nothing
	return compiled, o, nil
}
