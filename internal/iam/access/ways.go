package access

import (
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/directory"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// candidates returns the roles that can be assumed, and the bindings in the resource's account and in the system.
// It compiles another account's role only if the answer could show it, so that their number costs a tenant little.
func (q *query) candidates() (all []candidate) {
	isShared := q.admitsOtherAccounts()
	readable, readsEverywhere := q.caller.Reaches(object.Roles.Action("Get"))
	assumable := q.directory.FindRoles(func(r *directory.Role) bool {
		mayShow := isShared && (readsEverywhere || slices.Contains(readable, r.Account))
		return r.Assumable && (q.isLocal(r.Account) || mayShow)
	})
	for _, r := range assumable {
		all = append(all, candidate{role: r.Compiled()})
	}

	boundRoles := q.directory.FindBindings(func(bound directory.BoundRole) bool {
		b := bound.Binding
		inForce := b.Enabled && (b.ExpiresAt.IsZero() || q.now.Before(b.ExpiresAt))
		scopeApplies := !object.IsAnotherTenant(b.Scope.Account, q.place.Account)
		roleApplies := !bound.Role.Assumable && (q.isLocal(bound.Role.Account) || isShared)
		return inForce && scopeApplies && roleApplies
	})
	for _, bound := range boundRoles {
		all = append(all, candidate{role: bound.Role.Compiled(), binding: bound.Binding})
	}
	return all
}

// add lists a candidate as a way, as a granter, as both or not at all.
func (q *query) add(c candidate) {
	reaches := q.reaches(c)
	through := q.grantingActions(c)
	if !reaches && len(through) == 0 {
		return
	}
	way, owner, visible := q.describe(c)
	switch {
	case !visible && owner == "":
		q.markUnlisted(sts.SystemAccount)
	case !visible && owner == q.place.Account:
		q.markUnlisted(inThisAccount)
	case !visible:
		q.markUnlisted(inOtherAccounts)
	}
	if visible && reaches {
		q.answer.Ways = append(q.answer.Ways, way)
	}
	if visible && len(through) > 0 {
		way.Access = nil
		way.Through = through
		q.answer.Granters = append(q.answer.Granters, way)
	}
}

// reaches reports whether a candidate could get the resource as things are.
func (q *query) reaches(c candidate) bool {
	return q.policyMayAllow() &&
		c.scope().Contains(q.place) &&
		c.role.Access.MayAllow(q.reach) &&
		allows(c.role.Access.Terms(q.reach, q.now))
}

// grantingActions returns those of a candidate's actions by which its holder could get the resource without help.
func (q *query) grantingActions(c candidate) []string {
	if !q.isLocal(c.role.Account) {
		return nil
	}
	scope := c.scope()
	var actions []string
	if scope.Contains(q.place) {
		actions = append(actions, sts.ActionGrantAccess)
		if q.answer.Registered {
			// Without its registration a resource has no policy, and can be registered in another project.
			actions = append(actions, object.Resources.Action("Delete"))
		}
		if q.answer.HasPolicy {
			actions = append(actions, object.Resources.Action("Update"))
		}
	}
	if !q.answer.Registered && scope.Project != "" {
		// Registering the ARN in a project puts it within the bindings of that project.
		actions = append(actions, object.Resources.Action("Create"))
	}
	if mayContainRoles(scope) {
		// Either lets its holder's own workload pass for one that a role trusts.
		actions = append(actions, object.ReferenceSets.Action("Update"), sts.ActionAssertEnv)
	}
	return slices.DeleteFunc(actions, func(action string) bool {
		return !c.role.Access.MayAllow(policyengine.Reach{Action: arn.Wildcard(action), Resource: anyName})
	})
}

// mayContainRoles reports whether a role or a reference set could lie in a scope. Neither is in a project.
func mayContainRoles(scope sts.Scope) bool {
	if scope.ARN == "" {
		return scope.Project == ""
	}
	name, err := arn.Parse(scope.ARN)
	return err == nil && (name.Type == "iam/"+object.Roles.Name || name.Type == "iam/"+object.ReferenceSets.Name)
}

// describe returns as much of a way as the caller may see, and the account that has made it.
func (q *query) describe(c candidate) (way Way, owner string, visible bool) {
	way = Way{Role: c.role.ID, RoleAccount: c.role.Account}
	roleObject := &object.Role{Meta: object.Meta{ID: c.role.ID}, AccountID: c.role.Account}
	roleTarget := q.directory.Target(object.Roles, roleObject)
	roleVisible := c.role.Public || q.caller.Can(object.Roles.Action("Get"), roleTarget)
	if roleVisible {
		assuming := policyengine.Reach{Action: arn.Wildcard(policyengine.AssumeRole), Resource: anyName}
		way.Trust = c.role.Trust.Terms(assuming, q.now)
		way.Access = c.role.Access.Terms(q.reach, q.now)
	}
	for _, risk := range c.role.AcceptRisks {
		resourceAccepts := q.resource.Policy == nil || slices.Contains(q.resource.AcceptRisks, risk)
		if resourceAccepts || risk == env.RiskUnpinned {
			way.AcceptRisks = append(way.AcceptRisks, risk)
		}
	}
	b := c.binding
	if b == nil {
		return way, c.role.Account, roleVisible
	}
	way.Binding = b.ID
	way.Principal = b.PrincipalID
	way.Scope = b.Scope.String()
	way.ExpiresAt = b.ExpiresAt
	way.When = b.When.Terms(policyengine.Reach{Action: anyName, Resource: anyName}, q.now)
	owner = b.Scope.Account
	if owner == sts.SystemAccount {
		owner = ""
	}
	bindingObject := &object.Binding{Meta: object.Meta{ID: b.ID}, AccountID: owner, Scope: way.Scope}
	bindingTarget := q.directory.Target(object.Bindings, bindingObject)
	return way, owner, q.caller.Can(object.Bindings.Action("Get"), bindingTarget)
}
