package sts

import (
	"cmp"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file and admit.go are the one authorization path. Assuming a role,
// evaluating, and calling Vouchsafe's own API all come through it.

var overBudget = refuse(api.LimitExceeded, "the policies need more steps than the budget of one request; send smaller batches")

// decide says whether the session may have an access now.
func (s *session) decide(a access, sourceIP string) verdict {
	if s.budget == nil {
		s.budget = new(policyengine.Budget)
	}
	v := s.decideWithinBudget(a, sourceIP)
	if s.budget.Exhausted() {
		return overBudget
	}
	return v
}

func (s *session) decideWithinBudget(a access, sourceIP string) verdict {
	if v := s.checkStillAdmitted(); !v.allowed() {
		return v
	}
	in := s.accessInput(a, sourceIP)
	var granted verdict
	if s.token.Role == "" {
		granted = s.decideByBindings(a, in)
	} else {
		granted = s.decideAs(s.Objects.Role, in)
		granted.role = s.Objects.Role
	}
	if !granted.allowed() {
		return granted
	}
	// Only a caller who could otherwise have the resource learns what its owner has revoked.
	if v := s.checkRevokedAt(a.arn.Account); !v.allowed() {
		return v
	}
	in.Principal = s.principalInput(granted.role)
	if v := s.checkGuardrails(in); !v.allowed() {
		v.role, v.binding = granted.role, granted.binding
		return v
	}
	return granted
}

// checkStillAdmitted asks a role token's trust policy again, once for each revision of the objects.
func (s *session) checkStillAdmitted() verdict {
	if s.token.Role == "" || s.admittedAt != 0 && s.admittedAt == s.Revision {
		return passed
	}
	v := s.admit()
	if v.allowed() {
		s.admittedAt = s.Revision
		s.admission = v.policy
	}
	return v
}

func (s *session) decideByBindings(a access, in *policyengine.Input) verdict {
	if !s.covers(a.Action) {
		return refuse(api.ScopeDenied, "the token's scopes do not include %s", a.Action)
	}
	outcome := refuse(api.AccessDenied, "principal %q holds no role that allows %s on this resource", s.Subject, a.Action)
	for i := 0; i < len(s.Bindings) && !s.budget.Exhausted(); i++ {
		b := &s.Bindings[i]
		if !b.liveAt(s.now) || !a.liesIn(b.Scope, in.Resource.Project) {
			continue
		}
		when := s.askCondition(b, in)
		if !when.Allowed && when.Err == nil {
			continue
		}
		v := s.decideAs(b.Role, in)
		v.role, v.binding = b.Role, b.ID
		if v.code == api.AccessDenied && v.policy.Denied {
			// A Deny in one role outweighs the others, also where its binding's condition errs.
			return v
		}
		if when.Allowed && v.code != api.AccessDenied && !outcome.allowed() {
			outcome = v
		}
	}
	return outcome
}

func (b *Binding) liveAt(now time.Time) bool {
	return b.Role.Trust == nil && (b.ExpiresAt.IsZero() || now.Before(b.ExpiresAt))
}

// askCondition evaluates a binding's `when`. The binding names its principal, so no boundary applies.
func (s *session) askCondition(b *Binding, in *policyengine.Input) policyengine.Result {
	if b.When == nil {
		return policyengine.Result{Allowed: true}
	}
	in.Principal = s.principalInput(b.Role)
	in.Env = s.claimsFor(in.Resource.Account)
	in.Boundary = policyengine.Boundary{HideProfile: s.hideProfile}
	in.GuardsDeny = b.Role.Access.HasDeny()
	result := s.consult(Step{Name: stepBinding, Kind: "binding", ID: b.ID, Account: b.Scope.Account}, b.When, in)
	in.GuardsDeny = false
	return result
}

// decideAs asks the role and the resource's owner. Both must agree.
func (s *session) decideAs(role *Role, in *policyengine.Input) verdict {
	in.Principal = s.principalInput(role)
	owner := in.Resource.Account
	foreign := role.Account != "" && role.Account != owner

	// Another account's role could read the resource's tags from its own verdicts, so the owner goes first.
	if foreign && owner != "" {
		if v := s.askForeignOwner(role, in); !v.allowed() {
			return s.orBoundDeny(role, in, v)
		}
	}
	granted := s.askRole(role, in)
	if !granted.allowed() {
		return granted
	}
	if foreign && owner == "" {
		return refuse(api.CrossAccountDenied, "the resource is not an ARN, so no account owns it and only a system role can reach it")
	}
	if !foreign {
		if v := s.askOwnOwner(role, in); !v.allowed() {
			return v
		}
	}
	if v := s.checkPlaintext(role, in); !v.allowed() {
		return v
	}
	return granted
}

// askRole asks the role's access policy.
func (s *session) askRole(role *Role, in *policyengine.Input) verdict {
	// A system role acts for the resource's owner, so it believes the claims that the owner does.
	account := cmp.Or(role.Account, in.Resource.Account)
	in.Env = s.claimsFor(account)
	in.Boundary = s.roleBoundary(role)
	in.Boundary.Unnamed = s.admission.Unnamed
	result := s.consult(role.step(stepAccess), role.Access, in)
	if !result.Allowed {
		return denyAccess(role, in, result)
	}
	if s.token.Role == "" { // no admission has judged the claims that came with the request
		if v := s.checkRevokedAt(role.Account); !v.allowed() {
			return v
		}
		if v := s.checkRisks(role.step(stepRisks), role.AcceptRisks, account); !v.allowed() {
			return v
		}
	}
	return allowBy(result, "allowed")
}

func denyAccess(role *Role, in *policyengine.Input, result policyengine.Result) verdict {
	return deny(api.AccessDenied, result, "the access policy of role %q does not allow %s on this resource", role.ID, in.Request.Action)
}

// orBoundDeny returns the Deny of a bound role that the resource's owner has not admitted, or else the owner's
// refusal. Such a Deny must still outweigh the principal's other roles, but it may not see the registration.
func (s *session) orBoundDeny(role *Role, in *policyengine.Input, refusal verdict) verdict {
	if s.token.Role != "" || !role.Access.HasDeny() {
		return refusal
	}
	in.Env = s.claimsFor(role.Account)
	in.Boundary = s.roleBoundary(role)
	in.Boundary.HideRegistration = true
	result := s.consult(role.step(stepAccess), role.Access, in)
	if result.Denied {
		return denyAccess(role, in, result)
	}
	return refusal
}

// askOwnOwner asks the resource's policy, if it has one, about a role of its own account or the system.
func (s *session) askOwnOwner(role *Role, in *policyengine.Input) verdict {
	if s.Resource == nil || s.Resource.Policy == nil {
		return passed
	}
	if v := s.checkRisks(resourceStep(in), s.Resource.AcceptRisks, in.Resource.Account); !v.allowed() {
		return v
	}
	result := s.askResource(role, s.Resource.Policy, in)
	if !result.Allowed {
		return denyResource(in, result)
	}
	return passed
}

// askForeignOwner asks the resource's policy about another account's role. Unless that policy is open to
// the account, the answer is the same whether the resource has one, has none, or is not registered.
func (s *session) askForeignOwner(role *Role, in *policyengine.Input) verdict {
	var policy *policyengine.Policy
	if s.Resource != nil {
		policy = s.Resource.Policy
	}
	result := s.askResource(role, policy, in)
	if policy == nil || result.Closed {
		s.renameLastStep(stepCrossAccount)
		return refuse(api.CrossAccountDenied,
			"the resource belongs to another account than role %q, so its owner must register it with a policy that allows this", role.ID)
	}
	if v := s.checkRisks(resourceStep(in), s.Resource.AcceptRisks, in.Resource.Account); !v.allowed() {
		return v
	}
	switch {
	case !result.Allowed:
		return denyResource(in, result)
	case result.FirmwareOnly && s.isUnpinned(result) && !slices.Contains(s.Resource.AcceptRisks, env.RiskUnpinned):
		// The owner relies on its own pin, whatever the other account's role accepts.
		return s.refuseUnpinned(resourceStep(in), result)
	default:
		return passed
	}
}

func (s *session) askResource(role *Role, policy *policyengine.Policy, in *policyengine.Input) policyengine.Result {
	owner := in.Resource.Account
	in.Env = s.claimsFor(owner)
	in.Boundary = policyengine.Boundary{
		Owner:       owner,
		RoleAccount: role.Account,
		Unnamed:     s.admission.Unnamed,
		StrictPins:  s.ResourceAccount != nil && s.ResourceAccount.StrictPins,
		HideProfile: s.hideProfile,
	}
	return s.consult(resourceStep(in), policy, in)
}

func resourceStep(in *policyengine.Input) Step {
	return Step{Name: stepResource, Kind: "resource", ID: in.Resource.ARN, Account: in.Resource.Account}
}

func denyResource(in *policyengine.Input, result policyengine.Result) verdict {
	return deny(api.ResourceDenied, result, "the resource's own policy does not allow %s", in.Request.Action)
}

// checkGuardrails asks those of the system, the principal's account and the resource's.
func (s *session) checkGuardrails(in *policyengine.Input) verdict {
	in.Env = s.env
	in.Boundary = policyengine.Boundary{}
	if v := s.checkGuardrailsOf(s.SystemAccount, in); !v.allowed() {
		return v
	}
	if v := s.checkGuardrailsOf(s.PrincipalAccount, in); !v.allowed() {
		return v
	}
	in.Boundary.HideProfile = s.hideProfile
	if s.ResourceAccount != s.PrincipalAccount {
		if v := s.checkGuardrailsOf(s.ResourceAccount, in); !v.allowed() {
			return v
		}
	}
	// Claims that the owner does not believe can trip its guardrails, as above, but must not satisfy them.
	in.Env = s.claimsFor(in.Resource.Account)
	if in.Env == s.env {
		return passed
	}
	return s.checkGuardrailsOf(s.ResourceAccount, in)
}

func (s *session) checkGuardrailsOf(account *Account, in *policyengine.Input) verdict {
	if account == nil || account.Guardrails == nil {
		return passed
	}
	step := Step{Name: stepGuardrail, Kind: "account", ID: account.ID, Account: account.ID}
	result := s.consult(step, account.Guardrails, in)
	if result.Denied {
		return deny(api.GuardrailDenied, result, "a guardrail of account %q denies %s", account.ID, in.Request.Action)
	}
	return passed
}
