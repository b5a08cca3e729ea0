package sts

import (
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A purpose is the kind of question that a request asks.
type purpose uint8

const (
	// forAccess asks whether the session may do an action on a resource.
	forAccess purpose = iota + 1
	// forAssuming asks whether the session may get its role.
	forAssuming
	// forKeeping asks only whether its role still trusts the session.
	forKeeping
	// forExchange asks whether the role token may be exchanged for a federation token.
	forExchange
)

// A request is the question that [decide] answers.
type request struct {
	purpose purpose
	// access and sourceIP are set for [forAccess], and audience for [forExchange].
	access   access
	sourceIP string
	audience string

	// askedAt is the time that policies read. now says which statements, releases and bindings are
	// in force. The two differ only when a recorded request is replayed.
	askedAt time.Time
	now     time.Time

	// hideProfile keeps policies from reading what the principal's account has written about it. Otherwise a
	// service that asks by id could learn those fields from the verdicts of policies that it wrote itself.
	hideProfile bool
	// budget counts the steps of all policies in one call of the API, so that a batch cannot multiply them.
	// Without one, only each policy's own limit applies.
	budget *policyengine.Budget
	// admission may come from an earlier decision about the same session, so that a batch
	// evaluates the trust policy once.
	admission admission

	// explain asks for [result.steps].
	explain bool
	// estimate, if set, answers in place of each policy. The escalation check uses it to ask what could
	// be allowed, and never gives access by the answer.
	estimate func(*policyengine.Policy, policyengine.Input) policyengine.Result
}

// newAccessRequest asks about an access now. A nil budget gives the request one of its own.
func newAccessRequest(a access, sourceIP string, now time.Time, budget *policyengine.Budget) request {
	if budget == nil {
		budget = new(policyengine.Budget)
	}
	return request{purpose: forAccess, access: a, sourceIP: sourceIP, askedAt: now, now: now, budget: budget}
}

// A result is the answer of [decide].
type result struct {
	verdict
	// admission is zero unless the session has a role, and passed its trust policy.
	admission admission
	// steps are the checks that were made, if the request asked for them.
	steps []*Step
}

// decide is the one authorization function. Assume-role, evaluate, token exchange, Vouchsafe's own API,
// explanations, replays, policy tests and the escalation check all call it.
//
// It does no I/O, reads no clock, and changes nothing but the request's step budget. It does not check
// that the session's token is valid: before acting on an allow, its caller must also pass [checkValid].
func decide(objects *Objects, s *session, req *request) result {
	d := decision{objects: objects, session: *s, request: *req}
	v := d.run()
	// A policy that was cut short may have had a Deny in the part that did not run.
	if req.budget.Exhausted() {
		v = overBudget
	}
	return result{verdict: v, admission: d.admission, steps: d.steps}
}

var overBudget = deny(api.LimitExceeded,
	"the policies need more steps than the budget of one request; send smaller batches")

// A decision is one call of [decide].
type decision struct {
	// These are the inputs, which are only read.
	objects *Objects
	session session
	request request

	// These are the outputs besides the verdict.
	admission admission
	steps     []*Step
}

// run takes the steps of a decision in order. The first denial ends it.
func (d *decision) run() verdict {
	// 1. The session's role, if it has one, must trust it.
	trust, admitted := d.checkTrust()
	if trust.denied() {
		return trust
	}
	d.admission = admitted

	// 2. A policy must grant the request.
	var grant verdict
	switch d.request.purpose {
	case forKeeping:
		return allow(trust)
	case forAssuming:
		grant = trust
	case forExchange:
		grant = d.checkAudience(trust)
	case forAccess:
		grant = d.checkGrant()
	}
	if grant.denied() {
		return grant
	}

	// 3. The resource's owner must not have revoked the session. This comes after the grant, so that
	// a caller to whom the resource is closed does not learn what its owner has revoked.
	if v := d.checkRevokedBy(d.owner()); v.denied() {
		return v
	}

	// 4. No guardrail may deny it.
	if v := d.checkGuardrails(grant.role); v.denied() {
		v.role = grant.role
		v.binding = grant.binding
		return v
	}
	return allow(grant)
}

// owner returns the account of the resource that the request asks for. It is empty if the resource is
// not an ARN, or if the request is not for access.
func (d *decision) owner() string {
	return d.request.access.arn.Account
}

// checkAudience lets a role token be exchanged only for the audiences that its role lists.
func (d *decision) checkAudience(trust verdict) verdict {
	role := d.objects.Role
	if !slices.Contains(role.FederatedAudiences, d.request.audience) {
		return deny(api.InvalidTarget, "role %q does not list this audience in its federated_audiences", role.ID)
	}
	return trust
}

// checkRevokedBy applies the revocations of an account whose role or resource the request uses.
func (d *decision) checkRevokedBy(account string) verdict {
	if reason := revokedByOtherAccount(d.objects, &d.session, account); reason != "" {
		return deny(api.Revoked, "%s", reason)
	}
	return passed
}

// ask is the one place where a decision evaluates a policy. A nil policy allows nothing.
func (d *decision) ask(step Step, policy *policyengine.Policy, in *policyengine.Input) policyengine.Result {
	if d.request.estimate != nil {
		return d.request.estimate(policy, *in)
	}
	if !d.request.explain {
		return policy.Evaluate(in)
	}
	explained, answer := explainStep(step, policy, *in)
	d.addStep(explained)
	return answer
}

// addStep adds a step to the explanation, if the request asked for one.
func (d *decision) addStep(step Step) {
	if d.request.explain {
		d.steps = append(d.steps, step.withOwner())
	}
}
