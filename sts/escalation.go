package sts

import (
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file has the questions that keep an administrator from giving a right that it lacks.

// Holds reports whether the caller may give r in a scope, until a time or with zero for good. It must have
// all of r there for that long, with no condition, and with no Deny that could take part of it away.
func (a *Authority) Holds(r policyengine.Reach, scope Scope, until time.Time) bool {
	if scope.ARN != "" && !r.Own() {
		// A scope of one ARN gives nothing on any other.
		only := arn.Wildcard(scope.ARN)
		if !r.Resource.MayOverlap(only) {
			return true
		}
		r.Resource = only
	}
	held := a.lookupRights()
	if held.mayBeDenied(r, scope) {
		return false
	}
	if held.alwaysAllow(r, scope, until) {
		return true
	}
	// An administrator need not be able to read the keys that it gives access to.
	grantAccess := onAnyResource(ActionGrantAccess)
	return !r.Own() && !held.mayBeDenied(grantAccess, scope) && held.alwaysAllow(grantAccess, scope, until)
}

// around returns the bindings that bear on a scope in an account or in the system.
func (r *rights) around(scope Scope) []Binding {
	inSystem := r.byAccount[systemScope]
	if scope.Account != systemScope {
		return slices.Concat(inSystem, r.byAccount[scope.Account])
	}
	if len(inSystem) == 0 {
		return nil
	}
	// A Deny in any account takes a part of the system away.
	return r.bindings
}

// mayBeDenied reports whether a Deny could apply to some part of reach, somewhere in a scope.
func (r *rights) mayBeDenied(reach policyengine.Reach, scope Scope) bool {
	return slices.ContainsFunc(r.around(scope), func(b Binding) bool {
		return mayOverlap(b.Scope, scope) && b.Role.Access.MayDeny(reach)
	})
}

// alwaysAllow reports whether one binding allows all of reach in all of a scope, for long enough.
func (r *rights) alwaysAllow(reach policyengine.Reach, scope Scope, until time.Time) bool {
	if !r.hasScope(reach.Action.String()) {
		return false
	}
	return slices.ContainsFunc(r.around(scope), func(b Binding) bool {
		if b.When != nil || !b.Scope.Contains(scope) || !b.lastsUntil(until) {
			return false
		}
		// Another account's role works only on the resources that admit it.
		isAtHome := b.Role.Account == systemScope || b.Role.Account == scope.Account
		return isAtHome && b.Role.Access.AlwaysAllows(reach)
	})
}

// lastsUntil takes a zero time for "for good".
func (b *Binding) lastsUntil(until time.Time) bool {
	if b.ExpiresAt.IsZero() {
		return true
	}
	return !until.IsZero() && !until.After(b.ExpiresAt)
}

// mayOverlap reports whether something could lie in both scopes.
func mayOverlap(a, b Scope) bool {
	if a.Contains(b) || b.Contains(a) {
		return true
	}
	// An ARN may move to any project of its account.
	onlyOneIsARN := (a.ARN == "") != (b.ARN == "")
	return a.Account == b.Account && onlyOneIsARN
}

// MayAssume reports whether the caller's token could be exchanged for a role that trusts its principal.
func (a *Authority) MayAssume() bool {
	return a.session.token.Role == "" && a.lookupRights().hasScope(policyengine.AssumeRole)
}

// Admits returns what the role's trust policy says of a principal that has signed in, and shows no attestation.
func (r *Role) Admits(p *Principal, now time.Time) policyengine.Result {
	return r.Trust.Evaluate(r.hypotheticalInput(p, true, now))
}

// MayAdmitBeyond reports whether some request, at some time, could get the role for p, and for none of its
// peers. It counts "perhaps" as yes.
func (r *Role) MayAdmitBeyond(p *Principal, peers ...*Principal) bool {
	if r.mayAdmitBeyond(p, true, peers) {
		return true
	}
	return p.Type == typeRuntime && r.mayAdmitBeyond(p, false, peers)
}

func (r *Role) mayAdmitBeyond(p *Principal, signedIn bool, peers []*Principal) bool {
	var anyTime time.Time
	var peerInputs []*policyengine.Input
	for _, peer := range peers {
		peerInputs = append(peerInputs, r.hypotheticalInput(peer, true, anyTime))
		if !signedIn && peer.Type == typeRuntime {
			peerInputs = append(peerInputs, r.hypotheticalInput(peer, false, anyTime))
		}
	}
	d := r.hypothetical(p, signedIn, anyTime)
	d.request.estimate = func(policy *policyengine.Policy, in policyengine.Input) policyengine.Result {
		// The claims are unknown, so they may be ones that the policy pins.
		return policyengine.Result{Allowed: policy.MayAllowBeyond(&in, peerInputs...), Pinned: true}
	}
	return decide(d.objects, &d.session, &d.request).allowed()
}

// hypothetical is a principal's request to assume the role, with no attestation.
func (r *Role) hypothetical(p *Principal, signedIn bool, now time.Time) decision {
	t := &token{Role: r.ID, Authenticated: signedIn, Audience: api.IAM, IssuedAt: now.Unix()}
	return decision{
		objects: &Objects{Principal: p, Role: r},
		session: session{token: t},
		request: request{purpose: forAssuming, now: now},
	}
}

func (r *Role) hypotheticalInput(p *Principal, signedIn bool, now time.Time) *policyengine.Input {
	d := r.hypothetical(p, signedIn, now)
	in := d.trustInput()
	return &in
}
