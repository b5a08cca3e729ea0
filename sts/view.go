package sts

import (
	"cmp"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// View returns a copy of a record that the caller [Authority.Sees], without what belongs to other accounts.
//
// Every party sees what was asked, with which attested claims, and the outcome. Of another account's
// principal it sees the id, the account and the role. Whoever oversees the system sees everything.
func (a *Authority) View(action string, r *Record) *Record {
	view := *r
	if a.Oversees(action, "") {
		return &view
	}
	ownsRole := r.RoleAccount != "" && a.isInside(action, r.RoleAccount)
	ownsResource := a.overseesResourceOf(action, r)

	if r.Principal != "" && r.Account != "" && !a.isInside(action, r.Account) {
		view.hidePrincipal(ownsRole)
		if !ownsResource {
			view.Binding = ""
		}
	}
	if r.Caller != "" && !a.mayKnowCaller(action, r) {
		view.hideCaller(ownsResource)
	}
	if !ownsResource {
		view.Facts = nil
	}
	if r.Statement != "" && !a.mayKnowStatement(r, ownsRole, ownsResource) {
		view.Statement = ""
	}
	return &view
}

// isInside reports whether an account is the caller's own, or one that it oversees.
func (a *Authority) isInside(action, account string) bool {
	return account == a.Account() || a.Oversees(action, account)
}

// principalReasons replace the reasons that may tell of a principal's keys, type, state or revocations.
var principalReasons = map[api.Code]string{
	api.InvalidToken:    "the token is not valid",
	api.Unauthenticated: "the principal did not authenticate",
	api.Revoked:         "a revocation applies",
}

// hidePrincipal leaves of the principal what an account that it asked may know.
func (r *Record) hidePrincipal(ownsRole bool) {
	// Anyone can name a principal in a request, and must not learn by that whose it is, or whether it is enabled.
	hadToken := r.Session != nil && !r.Session.Unscoped
	asked := r.Caller == r.Principal || hadToken
	if !asked && len(r.Bindings) == 0 {
		r.Account = ""
		r.Revision = 0
		r.Session = nil
		// These are set only once a decision has begun, which it does not for a disabled principal.
		r.ProfileHidden = false
		r.Plaintext = false
		r.Proven = false
	}
	r.APIKeyID = ""
	r.Epoch = 0
	r.Bindings = nil
	r.Reason = cmp.Or(principalReasons[r.Code], r.Reason)
	if r.Kind != kindExchange { // whose detail is the id of the token that it issued
		r.Detail = ""
	}

	// What was sent to assume a role is known only to that role's account.
	assumedOwnRole := ownsRole && r.Binding == ""
	if !assumedOwnRole {
		r.SessionName = ""
	}
	if r.Session == nil {
		return
	}
	session := *r.Session
	session.Scopes = nil
	if !assumedOwnRole {
		session.Context = nil
		session.SourceIP = ""
	}
	r.Session = &session
}

// hideCaller leaves the caller's id, account and role to an account whose resource
// it asked about, and nothing to others.
func (r *Record) hideCaller(ownsResource bool) {
	r.CallerTokenID = ""
	r.CallerAPIKeyID = ""
	if !ownsResource && r.Caller != r.Principal {
		r.Caller = ""
		r.CallerAccount = ""
		r.CallerRole = ""
	}
}

// mayKnowCaller reports whether a record's caller is the system's, or in an account that the reader is inside.
func (a *Authority) mayKnowCaller(action string, r *Record) bool {
	account := r.CallerAccount
	if account == "" && r.Caller != r.Principal {
		// The record is from a version that did not name the caller's account.
		objects, err := a.service.lookup(Query{Principal: r.Caller})
		if err != nil {
			return false
		}
		if objects.Principal != nil {
			account = objects.Principal.Account
		}
	}
	account = cmp.Or(account, r.Account)
	return account == SystemAccount || a.isInside(action, account)
}

// mayKnowStatement reports whether the statement that decided is in a policy that the reader may see.
func (a *Authority) mayKnowStatement(r *Record, ownsRole, ownsResource bool) bool {
	switch r.Code {
	case api.ResourceDenied:
		return ownsResource
	case "", api.AccessDenied, api.TrustDenied, api.RiskNotAccepted:
		return ownsRole || (r.RoleAccount == "" && a.isPublicRole(r.Role))
	default:
		return false
	}
}

func (a *Authority) isPublicRole(id string) bool {
	objects, err := a.service.lookup(Query{Role: id})
	return err == nil && objects.Role != nil && objects.Role.Public
}
