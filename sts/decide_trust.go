package sts

import (
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// An admission says that a role's trust policy admitted a session.
type admission struct {
	// revision is that of the objects at the time. At any other, the policy is asked again.
	revision int64
	// unnamed is set if the principal is in an account that the policy does not name.
	unnamed bool
}

// checkTrust is step 1 of a decision. It runs when a role is assumed and again for each access,
// so that a session does not outlive the policy or the release that admitted it.
func (d *decision) checkTrust() (verdict, admission) {
	if d.request.purpose == forAccess {
		if d.session.token.Role == "" {
			// Its rights come from bindings, which name their principal and need no trust policy.
			return passed, admission{}
		}
		earlier := d.request.admission
		if earlier.revision != 0 && earlier.revision == d.objects.Revision {
			return passed, earlier
		}
	}
	if d.objects.Role == nil {
		return deny(api.InvalidToken, "the session has no role"), admission{}
	}
	v := d.checkTrustPolicy(d.objects.Role)
	return v, admission{revision: d.objects.Revision, unnamed: v.policy.Unnamed}
}

// checkTrustPolicy asks the role's list of risks and its trust policy, about the request that assumed the role.
func (d *decision) checkTrustPolicy(role *Role) verdict {
	principal := d.objects.Principal
	if v := checkMayBeNamed(d.objects, d.session.token.Authenticated); v.denied() {
		return v
	}
	outsider := d.objects.isOutsider()
	if !outsider {
		if v := d.checkRisks(role.step(stepRisks), role.AcceptRisks, role.Account); v.denied() {
			return v
		}
	}

	in := d.trustInput()
	trust := d.ask(role.step(stepTrust), role.Trust, &in)
	if role.Trust == nil && !outsider {
		return deny(api.TrustDenied, "role %q has no trust policy, so it cannot be assumed", role.ID)
	}
	if role.Trust == nil || trust.Closed {
		return deny(api.TrustDenied, "role %q is not open to principals of account %q", role.ID, principal.Account)
	}
	// An outsider's risks are checked only now, so that it learns nothing about a role that is closed to it.
	if outsider {
		if v := d.checkRisks(role.step(stepRisks), role.AcceptRisks, role.Account); v.denied() {
			return v
		}
	}
	if !trust.Allowed {
		return deniedBy(trust, api.TrustDenied,
			"the trust policy of role %q does not admit principal %q with these claims", role.ID, principal.ID)
	}
	// Anyone can rent a confidential VM, so genuine evidence alone says nothing about who is asking.
	if d.isUnpinned(trust) && !slices.Contains(role.AcceptRisks, env.RiskUnpinned) {
		return d.denyUnpinned(role.step(stepRisks), d.objects.RoleAccount, trust)
	}
	return grantedBy(trust, "")
}

// isUnpinned reports whether nothing but "some TEE" has identified a session that a policy allows.
func (d *decision) isUnpinned(answer policyengine.Result) bool {
	// Any account can sign its own principals in, so that counts only if the policy names the account.
	signedIn := d.session.token.Authenticated && !answer.Unnamed
	// Bare claims have a risk of their own.
	claims := d.session.claims
	asserted := claims != nil && claims.Source == env.SourceAsserted
	return !answer.Pinned && !signedIn && !asserted
}

// checkMayBeNamed keeps a guest from acting as a principal by only giving its id. That is allowed
// for runtime principals of the role's own account, for which attestation is the credential.
func checkMayBeNamed(objects *Objects, authenticated bool) verdict {
	if authenticated {
		return passed
	}
	principal := objects.Principal
	if objects.isOutsider() {
		return deny(api.Unauthenticated,
			"principal %q is not in the account of role %q, so it needs its own bearer token",
			principal.ID, objects.Role.ID)
	}
	if principal.Type != typeRuntime {
		return deny(api.Unauthenticated,
			"principal %q is not of type runtime, so it needs its own bearer token", principal.ID)
	}
	return passed
}
