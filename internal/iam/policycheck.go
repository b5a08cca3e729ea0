package iam

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/txn"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// ActionCheckPolicy lets a caller check a policy for an account, if it is allowed in any part of that account.
const ActionCheckPolicy = "iam:CheckPolicy"

// conditionKind is the name of a binding's `when` among the kinds of policy.
const conditionKind = "binding"

// PolicyKinds has the kinds of policy by name.
var PolicyKinds = map[string]policyengine.Kind{
	"":            policyengine.AnyKind,
	"trust":       policyengine.Trust,
	"access":      policyengine.Access,
	"resource":    policyengine.OnResource,
	"guardrail":   policyengine.Guardrail,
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
	by, err := r.authenticate(caller)
	if err != nil {
		return nil, err
	}
	account := cmp.Or(req.Account, by.Account())
	accounts, everywhere := by.Reaches(ActionCheckPolicy)
	if !everywhere && !slices.Contains(accounts, account) {
		if _, err := r.service.Authorize(ctx, caller, ActionCheckPolicy, anySetOf(account)); err != nil {
			return nil, err
		}
	}
	kind, known := PolicyKinds[req.Kind]
	if !known || req.Policy == nil {
		return nil, object.Invalid("give a policy; its kind is trust, access, resource, guardrail or binding")
	}
	field := object.PolicyField{Name: "policy", Document: req.Policy, Kind: kind}
	if req.Kind == conditionKind {
		field.Name = object.ConditionField
	}
	policy, problem, err := r.engine.Read(ctx).TryPolicy(by, account, field)
	checked := &CheckedPolicy{Warnings: policy.Warnings()}
	checked.Error, _ = errors.AsType[*policyengine.Problem](problem)
	if problem != nil || req.Input == nil {
		return checked, err
	}
	checked.Verdict, err = r.explainPolicy(ctx, by, account, policy, req)
	if err != nil {
		return nil, err
	}
	return checked, nil
}

// anySetOf returns the target of an action on an account's reference sets in general.
func anySetOf(account string) sts.Target {
	return sts.Target{ARN: sts.ObjectARN(account, object.ReferenceSets.Name, "any")}
}

// explainPolicy says what a policy of an account decides about a request's input.
func (r *Registry) explainPolicy(
	ctx context.Context, by txn.Author, account string, policy *policyengine.Policy, req PolicyCheck,
) (*sts.Explanation, error) {
	input, err := policyengine.ParseInput(req.Input)
	if err != nil {
		return nil, object.Invalid("input: %v", err)
	}
	// An explanation shows the releases of the policy's sets.
	readSets := object.ReferenceSets.Action("Get")
	if len(policy.Sets()) > 0 && !by.Can(readSets, anySetOf(account)) {
		if _, err := r.service.Authorize(ctx, by.Caller, readSets, anySetOf(account)); err != nil {
			return nil, err
		}
	}
	input.Sets = r.directory.SetsOf(policy)
	input.Boundary = BoundaryFor(account, req.Kind, input)
	owner := r.directory.Account(account)
	input.Boundary.StrictPins = owner != nil && owner.StrictPins
	return sts.ExplainPolicy(policy, PolicyKinds[req.Kind], input), nil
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
