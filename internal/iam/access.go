package iam

import (
	"cmp"
	"context"
	"fmt"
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
	// SharedWith are the other accounts that the policy names, or "*" if it could admit any.
	SharedWith []string `json:"shared_with,omitzero"`
	// Granters are the bindings and roles whose holders could give themselves a way.
	Granters []Way `json:"granters"`
	// Unlisted says where there may be more ways: "system", "this account" or "other accounts".
	// The caller may not see them, or another account could add them at any time.
	Unlisted []string `json:"unlisted"`
	// Warnings say what else the answer leaves out.
	Warnings []string `json:"warnings,omitzero"`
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
	// Through lists the actions by which a granter could give itself a way.
	Through []string `json:"through,omitzero"`
	// AcceptRisks are those that both the role and the resource accept.
	AcceptRisks []env.Risk `json:"accept_risks"`
}

// The values of [Access.Unlisted], beside [sts.SystemAccount].
const (
	inThisAccount   = "this account"
	inOtherAccounts = "other accounts"
)

var anyName = arn.Wildcard("*")

// A candidate is a role with a trust policy, or a binding with its role.
type candidate struct {
	role *sts.Role
	// grant is nil for a role that is assumed.
	grant *grant
}

// scope returns where the candidate's role applies.
func (c candidate) scope() sts.Scope {
	if c.grant == nil {
		return sts.Scope{}
	}
	return c.grant.Scope
}

// An accessQuery collects the answer about one resource.
type accessQuery struct {
	directory *Directory
	by        author
	now       time.Time
	// place is the resource's ARN, account and project.
	place sts.Scope
	// resource is empty if the ARN is not registered.
	resource *sts.Resource
	reach    policyengine.Reach
	answer   *Access
}

// Access says who could do an action, which may have stars, on an ARN.
func (r *Registry) Access(ctx context.Context, caller sts.Caller, resource, action string) (*Access, error) {
	if _, err := r.service.Authority(caller); err != nil {
		return nil, err
	}
	name, err := arn.Parse(resource)
	if err != nil {
		return nil, invalid("%v", err)
	}
	if policyengine.OwnAction(action) {
		return nil, invalid("action must be one on the resource itself, such as kbs:GetKey")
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

	q := &accessQuery{
		directory: r.directory,
		by:        by,
		now:       r.now(),
		place:     place,
		resource:  cmp.Or(objects.Resource, new(sts.Resource)),
		reach:     policyengine.Reach{Action: arn.Wildcard(cmp.Or(action, "*")), Resource: arn.Wildcard(resource)},
	}
	q.place.Project = q.resource.Project
	q.answer = &Access{
		Resource:   resource,
		Registered: objects.Resource != nil,
		HasPolicy:  q.resource.Policy != nil,
		Policy:     q.resource.Policy.Terms(q.reach, q.now),
	}
	q.answer.SharedWith = q.sharedWith()
	q.addGuardrails(objects.SystemAccount)
	q.addGuardrails(objects.ResourceAccount)
	if q.admitsOtherAccounts() {
		// This holds even for a caller who sees every role, since another account can make one more.
		q.markUnlisted(inOtherAccounts)
	}
	for _, c := range q.candidates() {
		q.add(c)
	}
	slices.SortFunc(q.answer.Ways, compareWays)
	slices.SortFunc(q.answer.Granters, compareWays)
	slices.Sort(q.answer.Unlisted)
	return q.answer, nil
}

func compareWays(a, b Way) int {
	return cmp.Or(cmp.Compare(a.Role, b.Role), cmp.Compare(a.Binding, b.Binding))
}

func allows(terms []policyengine.Terms) bool {
	return slices.ContainsFunc(terms, func(t policyengine.Terms) bool { return t.Effect == "Allow" })
}

// policyMayAllow reports whether the resource's own policy, if it has one, could let anyone through.
func (q *accessQuery) policyMayAllow() bool {
	return !q.answer.HasPolicy || allows(q.answer.Policy)
}

// admitsOtherAccounts reports whether the resource's own policy could let a role of another account through.
func (q *accessQuery) admitsOtherAccounts() bool {
	return len(q.answer.SharedWith) > 0
}

// sharedWith returns the other accounts that the resource's policy could admit.
func (q *accessQuery) sharedWith() []string {
	sharing := q.resource.Policy.Sharing(q.place.Account, q.reach, q.now)
	if sharing.Anyone {
		return []string{"*"}
	}
	accounts := sharing.Accounts
	q.directory.read(func(v *view) {
		for k, ids := range map[*Kind][]string{Principals: sharing.Principals, Roles: sharing.Roles} {
			for _, id := range ids {
				account, exists := v.accountHolding(k, id)
				if exists && isAnotherTenant(account, q.place.Account) {
					accounts = append(accounts, account)
				}
			}
		}
	})
	slices.Sort(accounts)
	return slices.Compact(accounts)
}

// isLocal reports whether an account is the resource's or the system, whose roles need no policy on the resource.
func (q *accessQuery) isLocal(account string) bool {
	return account == "" || account == q.place.Account
}

func (q *accessQuery) markUnlisted(where string) {
	if !slices.Contains(q.answer.Unlisted, where) {
		q.answer.Unlisted = append(q.answer.Unlisted, where)
	}
}

func (q *accessQuery) addGuardrails(owner *sts.Account) {
	if owner == nil {
		return
	}
	terms := owner.Guardrails.Terms(q.reach, q.now)
	target := q.directory.target(Accounts, &account{Meta: Meta{ID: owner.ID}})
	if q.by.Can(Accounts.Action("Get"), target) {
		q.answer.Guardrails = append(q.answer.Guardrails, terms...)
	} else if len(terms) > 0 {
		warning := fmt.Sprintf("guardrails of account %q apply too, and you may not read them", owner.ID)
		q.answer.Warnings = append(q.answer.Warnings, warning)
	}
}

// candidates returns the roles that can be assumed, and the bindings in the resource's account and in the system.
// It compiles another account's role only if the answer could show it, so that their number costs a tenant little.
func (q *accessQuery) candidates() []candidate {
	readable, everywhere := q.by.Reaches(Roles.Action("Get"))
	open := q.admitsOtherAccounts()
	var roles []*dormant
	var grants []*grant
	q.directory.read(func(v *view) {
		for _, role := range v.roles {
			shown := open && (everywhere || slices.Contains(readable, role.account))
			if role.assumable && (q.isLocal(role.account) || shown) {
				roles = append(roles, role)
				grants = append(grants, nil)
			}
		}
		for _, g := range v.grants {
			live := g.enabled && (g.ExpiresAt.IsZero() || q.now.Before(g.ExpiresAt))
			if !live || !q.isLocal(g.Scope.Account) && g.Scope.Account != sts.SystemAccount {
				continue
			}
			role := v.roles[g.role]
			if role != nil && !role.assumable && (q.isLocal(role.account) || open) {
				roles = append(roles, role)
				grants = append(grants, g)
			}
		}
	})
	all := make([]candidate, len(roles))
	for i, role := range roles {
		all[i] = candidate{role.wake(), grants[i]}
	}
	return all
}

// add lists a candidate as a way, as a granter, as both or not at all.
func (q *accessQuery) add(c candidate) {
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
func (q *accessQuery) reaches(c candidate) bool {
	return q.policyMayAllow() &&
		c.scope().Contains(q.place) &&
		c.role.Access.MayAllow(q.reach) &&
		allows(c.role.Access.Terms(q.reach, q.now))
}

// grantingActions returns those of a candidate's actions by which its holder could get the resource without help.
func (q *accessQuery) grantingActions(c candidate) []string {
	if !q.isLocal(c.role.Account) {
		return nil
	}
	scope := c.scope()
	var actions []string
	if scope.Contains(q.place) {
		actions = append(actions, sts.ActionGrantAccess)
		if q.answer.Registered {
			// Without its registration a resource has no policy, and can be registered in another project.
			actions = append(actions, Resources.Action("Delete"))
		}
		if q.answer.HasPolicy {
			actions = append(actions, Resources.Action("Update"))
		}
	}
	if !q.answer.Registered && scope.Project != "" {
		// Registering the ARN in a project puts it within the bindings of that project.
		actions = append(actions, Resources.Action("Create"))
	}
	if mayContainRoles(scope) {
		// Either lets its holder's own workload pass for one that a role trusts.
		actions = append(actions, ReferenceSets.Action("Update"), sts.ActionAssertEnv)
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
	return err == nil && (name.Type == "iam/"+Roles.Name || name.Type == "iam/"+ReferenceSets.Name)
}

// describe returns as much of a way as the caller may see, and the account that has made it.
func (q *accessQuery) describe(c candidate) (way Way, owner string, visible bool) {
	way = Way{Role: c.role.ID, RoleAccount: c.role.Account}
	roleTarget := q.directory.target(Roles, &role{Meta: Meta{ID: c.role.ID}, AccountID: c.role.Account})
	roleVisible := c.role.Public || q.by.Can(Roles.Action("Get"), roleTarget)
	if roleVisible {
		assuming := policyengine.Reach{Action: arn.Wildcard(policyengine.AssumeRole), Resource: anyName}
		way.Trust = c.role.Trust.Terms(assuming, q.now)
		way.Access = c.role.Access.Terms(q.reach, q.now)
	}
	for _, risk := range c.role.AcceptRisks {
		if q.resource.Policy == nil || risk == env.RiskUnpinned || slices.Contains(q.resource.AcceptRisks, risk) {
			way.AcceptRisks = append(way.AcceptRisks, risk)
		}
	}
	g := c.grant
	if g == nil {
		return way, c.role.Account, roleVisible
	}
	way.Binding = g.ID
	way.Principal = g.holder.id
	way.Scope = g.Scope.String()
	way.ExpiresAt = g.ExpiresAt
	way.When = g.When.Terms(policyengine.Reach{Action: anyName, Resource: anyName}, q.now)
	owner = g.Scope.Account
	if owner == sts.SystemAccount {
		owner = ""
	}
	bindingTarget := q.directory.target(Bindings, &binding{Meta: Meta{ID: g.ID}, AccountID: owner, Scope: way.Scope})
	return way, owner, q.by.Can(Bindings.Action("Get"), bindingTarget)
}
