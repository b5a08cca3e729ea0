package sts

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// An Explanation says how a decision came about.
type Explanation struct {
	Allowed bool     `json:"allowed"`
	Code    api.Code `json:"code,omitzero"`
	Reason  string   `json:"reason"`
	// Steps are in the order in which they were taken. Exactly one is decisive.
	Steps []*Step `json:"steps"`
	// WayOut says what would turn a denial into an allow, or get it past this step.
	WayOut []string `json:"way_out,omitzero"`
	// Note is set if the steps could not be retraced.
	Note string `json:"note,omitzero"`
}

// A Step is one check on the way to a decision.
type Step struct {
	// Name is request, risks, trust, scopes, binding, access, resource, cross-account or guardrail.
	Name string `json:"name"`
	// Kind and ID name the object whose rule it is, and Account its owner.
	Kind     string `json:"kind,omitzero"`
	ID       string `json:"id,omitzero"`
	Account  string `json:"account,omitzero"`
	Passed   bool   `json:"passed"`
	Decisive bool   `json:"decisive,omitzero"`
	Reason   string `json:"reason"`
	// Hidden is set, and Statements left out, if the policy is not the reader's to see.
	Hidden     bool                           `json:"hidden,omitzero"`
	Risks      []env.Risk                     `json:"risks,omitzero"` // that were not accepted
	Statements []*policyengine.StatementTrace `json:"statements,omitzero"`

	public bool
	// policy and input are what was asked, so that it can be asked again with less to see.
	policy *policyengine.Policy
	input  *policyengine.Input
}

const (
	stepRequest, stepRisks, stepTrust, stepBinding = "request", "risks", "trust", "binding"
	stepAccess, stepResource, stepGuardrail        = "access", "resource", "guardrail"
	stepCrossAccount                               = "cross-account"
)

// deciding maps the codes that objects can cause to their steps.
var deciding = map[api.Code]string{
	api.RiskNotAccepted: stepRisks, api.TrustDenied: stepTrust, api.ScopeDenied: "scopes", api.AccessDenied: stepAccess,
	api.ResourceDenied: stepResource, api.CrossAccountDenied: stepCrossAccount, api.GuardrailDenied: stepGuardrail,
}

func (r *Role) step(name string) Step {
	return Step{Name: name, Kind: "role", ID: r.ID, Account: r.Account, public: r.Public}
}

// consult is the one place where a decision asks a policy. It takes notes if the session is being explained.
func (s *session) consult(step Step, policy *policyengine.Policy, in *policyengine.Input) policyengine.Result {
	if s.explanation == nil {
		return policy.Evaluate(in)
	}
	e := policy.Explain(in)
	step.policy, step.input = policy, new(*in)
	step.Statements = e.Statements
	step.Passed, step.Reason = outcomeOf(step.Name, e)
	s.note(step)
	return e.Result
}

// outcomeOf says how a step went. Guardrails have no Allow, and pass unless they deny.
func outcomeOf(step string, e *policyengine.Explanation) (passed bool, reason string) {
	if step == stepGuardrail && !e.Denied {
		return true, "no statement denies"
	}
	return e.Allowed, e.Reason()
}

func (s *session) note(step Step) {
	if s.explanation != nil {
		noted := step
		noted.Account = cmp.Or(noted.Account, SystemAccount)
		s.explanation.Steps = append(s.explanation.Steps, &noted)
	}
}

// renameLastStep changes the name under which the last policy that was consulted is explained.
func (s *session) renameLastStep(name string) {
	if s.explanation != nil {
		s.explanation.Steps[len(s.explanation.Steps)-1].Name = name
	}
}

// Query asks for the objects that a recorded decision was about.
func (r *Record) Query() Query {
	q := Query{Principal: r.Principal}
	if r.Binding == "" {
		q.Role = r.Role
	}
	name, _ := arn.Parse(r.Resource) // an opaque name has no account
	switch r.Kind {
	case KindAssumeRole, kindExchange:
		q.Place.Account = r.RoleAccount
	case KindAuthorize:
		q.AllBindings = r.isListing()
		if q.Resource, q.Place = r.Resource, (Scope{Account: name.Account, ARN: r.About}); r.Facts != nil {
			q.Place.Project = r.Facts.Project
		}
	default:
		q.Resource, q.Place = r.Resource, Scope{Account: name.Account, ARN: r.Resource}
	}
	return q
}

// Judged reports whether objects decided the request, rather than a credential or a revocation.
func (r *Record) Judged() bool {
	return r.Revision != 0 && r.Session != nil && (r.Allowed || deciding[r.Code] != "")
}

// restore returns the session of a recorded request, unless its principal or role is gone.
func (r *Record) restore(objects Objects, now time.Time, e *Explanation) (*session, verdict) {
	query, facts := r.Query(), r.Session
	if objects.Principal == nil || !objects.Principal.Enabled || query.Role != "" && objects.Role == nil {
		return nil, refuse(api.InvalidToken, "the principal is disabled, or it or the role does not exist")
	}
	t := &token{
		ID: r.TokenID, Subject: r.Principal, Role: query.Role, Epoch: r.Epoch, Env: r.Env, Audience: facts.Audience, IssuedAt: facts.IssuedAt.Unix(),
		SourceIP: facts.SourceIP, Authenticated: facts.Authenticated, Scopes: facts.Scopes, Custom: facts.Context,
		Tenant: objects.Principal.Account, KeyBound: facts.KeyBound, VouchedIn: facts.VouchedIn,
	}
	if objects.APIKey != nil {
		t.APIKeyID = objects.APIKey.ID
	}
	s := &session{token: t, Objects: objects, env: r.Env, unscoped: facts.Unscoped, now: now, asked: r.Time, explanation: e}
	s.plaintext, s.hideProfile = r.Plaintext, r.ProfileHidden
	s.shownVouchedIn, s.shownKeyBound = r.ShownVouchedIn, r.ShownKeyBound
	return s, passed
}

// redo takes a recorded request down the one authorization path again.
func (r *Record) redo(objects Objects, now time.Time, e *Explanation) verdict {
	s, v := r.restore(objects, now, e)
	if !v.allowed() {
		return v
	}
	if r.Kind == KindAssumeRole {
		return s.decideAssuming()
	}
	if r.Shown != nil {
		s.show(r.Shown)
	}
	if r.Kind == KindAuthorize || s.Resource == nil {
		s.Resource = r.Facts
	}
	name, _ := arn.Parse(r.Resource) // an opaque name has no parts
	return s.decide(access{Access: api.Access{Action: r.Action, Resource: r.Resource, Context: r.Context}, arn: name, about: r.About}, r.SourceIP)
}

// Redecide returns the code with which these objects would deny a request that was [Record.Judged], or none if they
// would allow it. Policies see the request as it was, but now says which statements, releases and bindings are in force.
func (r *Record) Redecide(objects Objects, now time.Time) api.Code {
	return r.redo(objects, now, nil).code
}

// Explain retraces a decision over the objects as they were, which answer [Record.Query]. It hides nothing.
func (r *Record) Explain(objects Objects) *Explanation {
	e := &Explanation{Allowed: r.Allowed, Code: r.Code, Reason: cmp.Or(r.Reason, "allowed")}
	var v verdict
	if objects.Revocations = nil; r.Judged() { // none applied then, or the code would say so
		if v = r.redo(objects, r.Time, e); v.code != r.Code {
			e.Steps, v = nil, verdict{}
			e.Note = "the steps cannot be retraced: the objects of that time are no longer kept, " +
				"a value that a policy read was kept out of the log, or an upgrade has corrected a rule"
		}
	}
	e.settle(r, v)
	return e
}

// Try is [Record.Redecide] with an explanation. The record needs only what its request would have given it.
func (r *Record) Try(objects Objects, now time.Time) *Explanation {
	e, tried := new(Explanation), *r
	v := r.redo(objects, now, e)
	tried.Allowed, tried.Code = v.allowed(), v.code
	if objects.Principal != nil && v.role != nil {
		tried.Account, tried.RoleAccount = objects.Principal.Account, v.role.Account
	}
	e.Allowed, e.Code, e.Reason = v.allowed(), v.code, cmp.Or(v.reason, "allowed")
	e.settle(&tried, v)
	return e
}

// ExplainPolicy gives one policy's verdict on an input, with no other step.
func ExplainPolicy(policy *policyengine.Policy, kind policyengine.Kind, in *policyengine.Input) *Explanation {
	s := session{explanation: new(Explanation)}
	s.consult(Step{Name: map[bool]string{true: stepGuardrail, false: "policy"}[kind == policyengine.Guardrail], Decisive: true}, policy, in)
	e, step := s.explanation, s.explanation.Steps[0]
	if e.Allowed, e.Reason, step.Account = step.Passed, step.Reason, ""; !e.Allowed {
		e.WayOut = policyengine.WayOut(step.Statements)
	}
	return e
}

// settle marks the step that decided, and finds the way out.
func (e *Explanation) settle(r *Record, v verdict) {
	name := cmp.Or(deciding[r.Code], stepRequest)
	if r.Allowed && e.Steps != nil {
		name = map[bool]string{true: stepTrust, false: stepAccess}[r.Kind == KindAssumeRole]
	} else if r.Code == api.AccessDenied && v.role == nil {
		name = "bindings"
	}
	decisive := &Step{Name: name, Passed: r.Allowed, Reason: e.Reason, public: true}
	for _, step := range e.Steps {
		if step.Name == name && step.Passed == r.Allowed && (name != stepAccess || step.ID == v.role.ID) {
			decisive = step
		}
	}
	if decisive.Decisive = true; !slices.Contains(e.Steps, decisive) {
		e.Steps = append(e.Steps, decisive)
	}
	e.findWayOut(r)
}

// Decisive returns the step that decided.
func (e *Explanation) Decisive() *Step {
	return e.Steps[max(0, slices.IndexFunc(e.Steps, func(s *Step) bool { return s.Decisive }))]
}

// MissingReleaseOf returns the id of the reference set that lacks a release for the guest, if that is why it was denied.
func (e *Explanation) MissingReleaseOf() (set string) {
	if s := policyengine.Closest(e.Decisive().Statements); !e.Allowed && s != nil && s.Effect == "Allow" {
		for _, c := range s.Clauses {
			if n := c.Nearest; !c.Holds && n != nil && (n.Release == "" || len(n.Differences) > 0) {
				return n.Set
			}
		}
	}
	return ""
}

var waysOut = map[api.Code]string{
	api.ScopeDenied:        "get a token whose scopes include the action, with a credential that has that scope",
	api.AccessDenied:       "bind a role that allows the action to the principal, in a scope that contains the resource",
	api.CrossAccountDenied: "the resource's owner must register it, with a policy that allows this",
	api.Revoked:            "if the revocation is a mistake, delete it; otherwise the guest needs a new token, image or machine",
	api.InvalidToken:       "get a new token, for the audience that the request names",
	api.AttestationInvalid: "attest again, with a new challenge; 'vouchsafe verify' shows what is wrong with a piece of evidence",
	api.Unauthenticated:    "send a valid credential of the principal",
	api.ProofRequired:      "send a DPoP proof by the key that the token is bound to",
	api.InvalidProof:       "make a new DPoP proof for each request, with its method and URL",
	api.NotFound:           "mend the id, or create the object",
}

func (e *Explanation) findWayOut(r *Record) {
	switch step := e.Decisive(); {
	case e.Allowed:
	case step.Name == stepCrossAccount && step.Kind != "" && policyengine.Closest(step.Statements) == nil:
		// This depends on nothing of the owner's, so anyone may read it.
		accounts, _ := strictjson.Marshal(slices.Compact([]string{r.Account, r.RoleAccount})) // strings always encode
		e.WayOut = []string{fmt.Sprintf(`%s, in a statement with "accounts": %s`, waysOut[e.Code], accounts)}
	case step.Hidden:
		e.WayOut = []string{fmt.Sprintf("ask an administrator of account %q, who can explain decision %s", step.Account, r.ID)}
	case step.Risks != nil:
		for _, risk := range step.Risks {
			e.WayOut = append(e.WayOut, fmt.Sprintf("%s; or accept this risk: add %q to the accept_risks of %s %q", risk.Remedy(), risk, step.Kind, step.ID))
		}
	case step.Kind != "":
		for _, way := range policyengine.WayOut(step.Statements) {
			e.WayOut = append(e.WayOut, fmt.Sprintf("%s %q, %s policy: %s", step.Kind, step.ID, step.Name, way))
		}
	default:
		e.WayOut = []string{cmp.Or(waysOut[e.Code], "mend what the reason names, and ask again")}
	}
}
