package sts

import (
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
	policy policyengine.Result
	risks  []env.Risk // that were not accepted
	role   *Role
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

func (v verdict) record(r *Record) {
	r.Allowed, r.Code, r.Reason = v.allowed(), v.code, v.reason
	if v.policy != (policyengine.Result{}) {
		r.Detail = v.policy.Reason()
	}
	if v.role != nil {
		r.Role = v.role.ID
	}
}

// A session is a token's holder at one moment.
type session struct {
	*token
	Objects

	env    *env.Env            // the token's, or what came with this request
	shown  *env.Env            // what came with this request, beside the token's own
	causes map[env.Risk]string // of the risks, if attestation came with this request
	proven bool                // a DPoP proof came with this request
	now    time.Time
}

// stands checks that the token's principal and role are still there, and that nothing revokes it.
func (s *session) stands() error {
	if err := s.token.stands(s.Objects); err != nil {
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
	if v := s.checkRisks("role", role.ID, role.AcceptRisks); !v.allowed() {
		return v
	}
	name := ObjectARN(role.Account, "role", role.ID)
	roleARN := name.String()
	result := role.Trust.Evaluate(&policyengine.Input{
		Principal: s.principalInput(role),
		Env:       s.env,
		Resource: policyengine.Resource{
			ARN: roleARN, Account: name.Account, Type: name.Type, Name: name.Name, Registered: &yes,
			Aliases: []string{role.ID, roleARN[len(roleARN)-len("role/")-len(role.ID):]},
		},
		Request: policyengine.Request{
			Action: policyengine.AssumeRole, Resource: roleARN, Time: time.Unix(s.IssuedAt, 0),
			SourceIP: s.SourceIP, Audience: s.Audience, Context: orEmpty(s.Custom),
		},
		Sets: s.Sets, Now: s.now,
	})
	switch {
	case role.Trust == nil:
		return deny(api.TrustDenied, result, "role %q has no trust policy, so it cannot be assumed", role.ID)
	case !result.Allowed:
		return deny(api.TrustDenied, result, "the trust policy of role %q does not admit principal %q with these claims", role.ID, principal.ID)
	case !result.Pinned && !s.Authenticated && s.env.Source != env.SourceAsserted && !slices.Contains(role.AcceptRisks, env.RiskUnpinned):
		v := s.refuseRisks("role", role.ID, []env.Risk{env.RiskUnpinned})
		v.policy = result
		return v
	default:
		return verdict{policy: result}
	}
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
	if owner := a.arn.Account; owner != "" && (s.Objects.Role == nil || owner != s.Objects.Role.Account) {
		if v := s.checkRevoked(owner); !v.allowed() {
			return v
		}
	}
	roles := s.Bound
	if s.token.Role != "" {
		if v := s.admit(); !v.allowed() {
			return v
		}
		roles = []*Role{s.Objects.Role}
	} else if !covers(s.Scopes, a.Action) {
		return deny(api.ScopeDenied, policyengine.Result{}, "the token's scopes do not include %s", a.Action)
	}

	in := &policyengine.Input{
		Env:      s.env,
		Resource: s.resourceInput(a),
		Sets:     s.Sets,
		Request: policyengine.Request{
			Action: a.Action, Resource: a.Resource, Time: s.now, SourceIP: sourceIP, Audience: s.Audience, Context: orEmpty(a.Context),
		},
	}
	var outcome verdict
	for i, role := range roles {
		v := s.decideAs(role, in)
		v.role = role
		if v.code == api.AccessDenied && v.policy.Denied {
			return v // a Deny in one role outweighs the others
		}
		if i == 0 || (v.allowed() && !outcome.allowed()) {
			outcome = v
		}
	}
	if len(roles) == 0 {
		return deny(api.AccessDenied, policyengine.Result{}, "principal %q holds no role that allows %s on this resource", s.Subject, a.Action)
	}
	return outcome
}

func (s *session) decideAs(role *Role, in *policyengine.Input) verdict {
	if s.token.Role == "" { // no admission has judged the claims that came with the request
		if v := s.checkRevoked(role.Account); !v.allowed() {
			return v
		}
		if v := s.checkRisks("role", role.ID, role.AcceptRisks); !v.allowed() {
			return v
		}
	}
	in.Principal = s.principalInput(role)
	result := role.Access.Evaluate(in)
	if !result.Allowed {
		return deny(api.AccessDenied, result, "the access policy of role %q does not allow %s on this resource", role.ID, in.Request.Action)
	}
	switch {
	case s.Resource != nil && s.Resource.Policy != nil:
		if v := s.checkRisks("resource", in.Resource.ARN, s.Resource.AcceptRisks); !v.allowed() {
			return v
		}
		if owner := s.Resource.Policy.Evaluate(in); !owner.Allowed {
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
	ours := strings.HasPrefix(action, "iam:") || strings.HasPrefix(action, "sts:")
	return slices.Contains(scopes, action) || (ours && slices.Contains(scopes, api.IAM))
}

func (s *session) checkRisks(kind, name string, accepted []env.Risk) verdict {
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
	return s.refuseRisks(kind, name, refused)
}

func (s *session) refuseRisks(kind, name string, risks []env.Risk) verdict {
	var each []string
	for _, risk := range risks {
		cause := risk.Meaning()
		if given := s.causes[risk]; given != "" {
			cause = given
		}
		each = append(each, fmt.Sprintf("%q (%s; %s)", risk, cause, risk.Remedy()))
	}
	v := deny(api.RiskNotAccepted, policyengine.Result{}, "%s %q does not accept the risk %s; to accept a risk, add it to the %s's accept_risks",
		kind, name, strings.Join(each, ", nor "), kind)
	v.risks = risks
	return v
}

var yes, no = true, false

// An object that exists has its lists and maps, if only empty ones.
func (s *session) principalInput(role *Role) policyengine.Principal {
	p := s.Principal
	in := policyengine.Principal{
		ID: p.ID, Account: p.Account, Name: p.Name, Type: p.Type, Project: p.Project, Groups: p.Groups,
		Role: role.ID, Authenticated: &s.Authenticated, Attributes: orEmpty(p.Attributes),
	}
	if in.Groups == nil {
		in.Groups = []string{}
	}
	return in
}

func (s *session) resourceInput(a access) policyengine.Resource {
	in := policyengine.Resource{Account: a.arn.Account, Type: a.arn.Type, Name: a.arn.Name, Registered: &no}
	if a.arn.Account != "" {
		in.ARN = a.Resource
	}
	if r := s.Resource; r != nil {
		in.Registered, in.Project, in.Tags, in.Attributes = &yes, r.Project, r.Tags, orEmpty(r.Attributes)
		if in.Tags == nil {
			in.Tags = noTags
		}
	}
	return in
}

var (
	noMembers = map[string]any{}
	noTags    = map[string]string{}
)

func orEmpty(object map[string]any) map[string]any {
	if object == nil {
		return noMembers
	}
	return object
}
