package sts

import (
	"cmp"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// decideAssuming says whether the session may have its role.
func (s *session) decideAssuming() verdict {
	admitted := s.admit()
	if !admitted.allowed() {
		return admitted
	}
	if v := s.checkGuardrails(s.assumingInput()); !v.allowed() {
		return v
	}
	return admitted
}

// admit checks that a role's risk list and trust policy admit the session. It
// runs when the role is assumed, and again for each access, on the request as
// it was then.
func (s *session) admit() verdict {
	role := s.Objects.Role
	if v := s.mayBeNamed(); !v.allowed() {
		return v
	}
	// An outsider learns which risks the role accepts only if the role is open to its account.
	outsider := s.isOutsider()
	if !outsider {
		if v := s.checkRisks(role.step(stepRisks), role.AcceptRisks, role.Account); !v.allowed() {
			return v
		}
	}
	trust := s.consult(role.step(stepTrust), role.Trust, s.assumingInput())
	if outsider && role.Trust != nil && !trust.Closed {
		if v := s.checkRisks(role.step(stepRisks), role.AcceptRisks, role.Account); !v.allowed() {
			return v
		}
	}
	switch {
	case role.Trust == nil && !outsider:
		return refuse(api.TrustDenied, "role %q has no trust policy, so it cannot be assumed", role.ID)
	case role.Trust == nil, trust.Closed:
		return refuse(api.TrustDenied, "role %q is not open to principals of account %q", role.ID, s.Principal.Account)
	case !trust.Allowed:
		return deny(api.TrustDenied, trust,
			"the trust policy of role %q does not admit principal %q with these claims", role.ID, s.Principal.ID)
	case s.isUnpinned(trust) && !slices.Contains(role.AcceptRisks, env.RiskUnpinned):
		return s.refuseUnpinned(role.step(stepRisks), trust)
	default:
		return allowBy(trust, "")
	}
}

// isUnpinned reports whether nothing but "some TEE" has identified a session that a policy allows.
func (s *session) isUnpinned(result policyengine.Result) bool {
	// Any account can sign its own principals in, so that counts only if the policy names the account.
	signedIn := s.Authenticated && !result.Unnamed
	// Bare claims have a risk of their own.
	asserted := s.env != nil && s.env.Source == env.SourceAsserted
	return !result.Pinned && !signedIn && !asserted
}

// mayBeNamed checks that a principal who showed no credential needs none but attestation.
func (s *session) mayBeNamed() verdict {
	principal := s.Principal
	switch {
	case s.Authenticated:
		return passed
	case principal.Type != "runtime":
		return refuse(api.Unauthenticated, "principal %q is not of type runtime, so it needs its own bearer token", principal.ID)
	case s.isOutsider():
		return refuse(api.Unauthenticated,
			"principal %q is not in the account of role %q, so it needs its own bearer token", principal.ID, s.Objects.Role.ID)
	default:
		return passed
	}
}

// roleBoundary is the boundary of a role's trust and access policies.
func (s *session) roleBoundary(role *Role) policyengine.Boundary {
	return policyengine.Boundary{
		Owner:       cmp.Or(role.Account, SystemAccount),
		RoleAccount: role.Account,
		HideProfile: s.hideProfile,
	}
}
