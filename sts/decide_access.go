package sts

import (
	"cmp"

	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// checkGrant is step 2 of a decision about a resource. A role token has the rights of its role alone.
// Any other token has those of its principal's bindings.
func (d *decision) checkGrant() verdict {
	if d.session.token.Role == "" {
		return d.checkBindings()
	}
	v := d.checkRoleAndOwner(d.objects.Role)
	v.role = d.objects.Role
	return v
}

// checkBindings grants if one bound role does, and none has a final denial.
func (d *decision) checkBindings() verdict {
	action := d.request.access.Action
	if !d.session.hasScope(action, d.objects) {
		return deny(api.ScopeDenied, "the token's scopes do not include %s", action)
	}
	best := denyNoRole(d.session.token.Subject, action)
	for i := range d.objects.Bindings {
		if d.request.budget.Exhausted() {
			return overBudget
		}
		binding := &d.objects.Bindings[i]
		if !binding.appliesAt(d.request.now) || !d.isInScope(binding.Scope) {
			continue
		}
		// A condition that fails to evaluate grants nothing, but must not switch its role's Deny off.
		condition := d.askCondition(binding)
		if !condition.Allowed && condition.Err == nil {
			continue
		}

		v := d.checkRoleAndOwner(binding.Role)
		v.role = binding.Role
		v.binding = binding.ID
		if v.final {
			return v
		}
		// A role that does not allow the action has no say. Of the others the first grant counts,
		// and until there is one, the last denial gives the reason.
		hasSay := condition.Allowed && v.code != api.AccessDenied
		if hasSay && best.denied() {
			best = v
		}
	}
	return best
}

func denyNoRole(principal, action string) verdict {
	return deny(api.AccessDenied, "principal %q holds no role that allows %s on this resource", principal, action)
}

// isInScope reports whether the requested resource lies in a binding's scope.
func (d *decision) isInScope(scope Scope) bool {
	a := &d.request.access
	place := Scope{Account: a.arn.Account, ARN: a.Resource}
	if d.objects.Resource != nil {
		place.Project = d.objects.Resource.Project
	}
	if scope.Contains(place) {
		return true
	}
	return a.about != "" && scope.ARN == a.about
}

// askCondition evaluates a binding's `when`. The binding names its principal, so no account boundary applies.
func (d *decision) askCondition(binding *Binding) policyengine.Result {
	if binding.When == nil {
		return policyengine.Result{Allowed: true}
	}
	in := d.accessInput(binding.Role, d.owner(), policyengine.Boundary{HideProfile: d.request.hideProfile})
	in.GuardsDeny = binding.Role.Access.HasDeny()
	step := Step{Name: stepBinding, Kind: "binding", ID: binding.ID, Account: binding.Scope.Account}
	return d.ask(step, binding.When, &in)
}

// checkRoleAndOwner asks a role and the resource's owner. Both must agree.
func (d *decision) checkRoleAndOwner(role *Role) verdict {
	owner := d.owner()
	var grant verdict
	switch {
	case role.Account == "" || role.Account == owner:
		grant = d.checkAtHome(role)
	case owner == "":
		grant = d.denyUnowned(role)
	default:
		grant = d.checkAcrossAccounts(role)
	}
	if grant.denied() {
		return grant
	}
	if v := d.checkPlaintext(role); v.denied() {
		return v
	}
	return grant
}

// checkAtHome is for a role of the resource's own account, or of the system.
func (d *decision) checkAtHome(role *Role) verdict {
	grant := d.checkRolePolicy(role)
	if grant.denied() {
		return grant
	}
	if v := d.checkOwner(role); v.denied() {
		return v
	}
	return grant
}

// checkAcrossAccounts is for a role of another account than the resource's. The owner goes first,
// because the role's account could otherwise read the resource's tags from its own policy's verdicts.
func (d *decision) checkAcrossAccounts(role *Role) verdict {
	owner := d.checkForeignOwner(role)
	if !owner.denied() {
		if v := d.checkNotShutOut(role); v.denied() {
			// Steps 3 and 4 would have denied the whole request, so no other binding may grant it.
			v.final = true
			return v
		}
		return d.checkRolePolicy(role)
	}
	// The Deny of a bound role must still outweigh the principal's other roles.
	// So its policy runs after all, but cannot see how the resource is registered.
	if d.session.token.Role == "" && role.Access.HasDeny() {
		boundary := d.roleBoundary(role)
		boundary.HideRegistration = true
		in := d.accessInput(role, role.Account, boundary)
		answer := d.ask(role.step(stepAccess), role.Access, &in)
		if answer.Denied {
			return d.denyAccess(role, answer)
		}
	}
	return owner
}

// checkNotShutOut makes the owner's part of steps 3 and 4 early. If those came only after the role's policy,
// an account that the owner has shut out could still read tags, from which of the two denials it gets.
func (d *decision) checkNotShutOut(role *Role) verdict {
	if v := d.checkRevokedBy(d.owner()); v.denied() {
		return v
	}
	explained := len(d.steps)
	if v := d.checkGuardrailsWith(nil, role); v.denied() {
		return v
	}
	// Step 4 asks these guardrails again, and an explanation needs them only once.
	d.steps = d.steps[:explained]
	return passed
}

// denyUnowned is for a tenant's role and a resource that is not an ARN. Any tenant could write a policy for
// such a name, so none may have it. The role's policy only chooses the reason.
func (d *decision) denyUnowned(role *Role) verdict {
	if v := d.checkRolePolicy(role); v.denied() {
		return v
	}
	return deny(api.CrossAccountDenied,
		"the resource is not an ARN, so no account owns it and only a system role can reach it")
}

// checkRolePolicy asks the role's access policy. This is the only grant of an access.
func (d *decision) checkRolePolicy(role *Role) verdict {
	// A system role acts for the resource's owner, so it believes the claims that the owner does.
	account := cmp.Or(role.Account, d.owner())
	boundary := d.roleBoundary(role)
	boundary.Unnamed = d.admission.unnamed
	in := d.accessInput(role, account, boundary)
	answer := d.ask(role.step(stepAccess), role.Access, &in)
	if !answer.Allowed {
		return d.denyAccess(role, answer)
	}
	// A bound role has no trust step, so what it and its account demand of a session is checked here.
	if d.session.token.Role == "" {
		if role.RequireProof && !d.session.proven {
			return deny(api.ProofRequired, "role %q requires a DPoP proof, so a binding cannot give it", role.ID)
		}
		if v := d.checkRevokedBy(role.Account); v.denied() {
			return v
		}
		if v := d.checkRisks(role.step(stepRisks), role.AcceptRisks, account); v.denied() {
			return v
		}
	}
	return grantedBy(answer, "allowed")
}

func (d *decision) denyAccess(role *Role, answer policyengine.Result) verdict {
	v := deniedBy(answer, api.AccessDenied,
		"the access policy of role %q does not allow %s on this resource", role.ID, d.request.access.Action)
	// A Deny in one role outweighs the Allows of the others.
	v.final = answer.Denied
	return v
}
