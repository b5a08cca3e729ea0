package sts

import (
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// actionGetSecret releases the secret that a resource contains.
const actionGetSecret = "secret:Get"

// checkOwner asks the resource's policy about a role of its own account or the system.
// Without a policy the role decides alone.
func (d *decision) checkOwner(role *Role) verdict {
	resource := d.objects.Resource
	if resource == nil || resource.Policy == nil {
		return passed
	}
	if v := d.checkRisks(d.resourceStep(), resource.AcceptRisks, d.owner()); v.denied() {
		return v
	}
	answer := d.askResource(role, resource.Policy)
	if !answer.Allowed {
		return d.denyResource(answer)
	}
	if role.Account == systemScope {
		return d.checkOwnersPin(answer)
	}
	return passed
}

// checkForeignOwner asks the resource's policy about another account's role. There must be a policy.
func (d *decision) checkForeignOwner(role *Role) verdict {
	resource := d.objects.Resource
	var policy *policyengine.Policy
	if resource != nil {
		policy = resource.Policy
	}
	answer := d.askResource(role, policy)
	// A stranger gets one answer whether the resource is unregistered, has no policy, or has one that is
	// closed to it. So it cannot find out which resources exist.
	if policy == nil || answer.Closed {
		if d.request.explain {
			d.steps[len(d.steps)-1].Name = stepCrossAccount
		}
		return deny(api.CrossAccountDenied, "the resource belongs to another account than role %q, "+
			"so its owner must register it with a policy that allows this", role.ID)
	}
	if v := d.checkRisks(d.resourceStep(), resource.AcceptRisks, d.owner()); v.denied() {
		return v
	}
	if !answer.Allowed {
		return d.denyResource(answer)
	}
	return d.checkOwnersPin(answer)
}

// checkOwnersPin judges the pin in a resource's policy, for a role that its owner did not write.
// That role may accept "unpinned" or lack strict_pins, which must not weaken the owner's pin.
func (d *decision) checkOwnersPin(answer policyengine.Result) verdict {
	accepted := slices.Contains(d.objects.Resource.AcceptRisks, env.RiskUnpinned)
	if answer.FirmwareOnly && d.isUnpinned(answer) && !accepted {
		return d.denyUnpinned(d.resourceStep(), d.objects.ResourceAccount, answer)
	}
	return passed
}

func (d *decision) askResource(role *Role, policy *policyengine.Policy) policyengine.Result {
	boundary := policyengine.Boundary{
		Owner:       d.owner(),
		RoleAccount: role.Account,
		Unnamed:     d.admission.unnamed,
		StrictPins:  d.objects.ResourceAccount.hasStrictPins(),
		HideProfile: d.request.hideProfile,
	}
	in := d.accessInput(role, d.owner(), boundary)
	return d.ask(d.resourceStep(), policy, &in)
}

func (d *decision) denyResource(answer policyengine.Result) verdict {
	return deniedBy(answer, api.ResourceDenied,
		"the resource's own policy does not allow %s", d.request.access.Action)
}

// checkPlaintext keeps a secret from crossing accounts in the clear. Whoever runs the guest's
// machine could read it, and attestation is meant to rule out exactly that.
func (d *decision) checkPlaintext(role *Role) verdict {
	if !d.session.plaintext || d.request.access.Action != actionGetSecret {
		return passed
	}
	foreignPrincipal := d.objects.Principal.Account != d.owner()
	foreignRole := role.Account != "" && role.Account != d.owner()
	if !foreignPrincipal && !foreignRole {
		return passed
	}
	resource := d.objects.Resource
	if resource != nil && slices.Contains(resource.AcceptRisks, env.RiskPlaintext) {
		return passed
	}
	return d.denyRisks(d.resourceStep(), []env.Risk{env.RiskPlaintext}, nil)
}

func (d *decision) resourceStep() Step {
	return Step{Name: stepResource, Kind: "resource", ID: d.request.access.ownedARN(), Account: d.owner()}
}
