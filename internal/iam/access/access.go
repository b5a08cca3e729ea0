// Package access answers the question who could reach a resource.
//
// It reads only the directory, and changes nothing. An answer may list too many ways to the resource, but never
// too few: it evaluates no condition, and where the caller may not see a role or a binding, it says that there is more.
package access

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/directory"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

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
	// binding is nil for a role that is assumed.
	binding *directory.Binding
}

// scope returns where the candidate's role applies.
func (c candidate) scope() sts.Scope {
	if c.binding == nil {
		return sts.Scope{}
	}
	return c.binding.Scope
}

// A query collects the answer about one resource.
type query struct {
	directory *directory.Directory
	caller    *sts.Authority
	now       time.Time
	// place is the resource's ARN, account and project.
	place sts.Scope
	// resource is empty if the ARN is not registered.
	resource *sts.Resource
	reach    policyengine.Reach
	answer   *Access
}

// A Question is about a resource that the caller has been allowed to ask about.
type Question struct {
	Caller *sts.Authority
	// ARN is as the caller gave it.
	ARN string
	// Action may have stars. If it is empty, it is any.
	Action string
	// Place has the resource's account and ARN, and Objects are the directory's for that place.
	Place   sts.Scope
	Objects sts.Objects
	Now     time.Time
}

// Analyze says who could do the action on the resource.
func Analyze(d *directory.Directory, question Question) *Access {
	q := newQuery(d, question)
	q.answer.SharedWith = q.sharedWith()
	q.addGuardrails(question.Objects.SystemAccount)
	q.addGuardrails(question.Objects.ResourceAccount)
	if q.admitsOtherAccounts() {
		// This is true even for a caller who sees every role, since another account can make one more.
		q.markUnlisted(inOtherAccounts)
	}
	for _, c := range q.candidates() {
		q.add(c)
	}
	slices.SortFunc(q.answer.Ways, compareWays)
	slices.SortFunc(q.answer.Granters, compareWays)
	slices.Sort(q.answer.Unlisted)
	return q.answer
}

func newQuery(d *directory.Directory, question Question) *query {
	q := &query{
		directory: d,
		caller:    question.Caller,
		now:       question.Now,
		place:     question.Place,
		resource:  cmp.Or(question.Objects.Resource, new(sts.Resource)),
		reach: policyengine.Reach{
			Action:   arn.Wildcard(cmp.Or(question.Action, "*")),
			Resource: arn.Wildcard(question.ARN),
		},
	}
	q.place.Project = q.resource.Project
	q.answer = &Access{
		Resource:   question.ARN,
		Registered: question.Objects.Resource != nil,
		HasPolicy:  q.resource.Policy != nil,
		Policy:     q.resource.Policy.Terms(q.reach, q.now),
	}
	return q
}

func compareWays(a, b Way) int {
	return cmp.Or(cmp.Compare(a.Role, b.Role), cmp.Compare(a.Binding, b.Binding))
}

func allows(terms []policyengine.Terms) bool {
	return slices.ContainsFunc(terms, func(t policyengine.Terms) bool { return t.Effect == "Allow" })
}

// policyMayAllow reports whether the resource's own policy, if it has one, could let anyone through.
func (q *query) policyMayAllow() bool {
	return !q.answer.HasPolicy || allows(q.answer.Policy)
}

// admitsOtherAccounts reports whether the resource's own policy could let a role of another account through.
func (q *query) admitsOtherAccounts() bool {
	return len(q.answer.SharedWith) > 0
}

// sharedWith returns the other accounts that the resource's policy could admit.
func (q *query) sharedWith() []string {
	sharing := q.resource.Policy.Sharing(q.place.Account, q.reach, q.now)
	if sharing.Anyone {
		return []string{"*"}
	}
	accounts := slices.Concat(
		sharing.Accounts,
		q.otherTenantsOf(object.Principals, sharing.Principals),
		q.otherTenantsOf(object.Roles, sharing.Roles),
	)
	slices.Sort(accounts)
	return slices.Compact(accounts)
}

// isLocal reports whether an account is the resource's or the system, whose roles need no policy on the resource.
func (q *query) isLocal(account string) bool {
	return account == "" || account == q.place.Account
}

func (q *query) markUnlisted(where string) {
	if !slices.Contains(q.answer.Unlisted, where) {
		q.answer.Unlisted = append(q.answer.Unlisted, where)
	}
}

func (q *query) addGuardrails(owner *sts.Account) {
	if owner == nil {
		return
	}
	terms := owner.Guardrails.Terms(q.reach, q.now)
	target := q.directory.Target(object.Accounts, &object.Account{Meta: object.Meta{ID: owner.ID}})
	if q.caller.Can(object.Accounts.Action("Get"), target) {
		q.answer.Guardrails = append(q.answer.Guardrails, terms...)
	} else if len(terms) > 0 {
		warning := fmt.Sprintf("guardrails of account %q apply too, and you may not read them", owner.ID)
		q.answer.Warnings = append(q.answer.Warnings, warning)
	}
}

// otherTenantsOf returns the accounts of some objects, without the system and the resource's own.
func (q *query) otherTenantsOf(k *object.Kind, ids []string) (accounts []string) {
	for _, id := range ids {
		account, exists := q.directory.AccountOf(k, id)
		if exists && object.IsAnotherTenant(account, q.place.Account) {
			accounts = append(accounts, account)
		}
	}
	return accounts
}
