package iam

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// ActionCheckPolicy lets its holder check a policy for an account in which it holds that anywhere.
const ActionCheckPolicy = "iam:CheckPolicy"

// conditionKind is the name of a binding's `when` among the kinds of policy.
const conditionKind = "binding"

// PolicyKinds has the kinds of policy by name.
var PolicyKinds = map[string]policyengine.Kind{
	"": policyengine.AnyKind, "trust": policyengine.Trust, "access": policyengine.Access, "resource": policyengine.OnResource, "guardrail": policyengine.Guardrail,
	conditionKind: policyengine.OnResource,
}

// A PolicyCheck asks what saving a policy would say and, given an Input, what the policy would decide.
type PolicyCheck struct {
	Policy json.RawMessage `json:"policy"`
	// Kind is trust, access, resource, guardrail or binding.
	Kind string `json:"kind,omitzero"`
	// Account owns the policy, which sees its reference sets; by default the caller's own.
	Account string          `json:"account_id,omitzero"`
	Input   json.RawMessage `json:"input,omitzero"`
}

// A CheckedPolicy has an Error or Warnings, and a Verdict if there was an input.
type CheckedPolicy struct {
	Error    *policyengine.Problem  `json:"error,omitzero"`
	Warnings []policyengine.Problem `json:"warnings"`
	Verdict  *sts.Explanation       `json:"verdict,omitzero"`
}

// CheckPolicy changes nothing. Only a refusal is recorded, since an editor asks at each keystroke.
func (r *Registry) CheckPolicy(ctx context.Context, caller sts.Caller, req PolicyCheck) (*CheckedPolicy, error) {
	authority, err := r.service.Authority(caller)
	if err != nil {
		return nil, err
	}
	account := cmp.Or(req.Account, authority.Account())
	sets := sts.Target{ARN: sts.ObjectARN(account, ReferenceSets.Name, "any")}
	if accounts, everywhere := authority.Reaches(ActionCheckPolicy); !everywhere && !slices.Contains(accounts, account) {
		if _, err := r.service.Authorize(ctx, caller, ActionCheckPolicy, sets); err != nil {
			return nil, err
		}
	}
	kind, known := PolicyKinds[req.Kind]
	if !known || req.Policy == nil {
		return nil, invalid("give a policy; its kind is trust, access, resource, guardrail or binding")
	}
	c := r.begin(ctx).newChecker(author{caller, authority, authority.Principal()}, account, nil)
	field := "policy"
	if req.Kind == conditionKind {
		field = conditionField
	}
	policy, err := policyengine.Compile(req.Policy, c.savingOptions(field, kind))
	checked := &CheckedPolicy{Warnings: policy.Warnings()}
	if checked.Error, _ = errors.AsType[*policyengine.Problem](err); err != nil || req.Input == nil {
		return checked, c.failure
	}
	input, err := policyengine.ParseInput(req.Input)
	if err != nil {
		return nil, invalid("input: %v", err)
	}
	if len(policy.Sets()) > 0 && !authority.Can(ReferenceSets.Action("Get"), sets) { // a verdict shows their releases
		if _, err := r.service.Authorize(ctx, caller, ReferenceSets.Action("Get"), sets); err != nil {
			return nil, err
		}
	}
	input.Boundary = BoundaryFor(account, req.Kind, input)
	r.directory.read(func(v *view) {
		input.Sets = v.withSets(nil, policy)
		input.Boundary.StrictPins = v.accounts[account] != nil && v.accounts[account].StrictPins
	})
	checked.Verdict = sts.ExplainPolicy(policy, kind, input)
	return checked, nil
}

// BoundaryFor returns the boundary under which a policy is tried by itself. The owner may be empty, and is then
// the resource's account. The role is taken to be of the principal's own account, as another tenant's would be.
func BoundaryFor(owner, kind string, in *policyengine.Input) policyengine.Boundary {
	switch {
	case in.Principal.Account == "":
		return policyengine.Boundary{}
	case kind == "trust":
		owner = cmp.Or(owner, in.Resource.Account)
		return policyengine.Boundary{Owner: owner, RoleAccount: owner}
	case kind == "resource":
		return policyengine.Boundary{Owner: cmp.Or(in.Resource.Account, owner), RoleAccount: in.Principal.Account}
	default:
		return policyengine.Boundary{}
	}
}

// A RiskyRole accepts some risks.
type RiskyRole struct {
	ID      string     `json:"id"`
	Account string     `json:"account_id,omitzero"`
	Risks   []env.Risk `json:"accept_risks"`
}

// RiskyRoles returns up to so many of those that the caller may list, those that accept most first.
func (r *Registry) RiskyRoles(authority *sts.Authority, most int) (visible []RiskyRole) {
	accounts, everywhere := authority.Reaches(Roles.Action("List"))
	var all []RiskyRole
	r.directory.read(func(v *view) {
		for id, role := range v.roles {
			if len(role.risks) > 0 && (everywhere || slices.Contains(accounts, role.account)) {
				all = append(all, RiskyRole{id, role.account, role.risks})
			}
		}
	})
	slices.SortFunc(all, func(a, b RiskyRole) int { return cmp.Or(len(b.Risks)-len(a.Risks), cmp.Compare(a.ID, b.ID)) })
	for _, risky := range all {
		if len(visible) < most && authority.Can(Roles.Action("List"), sts.Target{ARN: sts.ObjectARN(risky.Account, Roles.Name, risky.ID)}) {
			visible = append(visible, risky)
		}
	}
	return visible
}
