package sts

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file is the one authorization path. Assuming a role, evaluating, and
// calling Vouchsafe's own API all come through it.

// A verdict with no code is an allow.
type verdict struct {
	code   api.Code
	reason string // for the caller
	// policy is what the deciding policy said, for the audit log.
	policy  policyengine.Result
	risks   []env.Risk // that were not accepted
	role    *Role
	binding string
}

func (v verdict) allowed() bool { return v.code == "" }

func deny(code api.Code, policy policyengine.Result, format string, args ...any) verdict {
	return verdict{code: code, policy: policy, reason: fmt.Sprintf(format, args...)}
}

func (v verdict) err() error {
	if v.allowed() {
		return nil
	}
	return &api.Error{Code: v.code, Message: v.reason, Risks: riskNames(v.risks)}
}

func riskNames(risks []env.Risk) (names []string) {
	for _, risk := range risks {
		names = append(names, string(risk))
	}
	return names
}

// A session is a token's holder at one moment.
type session struct {
	*token
	Objects

	env      *env.Env            // the token's, or what came with this request
	shown    *env.Env            // what came with this request, beside the token's own
	causes   map[env.Risk]string // of the risks, if attestation came with this request
	unscoped bool                // a service asks about the principal itself, with no token
	proven   bool                // a DPoP proof came with this request
	now      time.Time
	// admitted is the revision at which the role last admitted it, so that a batch asks once.
	admitted int64
	input    policyengine.Input // room for each access in turn
	// These two are set when a recorded request is gone over again.
	asked       time.Time
	explanation *Explanation
}

// stands checks that the token's principal and role are still there, and that nothing revokes it.
func (s *session) stands() error {
	if err := s.token.stands(s.Objects, s.now); err != nil {
		return invalidToken(err)
	}
	account := ""
	if s.Objects.Role != nil {
		account = s.Objects.Role.Account
	}
	return s.checkRevoked("", account).err()
}

// admit checks that a role's risk list and trust policy admit the session. It
// runs when the role is assumed, and again for each access, on the request as
// it was then.
func (s *session) admit() verdict {
	principal, role := s.Principal, s.Objects.Role
	if v := s.mayBeNamed(); !v.allowed() {
		return v
	}
	if v := s.checkRisks(role.step(stepRisks), role.AcceptRisks); !v.allowed() {
		return v
	}
	result := s.consult(role.step(stepTrust), role.Trust, s.assumingInput())
	switch {
	case role.Trust == nil:
		return deny(api.TrustDenied, result, "role %q has no trust policy, so it cannot be assumed", role.ID)
	case !result.Allowed:
		return deny(api.TrustDenied, result, "the trust policy of role %q does not admit principal %q with these claims", role.ID, principal.ID)
	case !result.Pinned && !s.Authenticated && s.env.Source != env.SourceAsserted && !slices.Contains(role.AcceptRisks, env.RiskUnpinned):
		v := s.refuseRisks(role.step(stepRisks), []env.Risk{env.RiskUnpinned})
		v.policy = result
		return v
	default:
		return verdict{policy: result}
	}
}

func (s *session) decideAssuming() verdict {
	v := s.admit()
	if !v.allowed() {
		return v
	}
	return s.guard(s.assumingInput(), v)
}

// guard returns the allow, unless a guardrail of the system, the principal's account or the resource's denies.
func (s *session) guard(in *policyengine.Input, allow verdict) verdict {
	for i, account := range [...]*Account{s.SystemAccount, s.PrincipalAccount, s.ResourceAccount} {
		if account == nil || account.Guardrails == nil || i == 2 && account == s.PrincipalAccount {
			continue
		}
		if result := s.consult(Step{Name: stepGuardrail, Kind: "account", ID: account.ID, Account: account.ID}, account.Guardrails, in); result.Denied {
			v := deny(api.GuardrailDenied, result, "a guardrail of account %q denies %s", account.ID, in.Request.Action)
			v.role, v.binding = allow.role, allow.binding
			return v
		}
	}
	return allow
}

// mayBeNamed checks that a principal who showed no credential needs none but attestation.
func (s *session) mayBeNamed() verdict {
	switch principal, role := s.Principal, s.Objects.Role; {
	case s.Authenticated:
		return verdict{}
	case principal.Type != "runtime":
		return deny(api.Unauthenticated, policyengine.Result{}, "principal %q is not of type runtime, so it needs its own bearer token", principal.ID)
	case role.Account != "" && role.Account != principal.Account:
		return deny(api.Unauthenticated, policyengine.Result{}, "principal %q is not in the account of role %q, so it needs its own bearer token", principal.ID, role.ID)
	default:
		return verdict{}
	}
}

// decide says whether the session may have an access now.
func (s *session) decide(a access, sourceIP string) verdict {
	var v verdict
	if s.token.Role != "" && (s.admitted == 0 || s.admitted != s.Revision) {
		if v = s.admit(); !v.allowed() {
			return v
		}
		s.admitted = s.Revision
	}
	in := &s.input
	*in = policyengine.Input{
		Env: s.env, Resource: s.resourceInput(a), Sets: s.Sets, Now: s.now,
		Request: policyengine.Request{
			Action: a.Action, Resource: a.Resource, Time: cmp.Or(s.asked, s.now), SourceIP: sourceIP, Audience: s.Audience, Context: orEmpty(a.Context),
		},
	}
	if role := s.Objects.Role; s.token.Role == "" {
		v = s.decideByBindings(a, in)
	} else {
		v = s.decideAs(role, in)
		v.role = role
	}
	// Only a caller who could otherwise have the resource learns what its owner has revoked.
	if owner := a.arn.Account; v.allowed() && owner != "" && (s.Objects.Role == nil || owner != s.Objects.Role.Account) {
		if revoked := s.checkRevoked(owner); !revoked.allowed() {
			return revoked
		}
	}
	if !v.allowed() {
		return v
	}
	in.Principal = s.principalInput(v.role)
	return s.guard(in, v)
}

// covers reports whether the token's scopes, and those of its API key as they are now, include an action.
func (s *session) covers(action string) bool {
	return s.unscoped || covers(s.Scopes, action) && (s.APIKeyID == "" || covers(s.APIKey.Scopes, action))
}

func (s *session) decideByBindings(a access, in *policyengine.Input) verdict {
	if !s.covers(a.Action) {
		return deny(api.ScopeDenied, policyengine.Result{}, "the token's scopes do not include %s", a.Action)
	}
	outcome := deny(api.AccessDenied, policyengine.Result{}, "principal %q holds no role that allows %s on this resource", s.Subject, a.Action)
	for i := range s.Bindings {
		b := &s.Bindings[i]
		if !b.liveAt(s.now) || !a.liesIn(b.Scope, in.Resource.Project) {
			continue
		}
		in.Principal = s.principalInput(b.Role)
		when := policyengine.Result{Allowed: true}
		if b.When != nil {
			if when = s.consult(Step{Name: stepBinding, Kind: "binding", ID: b.ID, Account: b.Scope.Account}, b.When, in); !when.Allowed && when.Err == nil {
				continue
			}
		}
		v := s.decideAs(b.Role, in)
		v.role, v.binding = b.Role, b.ID
		switch {
		case v.code == api.AccessDenied && v.policy.Denied:
			return v // a Deny in one role outweighs the others, also where its binding's condition errs
		case v.code == api.AccessDenied || !when.Allowed || outcome.allowed():
		default:
			outcome = v
		}
	}
	return outcome
}

func (b *Binding) liveAt(now time.Time) bool {
	return b.Role.Trust == nil && (b.ExpiresAt.IsZero() || now.Before(b.ExpiresAt))
}

func (s *session) decideAs(role *Role, in *policyengine.Input) verdict {
	in.Principal = s.principalInput(role)
	result := s.consult(role.step(stepAccess), role.Access, in)
	if !result.Allowed {
		return deny(api.AccessDenied, result, "the access policy of role %q does not allow %s on this resource", role.ID, in.Request.Action)
	}
	if s.token.Role == "" { // no admission has judged the claims that came with the request
		if v := s.checkRevoked(role.Account); !v.allowed() {
			return v
		}
		if v := s.checkRisks(role.step(stepRisks), role.AcceptRisks); !v.allowed() {
			return v
		}
	}
	switch {
	case s.Resource != nil && s.Resource.Policy != nil:
		step := Step{Name: stepResource, Kind: "resource", ID: in.Resource.ARN, Account: in.Resource.Account}
		if v := s.checkRisks(step, s.Resource.AcceptRisks); !v.allowed() {
			return v
		}
		if owner := s.consult(step, s.Resource.Policy, in); !owner.Allowed {
			return deny(api.ResourceDenied, owner, "the resource's own policy does not allow %s", in.Request.Action)
		}
	case role.Account == "" || role.Account == in.Resource.Account:
	case in.Resource.Account == "":
		return deny(api.CrossAccountDenied, policyengine.Result{}, "the resource is not an ARN, so no account owns it and only a system role can reach it")
	default:
		return deny(api.CrossAccountDenied, policyengine.Result{}, "the resource belongs to another account than role %q, so its owner must register it with a policy that allows this", role.ID)
	}
	return verdict{reason: "allowed", policy: result}
}

// covers reports whether scopes include an action.
func covers(scopes []string, action string) bool {
	return slices.Contains(scopes, action) || (policyengine.OwnAction(action) && slices.Contains(scopes, api.IAM))
}

func (s *session) checkRisks(of Step, accepted []env.Risk) verdict {
	var refused []env.Risk
	if s.env != nil {
		for _, risk := range s.env.Risks {
			if !slices.Contains(accepted, risk) {
				refused = append(refused, risk)
			}
		}
	}
	if refused == nil {
		return verdict{}
	}
	return s.refuseRisks(of, refused)
}

func (s *session) refuseRisks(of Step, risks []env.Risk) verdict {
	var each []string
	for _, risk := range risks {
		cause := risk.Meaning()
		if given := s.causes[risk]; given != "" {
			cause = given
		}
		each = append(each, fmt.Sprintf("%q (%s; %s)", risk, cause, risk.Remedy()))
	}
	v := deny(api.RiskNotAccepted, policyengine.Result{}, "%s %q does not accept the risk %s; to accept a risk, add it to the %s's accept_risks",
		of.Kind, of.ID, strings.Join(each, ", nor "), of.Kind)
	v.risks, of.Name, of.Risks, of.Reason = risks, stepRisks, risks, "it does not accept "+strings.Join(riskNames(risks), ", nor ")
	s.note(of)
	return v
}
