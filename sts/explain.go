package sts

import (
	"cmp"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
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
	// WayOut says how to fix it: what would turn a denial into an allow, or get it past this step.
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

// The values of [Step.Name].
const (
	stepRequest      = "request"
	stepRisks        = "risks"
	stepTrust        = "trust"
	stepScopes       = "scopes"
	stepBinding      = "binding"
	stepBindings     = "bindings"
	stepAccess       = "access"
	stepResource     = "resource"
	stepCrossAccount = "cross-account"
	stepGuardrail    = "guardrail"
	stepPolicy       = "policy"
)

// stepOfCode has the denials that objects can cause, and the step in which each arises.
var stepOfCode = map[api.Code]string{
	api.RiskNotAccepted:    stepRisks,
	api.TrustDenied:        stepTrust,
	api.ScopeDenied:        stepScopes,
	api.AccessDenied:       stepAccess,
	api.ResourceDenied:     stepResource,
	api.CrossAccountDenied: stepCrossAccount,
	api.GuardrailDenied:    stepGuardrail,
}

// Explain retraces a decision over the objects as they were, which answer [Record.Query]. It hides nothing.
func (r *Record) Explain(objects Objects) *Explanation {
	e := &Explanation{Allowed: r.Allowed, Code: r.Code, Reason: cmp.Or(r.Reason, "allowed")}
	if !r.Judged() {
		e.finish(r, nil)
		return e
	}
	// No revocation applied at the time, or the record's code would say so.
	objects.Revocations = nil
	again := r.decideAgain(&objects, r.Time, true)
	if again.denialCode() != r.Code {
		e.Note = "the steps cannot be retraced: the objects of that time are no longer kept, " +
			"a value that a policy read was kept out of the log, or an upgrade has corrected a rule"
		e.finish(r, nil)
		return e
	}
	e.Steps = again.steps
	e.finish(r, again.role)
	return e
}

// Try is [Record.Redecide] with an explanation. The record needs only what its request would have given it.
func (r *Record) Try(objects Objects, now time.Time) *Explanation {
	decided := r.decideAgain(&objects, now, true)
	tried := *r
	tried.Allowed = decided.allowed()
	tried.Code = decided.denialCode()
	if objects.Principal != nil && decided.role != nil {
		tried.Account = objects.Principal.Account
		tried.RoleAccount = decided.role.Account
	}
	e := &Explanation{
		Allowed: tried.Allowed,
		Code:    tried.Code,
		Reason:  cmp.Or(decided.reason, "allowed"),
		Steps:   decided.steps,
	}
	e.finish(&tried, decided.role)
	return e
}

// ExplainPolicy gives one policy's verdict on an input, with no other step.
func ExplainPolicy(policy *policyengine.Policy, kind policyengine.Kind, in *policyengine.Input) *Explanation {
	name := stepPolicy
	if kind == policyengine.Guardrail {
		name = stepGuardrail
	}
	step, _ := explainStep(Step{Name: name, Decisive: true}, policy, *in)
	e := &Explanation{Allowed: step.Passed, Reason: step.Reason, Steps: []*Step{&step}}
	if !e.Allowed {
		e.WayOut = policyengine.WayOut(step.Statements)
	}
	return e
}

// Decisive returns the step that decided.
func (e *Explanation) Decisive() *Step {
	for _, step := range e.Steps {
		if step.Decisive {
			return step
		}
	}
	return e.Steps[0]
}

// step begins the explanation of a check that the role makes.
func (r *Role) step(name string) Step {
	return Step{Name: name, Kind: "role", ID: r.ID, Account: r.Account, public: r.Public}
}

// withOwner returns a copy of the step that names the system, if no other account owns its rule.
func (s *Step) withOwner() *Step {
	owned := *s
	owned.Account = cmp.Or(s.Account, SystemAccount)
	return &owned
}

// explainStep evaluates a policy, and fills in the step with how each of its statements went.
func explainStep(step Step, policy *policyengine.Policy, in policyengine.Input) (Step, policyengine.Result) {
	traced := policy.Explain(&in)
	step.policy = policy
	step.input = &in
	step.Statements = traced.Statements
	step.Passed, step.Reason = outcomeOf(step.Name, traced)
	return step, traced.Result
}

// outcomeOf says how a step went. Guardrails have no Allow, and pass unless they deny.
func outcomeOf(step string, traced *policyengine.Explanation) (ok bool, reason string) {
	if step == stepGuardrail && !traced.Denied {
		return true, "no statement denies"
	}
	return traced.Allowed, traced.Reason()
}

// finish marks the step that decided, and suggests how to fix a denial.
// accessRole is the role whose access policy decided, if one did.
func (e *Explanation) finish(r *Record, accessRole *Role) {
	name := e.decisiveStepName(r, accessRole)
	decisive := e.lastStep(name, r.Allowed, accessRole)
	if decisive == nil {
		// No policy decided, so the reason gets a step of its own.
		decisive = &Step{Name: name, Passed: r.Allowed, Reason: e.Reason, public: true}
		e.Steps = append(e.Steps, decisive)
	}
	decisive.Decisive = true
	e.suggestFixes(r)
}

func (e *Explanation) decisiveStepName(r *Record, accessRole *Role) string {
	retraced := len(e.Steps) > 0
	switch {
	case r.Allowed && retraced && r.Kind == KindAssumeRole:
		return stepTrust
	case r.Allowed && retraced:
		return stepAccess
	case r.Code == api.AccessDenied && accessRole == nil:
		return stepBindings
	default:
		return cmp.Or(stepOfCode[r.Code], stepRequest)
	}
}

// lastStep returns the last step with a name and an outcome, or nil. An access step must be that of accessRole.
func (e *Explanation) lastStep(name string, ok bool, accessRole *Role) *Step {
	for _, step := range slices.Backward(e.Steps) {
		if step.Name != name || step.Passed != ok {
			continue
		}
		if name != stepAccess || step.ID == accessRole.ID {
			return step
		}
	}
	return nil
}
