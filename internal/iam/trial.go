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

// PolicyKinds has the kinds of policy by name.
var PolicyKinds = map[string]policyengine.Kind{
	"": policyengine.AnyKind, "trust": policyengine.Trust, "access": policyengine.Access, "resource": policyengine.OnResource, "guardrail": policyengine.Guardrail,
}

// A PolicyCheck asks what saving a policy would say and, given an Input, what the policy would decide.
type PolicyCheck struct {
	Policy json.RawMessage `json:"policy"`
	// Kind is trust, access, resource or guardrail.
	Kind string `json:"kind,omitzero"`
	// Account is the one whose reference sets the policy sees; by default the caller's own.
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
		return nil, invalid("give a policy; its kind is trust, access, resource or guardrail")
	}
	c := r.begin(ctx).newChecker(author{}, account, nil)
	policy, err := policyengine.Compile(req.Policy, policyengine.Options{Kind: kind, Sets: c.findSet})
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
	r.directory.read(func(v *view) { input.Sets = v.withSets(nil, policy) })
	checked.Verdict = sts.ExplainPolicy(policy, kind, input)
	return checked, nil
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
