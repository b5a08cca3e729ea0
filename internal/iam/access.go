package iam

import (
	"cmp"
	"context"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// ActionGetAccess shows who could reach the resource that it is held on.
const ActionGetAccess = "iam:GetResourceAccess"

// An Access lists every way to a resource. It may list too many, never too few: it does not evaluate conditions.
type Access struct {
	Resource   string `json:"resource"`
	Registered bool   `json:"registered"`
	// Policy and Guardrails apply to every way. Without a policy, no role of another account has one.
	HasPolicy  bool                 `json:"has_policy"`
	Policy     []policyengine.Terms `json:"policy"`
	Guardrails []policyengine.Terms `json:"guardrails"`
	Ways       []Way                `json:"ways"`
	// Granters are the bindings and roles whose holders could give themselves a way.
	Granters []Way `json:"granters"`
	// Unlisted says where there may be ways that the caller may not see: "system", "this account" or "other accounts".
	Unlisted []string `json:"unlisted"`
}

// A Way is a role that is assumed, or one that a binding gives.
type Way struct {
	Role        string `json:"role"`
	RoleAccount string `json:"role_account,omitzero"`
	Binding     string `json:"binding,omitzero"`
	// Principal holds the binding, and may be a group.
	Principal string               `json:"principal,omitzero"`
	Scope     string               `json:"scope,omitzero"`
	ExpiresAt time.Time            `json:"expires_at,omitzero"`
	When      []policyengine.Terms `json:"when,omitzero"`
	Trust     []policyengine.Terms `json:"trust,omitzero"`
	Access    []policyengine.Terms `json:"access,omitzero"`
	// AcceptRisks are those that both the role and the resource accept.
	AcceptRisks []env.Risk `json:"accept_risks"`
}

// A candidate is a role with a trust policy, or a binding with its role.
type candidate struct {
	role  *sts.Role
	grant *grant
}

// Access says who could do an action, which may have stars, on an ARN.
func (r *Registry) Access(ctx context.Context, caller sts.Caller, resource, action string) (*Access, error) {
	if _, err := r.service.Authority(caller); err != nil {
		return nil, err
	}
	name, err := arn.Parse(resource)
	if err != nil {
		return nil, invalid("%v", err)
	} else if policyengine.OwnAction(action) {
		return nil, invalid("action must be one on the resource itself, such as kbs:GetKey")
	}
	objects, candidates := r.directory.candidates(name)
	by, err := r.authorizeAction(ctx, caller, ActionGetAccess, sts.ResourceTarget(name, objects.Resource))
	if err != nil {
		return nil, err
	}
	now, registered := r.now(), cmp.Or(objects.Resource, new(sts.Resource))
	reach := policyengine.Reach{Action: arn.Wildcard(cmp.Or(action, "*")), Resource: arn.Wildcard(resource)}
	granting := policyengine.Reach{Action: arn.Wildcard(sts.ActionGrantAccess), Resource: arn.Wildcard("*")}
	a := &Access{Resource: resource, Registered: objects.Resource != nil, HasPolicy: registered.Policy != nil, Policy: registered.Policy.Terms(reach, now)}
	for _, owner := range []*sts.Account{objects.SystemAccount, objects.ResourceAccount} {
		if owner != nil && by.Can(Accounts.Action("Get"), r.directory.target(Accounts, &account{Meta: Meta{ID: owner.ID}})) {
			a.Guardrails = append(a.Guardrails, owner.Guardrails.Terms(reach, now)...)
		}
	}
	open, unlisted := !a.HasPolicy || allows(a.Policy), map[string]bool{}
	if a.HasPolicy && open && !by.Can(Roles.Action("List"), sts.Target{ARN: sts.ObjectARN("", Roles.Name, "any")}) {
		unlisted["other accounts"] = true // whether any has such a role is not the caller's business
	}
	for c := range candidates {
		local := c.role.Account == "" || c.role.Account == name.Account
		reaches := open && c.role.Access.MayAllow(reach) && allows(c.role.Access.Terms(reach, now))
		grants := local && c.role.Access.MayAllow(granting)
		if !reaches && !grants || c.grant != nil && !c.grant.ExpiresAt.IsZero() && !now.Before(c.grant.ExpiresAt) {
			continue
		}
		way, owner, visible := r.describe(by, c, reach, registered)
		switch {
		case !visible && owner == "":
			unlisted[sts.SystemAccount] = true
		case !visible && owner == name.Account:
			unlisted["this account"] = true
		case !visible:
			unlisted["other accounts"] = true
		default:
			if reaches {
				a.Ways = append(a.Ways, way)
			}
			if way.Access = nil; grants {
				a.Granters = append(a.Granters, way)
			}
		}
	}
	for _, ways := range [][]Way{a.Ways, a.Granters} {
		slices.SortFunc(ways, func(a, b Way) int { return cmp.Or(cmp.Compare(a.Role, b.Role), cmp.Compare(a.Binding, b.Binding)) })
	}
	a.Unlisted = slices.Sorted(maps.Keys(unlisted))
	return a, nil
}

func allows(terms []policyengine.Terms) bool {
	return slices.ContainsFunc(terms, func(t policyengine.Terms) bool { return t.Effect == "Allow" })
}

// candidates returns the roles that can be assumed, and the bindings whose scope contains an ARN.
// Those of other accounts count only for a resource with a policy.
func (d *Directory) candidates(name arn.ARN) (objects sts.Objects, all iter.Seq[candidate]) {
	place := sts.Scope{Account: name.Account, ARN: name.String()}
	var roles []*dormant
	var grants []*grant
	d.read(func(v *view) {
		objects, place = v.lookup(sts.Query{Resource: place.ARN, Place: place}), v.place(place)
		add := func(role *dormant, g *grant) {
			if role.account == "" || role.account == name.Account || objects.Resource != nil && objects.Resource.Policy != nil {
				roles, grants = append(roles, role), append(grants, g)
			}
		}
		for _, role := range v.roles {
			if role.assumable {
				add(role, nil)
			}
		}
		for _, g := range v.grants {
			if role := v.roles[g.role]; g.enabled && g.Scope.Contains(place) && role != nil && !role.assumable {
				add(role, g)
			}
		}
	})
	return objects, func(yield func(candidate) bool) {
		for i, role := range roles {
			if !yield(candidate{role.wake(), grants[i]}) {
				return
			}
		}
	}
}

// describe returns as much of a way as the caller may see, and the account that has made it.
func (r *Registry) describe(by author, c candidate, reach policyengine.Reach, resource *sts.Resource) (way Way, owner string, visible bool) {
	now, always := r.now(), policyengine.Reach{Action: arn.Wildcard("*"), Resource: arn.Wildcard("*")}
	way = Way{Role: c.role.ID, RoleAccount: c.role.Account}
	owner, visible = c.role.Account, c.role.Public || by.Can(Roles.Action("Get"), r.directory.target(Roles, &role{Meta: Meta{ID: c.role.ID}, AccountID: c.role.Account}))
	if visible {
		way.Trust = c.role.Trust.Terms(policyengine.Reach{Action: arn.Wildcard(policyengine.AssumeRole), Resource: always.Resource}, now)
		way.Access = c.role.Access.Terms(reach, now)
	}
	for _, risk := range c.role.AcceptRisks {
		if resource.Policy == nil || risk == env.RiskUnpinned || slices.Contains(resource.AcceptRisks, risk) {
			way.AcceptRisks = append(way.AcceptRisks, risk)
		}
	}
	if g := c.grant; g != nil {
		way.Binding, way.Principal, way.Scope, way.ExpiresAt, way.When = g.ID, g.holder.id, g.Scope.String(), g.ExpiresAt, g.When.Terms(always, now)
		owner = g.Scope.Account
		visible = by.Can(Bindings.Action("Get"), r.directory.target(Bindings, &binding{Meta: Meta{ID: g.ID}, AccountID: owner, Scope: way.Scope}))
	}
	return way, owner, visible
}
