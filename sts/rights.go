package sts

import (
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
)

// rights are all the roles that a session has, in every scope. They answer questions about whole sets of
// requests: where a list may have results, and what an administrator may give. They never allow a request.
// The zero value has none.
type rights struct {
	session *session
	objects *Objects
	// bindings has one for a role token. That is as wide as the role's account, and lasts
	// as long as the token and the trust statement that admitted it.
	bindings []Binding
	// byAccount has the bindings by the account of their scope, so that those which
	// other tenants have given the caller do not slow each question.
	byAccount map[string][]Binding
}

// newRights takes objects that have all the bindings of a valid session.
func newRights(objects *Objects, s *session, now time.Time, budget *policyengine.Budget) *rights {
	r := &rights{session: s, objects: objects, byAccount: map[string][]Binding{}}
	if objects.Role == nil {
		for _, b := range objects.Bindings {
			if b.appliesAt(now) {
				r.add(b)
			}
		}
		return r
	}

	kept := decide(objects, s, &request{purpose: forKeeping, now: now, budget: budget})
	if !kept.allowed() {
		return r
	}
	expiry := time.Unix(s.token.ExpiresAt, 0)
	if hasExpired(kept.policy.Until, expiry) {
		expiry = kept.policy.Until
	}
	r.add(Binding{Role: objects.Role, Scope: Scope{Account: objects.Role.Account}, ExpiresAt: expiry})
	return r
}

func (r *rights) add(b Binding) {
	r.bindings = append(r.bindings, b)
	r.byAccount[b.Scope.Account] = append(r.byAccount[b.Scope.Account], b)
}

// lookupRights returns none if the caller's token has stopped being valid.
func (a *Authority) lookupRights() *rights {
	if a.rights != nil {
		return a.rights
	}
	query := a.session.token.query()
	query.AllBindings = true
	objects, err := a.lookup(query)
	if err != nil {
		return new(rights)
	}
	a.rights = newRights(objects, &a.session, a.now, a.budget)
	return a.rights
}

// hasScope reports whether the token's scopes include an action. A role token has no scopes to limit it.
func (r *rights) hasScope(action string) bool {
	if r.session == nil {
		return false
	}
	return r.session.token.Role != "" || r.session.hasScope(action, r.objects)
}

// Reaches returns, in order, the accounts in which the caller may have permission for an action,
// or that it may everywhere.
func (a *Authority) Reaches(action string) (accounts []string, everywhere bool) {
	return a.lookupRights().reach(action)
}

func (r *rights) reach(action string) (accounts []string, everywhere bool) {
	if !r.hasScope(action) {
		return nil, false
	}
	asked := onAnyResource(action)
	for _, b := range r.bindings {
		if !b.Role.Access.MayAllow(asked) {
			continue
		}
		if b.Scope.Account == systemScope {
			return nil, true
		}
		accounts = append(accounts, b.Scope.Account)
	}
	slices.Sort(accounts)
	return slices.Compact(accounts), false
}

func (r *rights) reachAnywhere(action string) bool {
	accounts, everywhere := r.reach(action)
	return everywhere || len(accounts) > 0
}

func onAnyResource(action string) policyengine.Reach {
	return policyengine.Reach{Action: arn.Wildcard(action), Resource: arn.Wildcard("*")}
}
