package iam

import (
	"cmp"
	"context"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/access"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/directory"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// ActionGetAccess shows who could reach the resource that it is allowed on.
const ActionGetAccess = "iam:GetResourceAccess"

// Access says who could do an action, which may have stars, on an ARN.
func (r *Registry) Access(ctx context.Context, caller sts.Caller, resource, action string) (*access.Access, error) {
	if _, err := r.service.Authority(caller); err != nil {
		return nil, err
	}
	name, err := arn.Parse(resource)
	if err != nil {
		return nil, object.Invalid("%v", err)
	}
	if policyengine.OwnAction(action) {
		return nil, object.Invalid("action must be one on the resource itself, such as kbs:GetKey")
	}
	place := sts.Scope{Account: name.Account, ARN: name.String()}
	objects, err := r.directory.Lookup(sts.Query{Resource: place.ARN, Place: place})
	if err != nil {
		return nil, err
	}
	by, err := r.authorizeAction(ctx, caller, ActionGetAccess, sts.ResourceTarget(name, objects.Resource))
	if err != nil {
		return nil, err
	}
	return access.Analyze(r.directory, access.Question{
		Caller:  by.Authority,
		ARN:     resource,
		Action:  action,
		Place:   place,
		Objects: objects,
		Now:     r.now(),
	}), nil
}

// A RiskyRole accepts some risks.
type RiskyRole struct {
	ID      string     `json:"id"`
	Account string     `json:"account_id,omitzero"`
	Risks   []env.Risk `json:"accept_risks"`
}

// RiskyRoles returns up to count of those that the caller may list. Those that accept the most risks come first.
func (r *Registry) RiskyRoles(authority *sts.Authority, count int) (visible []RiskyRole) {
	action := object.Roles.Action("List")
	accounts, everywhere := authority.Reaches(action)
	risky := r.directory.FindRoles(func(role *directory.Role) bool {
		return len(role.AcceptRisks) > 0 && (everywhere || slices.Contains(accounts, role.Account))
	})
	slices.SortFunc(risky, func(a, b *directory.Role) int {
		return cmp.Or(len(b.AcceptRisks)-len(a.AcceptRisks), cmp.Compare(a.ID, b.ID))
	})
	for _, role := range risky {
		if len(visible) >= count {
			break
		}
		if authority.Can(action, sts.Target{ARN: sts.ObjectARN(role.Account, object.Roles.Name, role.ID)}) {
			visible = append(visible, RiskyRole{ID: role.ID, Account: role.Account, Risks: role.AcceptRisks})
		}
	}
	return visible
}
