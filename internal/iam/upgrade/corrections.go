package upgrade

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// This file names the stored objects that mean something else than in the first release.
// The policy engine finds what one policy shows. The rules here need several objects.

// ReviewedLabel says that an object's owner accepts what has changed about it.
const ReviewedLabel = "upgrade=reviewed"

// A Location is an object, or a part of one.
type Location struct {
	Kind string `json:"kind"`
	ID   string `json:"id"`
	// Account is empty for the system's objects.
	Account string `json:"account_id,omitzero"`
	// Where is like "trust_policy.statements[0]", and empty for the whole object.
	Where string `json:"where,omitzero"`
}

// A Correction says what has changed about an object, and which edit restores what was deliberate.
type Correction struct {
	Location

	Message string
}

func (c Correction) String() string {
	place := fmt.Sprintf("%s %q", c.Kind, c.ID)
	if c.Where != "" {
		place += ", " + c.Where
	}
	return place + ": " + c.Message
}

// Corrections returns them by kind and id. reviewed counts the objects that [ReviewedLabel] has kept out.
func (s *Survey) Corrections() (all []Correction, reviewed int) {
	s.index()
	key, value, _ := strings.Cut(ReviewedLabel, "=")
	for _, k := range object.Kinds() {
		for _, id := range s.ids(k) {
			r := &review{Survey: s, Stored: s.objects[k][id]}
			r.run()
			if len(r.found) > 0 && r.Object.Metadata().Labels[key] == value {
				reviewed++
				continue
			}
			all = append(all, r.found...)
		}
	}
	return all, reviewed
}

// A review gathers the corrections of one object.
type review struct {
	*Survey
	*object.Stored

	found []Correction
}

func (r *review) run() {
	switch o := r.Object.(type) {
	case *object.Account:
		guardrails := r.compile(o.GuardrailsField())
		r.checkPolicy("guardrails", guardrails, policyengine.Surroundings{})
	case *object.ReferenceSet:
		r.checkReleases(o)
	case *object.Role:
		r.checkRole(o)
	case *object.Resource:
		r.checkResource(o)
	case *object.Binding:
		r.checkBinding(o)
	case *object.Revocation:
		r.checkRevocation(o)
	}
}

func (r *review) report(where, format string, args ...any) {
	location := Location{Kind: r.Kind.Name, ID: r.ID(), Account: object.OwnerOf(r.Object), Where: where}
	r.found = append(r.found, Correction{Location: location, Message: fmt.Sprintf(format, args...)})
}

// compile returns nil if the field has no policy that works.
func (r *review) compile(field object.PolicyField) *policyengine.Policy {
	policy, err := r.PolicyNames().Compile(field)
	if err != nil {
		r.report(field.Name, "it no longer compiles, so it allows nothing: %v", err)
		return nil
	}
	return policy
}

func (r *review) checkPolicy(field string, policy *policyengine.Policy, around policyengine.Surroundings) {
	around.Find = r.find
	around.Now = r.now
	for _, problem := range policy.Corrections(around) {
		r.report(strings.TrimSuffix(field+"."+problem.Where, "."), "%s", problem.Message)
	}
}

func (r *review) checkReleases(o *object.ReferenceSet) {
	set, err := policyengine.CompileSet(o.ID, o.Releases)
	if err != nil {
		r.report("releases", "they no longer compile, so the set approves nothing: %v", err)
		return
	}
	for _, problem := range set.Corrections(r.now) {
		r.report(problem.Where, "%s", problem.Message)
	}
}

func (r *review) checkRole(o *object.Role) {
	trust := r.compile(o.TrustField())
	accessPolicy := r.compile(o.AccessField())
	owner := cmp.Or(o.AccountID, sts.SystemAccount)
	r.checkPolicy("trust_policy", trust, policyengine.Surroundings{
		Owner:           owner,
		Others:          r.othersOf(owner, trust),
		Access:          accessPolicy,
		AcceptsUnpinned: slices.Contains(o.AcceptRisks, env.RiskUnpinned),
	})
	r.checkPolicy("access_policy", accessPolicy, policyengine.Surroundings{})
	if trust != nil && mayGiveRights(accessPolicy) {
		r.report("", "its rights now end with its token, so a session can no longer give a right that lasts longer; "+
			"set expires_at on the bindings and keys that a session makes, or bind a role without a trust policy")
	}
}

// mayGiveRights reports whether an access policy could allow a change that needs its author to have what it gives.
func mayGiveRights(accessPolicy *policyengine.Policy) bool {
	actions := object.GivingActions()
	return slices.ContainsFunc(actions, func(action string) bool { return accessPolicy.MayAllow(reachOf(action, "*")) })
}

func (r *review) checkResource(o *object.Resource) {
	policy := r.compile(o.PolicyField())
	foreignRoles := map[string]string{}
	for _, c := range r.crossAccountPathsTo(o, "*") {
		if c.account == o.Owner && c.role.Account != "" && c.role.Account != o.Owner {
			foreignRoles[c.role.ID] = c.role.Account
		}
	}
	r.checkPolicy("policy", policy, policyengine.Surroundings{
		Owner:           o.Owner,
		Others:          r.othersOf(o.Owner, nil),
		ForeignRoles:    foreignRoles,
		AcceptsUnpinned: slices.Contains(o.AcceptRisks, env.RiskUnpinned),
	})
	// A token's claims count in one account or in all, so only a binding in the system helps.
	r.checkVouching(o.AcceptRisks, r.sharedWith(o, policy, "*"), "")
	r.checkSecret(o, policy)
}

func (r *review) checkSecret(o *object.Resource, policy *policyengine.Policy) {
	if !o.HasSecret || slices.Contains(o.AcceptRisks, env.RiskPlaintext) {
		return
	}
	accounts := r.sharedWith(o, policy, object.ActionGetSecret)
	for _, c := range r.crossAccountPathsTo(o, object.ActionGetSecret) {
		switch {
		case c.role.Account != "" && c.role.Account != o.Owner:
			// That role needs the resource's policy, which has been asked above.
		case c.account == "":
			accounts = append(accounts, r.tenants...)
		default:
			accounts = append(accounts, c.account)
		}
	}
	accounts = otherAccounts(accounts, o.Owner)
	if accounts == nil {
		return
	}
	r.report("", "an attested session of %s no longer gets its secret without a key to encrypt to; "+
		"let those guests bind a key, or add %q to its accept_risks", listSome("account", accounts), env.RiskPlaintext)
}

// checkVouching reports those who vouch for claims in some accounts, and whom believer no longer believes.
// The believer is empty if it must be the system.
func (r *review) checkVouching(accepted []env.Risk, accounts []string, believer string) {
	scope := sts.Scope{Account: believer}
	if slices.Contains(accepted, env.RiskAsserted) {
		asserters := r.localVouchers(sts.ActionAssertEnv, accounts, believer)
		if asserters != nil {
			r.report("", "bare claims from %s are now absent here, as that right is held in another account; "+
				"if it is to be believed, bind EnvAsserter to it with the scope %s",
				listSome("principal", asserters), scope)
		}
	}
	if r.HasIssuers && !slices.Contains(accepted, env.RiskUnfresh) {
		brokers := r.localVouchers(sts.ActionRelayAttestation, accounts, believer)
		if brokers != nil {
			r.report("", `a token relayed by %s is now "unfresh" here, as that right is held in another account; `+
				"if it is to be believed, bind KeyBroker to it with the scope %s",
				listSome("principal", brokers), scope)
		}
	}
}

func (r *review) checkBinding(o *object.Binding) {
	b := r.bindings[o.ID]
	if b == nil {
		return
	}
	when := r.compile(o.Condition())
	r.checkPolicy(object.ConditionField, when, policyengine.Surroundings{})
	deniesByApproval := len(when.Sets()) > 0 && b.role.Access.HasDeny()
	if deniesByApproval && hasUnguardedApproval(string(*o.When)) {
		r.report(object.ConditionField, "approved() is now an error for a caller without the claim, "+
			"so the Deny of role %q applies to that caller; "+
			"to exempt it, write has(env.measurement) && approved(…), "+
			"or env.image_digest if the releases list that instead", o.RoleID)
	}

	if b.role.RequireProof {
		r.report("", "it now gives nothing to a token without a proof, since role %q has require_proof; "+
			"remove that, or let the role be assumed", o.RoleID)
	}

	account := b.holder.AccountID
	if !b.crosses() || account == sts.SystemAccount {
		return
	}
	if b.scope.Account != "" && b.scope.Account != account {
		r.report("", "it trusts the administrators of account %q, who can now manage principal %q and its keys "+
			"without holding role %q; if you do not trust them, delete it", account, o.PrincipalID, o.RoleID)
	}
	if b.role.Access.MayAllow(anyAccess) {
		r.checkVouching(b.role.AcceptRisks, []string{account}, b.believer())
	}
}

// believer returns the one account that must believe the claims of a binding's holder, or "" if there are more.
func (b *surveyedBinding) believer() string {
	if b.role.Account != "" && b.role.Account != b.scope.Account {
		return ""
	}
	return b.scope.Account
}

// approvalCall matches a call of approved(). Its group is not empty if the call is negated, which always made
// an absent claim an error, or if it follows a test that the claim is there.
var approvalCall = regexp.MustCompile(`(!|\bnot\b|\bhas\(env\.[\w.]+\)\s*(?:&&|and\b))?\s*\bapproved\(`)

func hasUnguardedApproval(condition string) bool {
	calls := approvalCall.FindAllStringSubmatch(condition, -1)
	return slices.ContainsFunc(calls, func(call []string) bool { return call[1] == "" })
}

func (r *review) checkRevocation(o *object.Revocation) {
	const edit = "if that is not meant, delete it"
	value, _ := o.Value.(string)
	switch o.Claim {
	case sts.ClaimTokenID:
		// Nobody wants a revoked token back, and the revocation expires with it.
	case sts.ClaimRole:
		if r.boundRoles[value] {
			r.report("", "it now also revokes the tokens that hold role %q through a binding, "+
				"including all that the first release issued; their holders sign in again; %s", value, edit)
		}
	case sts.ClaimPrincipal:
		revoked, exists := r.objects[object.Principals][value].ObjectOrNil().(*object.Principal)
		tokensMayRemain := r.now.Sub(o.CreatedAt) < object.LongestSession
		switch {
		case !exists:
			// It revokes nothing.
		case revoked.IsGroup():
			r.report("", "it now also revokes the tokens of the members of group %q, "+
				"including all that the first release issued; they sign in again; %s", value, edit)
		case revoked.AccountID == o.AccountID && tokensMayRemain:
			r.report("", "it now revokes the earlier tokens of principal %q everywhere, and not only in account %q; %s",
				value, o.AccountID, edit)
		}
	default:
		if o.AccountID != "" && (len(r.tenants) > 1 || r.hasSystemRoles()) {
			r.report("", "it now also keeps the guests of account %q from the roles and resources of others; "+
				"if that is not meant, replace it with a Deny in this account's roles and resources", o.AccountID)
		}
	}
}

// hasSystemRoles reports whether the operator has made any role.
func (s *Survey) hasSystemRoles() bool {
	for _, found := range s.objects[object.Roles] {
		if object.OwnerOf(found.Object) == "" {
			return true
		}
	}
	return false
}

// listSome names the first few of some objects.
func listSome(kind string, ids []string) string {
	const maxNamed = 5
	var names []string
	for _, id := range ids[:min(len(ids), maxNamed)] {
		names = append(names, strconv.Quote(id))
	}
	text := kind + " " + strings.Join(names, " or ")
	if len(ids) > maxNamed {
		text += fmt.Sprintf(" or %d more", len(ids)-maxNamed)
	}
	return text
}
