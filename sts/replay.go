package sts

import (
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file turns an audit record back into a session and a request, so that [decide] can answer it again.

// Query asks for the objects that a recorded decision was about.
func (r *Record) Query() Query {
	query := Query{Principal: r.Principal}
	// With a binding, the record names the role that was bound, and the token had none.
	if r.Binding == "" {
		query.Role = r.Role
	}
	if r.Kind == KindAssumeRole || r.Kind == kindExchange {
		query.Place.Account = r.RoleAccount
		return query
	}

	name, _ := arn.Parse(r.Resource) // any other name has no account
	query.Resource = r.Resource
	query.Place = Scope{Account: name.Account, ARN: r.Resource}
	if r.Kind == KindAuthorize {
		query.AllBindings = r.isListing()
		query.Place.ARN = r.About
		if r.Facts != nil {
			query.Place.Project = r.Facts.Project
		}
	}
	return query
}

// Judged reports whether objects decided the request, rather than a credential or a revocation.
func (r *Record) Judged() bool {
	return r.Revision != 0 && r.Session != nil && r.hasOutcomeOfPolicies()
}

func (r *Record) hasOutcomeOfPolicies() bool {
	return r.Allowed || stepOfCode[r.Code] != ""
}

func (r *Record) isSignIn() bool { return r.Kind == kindMint || r.Kind == kindLogin }

// isListing reports whether the record is one of [Service.AuthorizeAnywhere].
func (r *Record) isListing() bool { return r.Kind == KindAuthorize && r.Revision == 0 }

// Redecide returns the code with which these objects would deny a request that was [Record.Judged], or none
// if they would allow it. Policies see the request as it was, but now says which statements, releases and
// bindings are in force.
func (r *Record) Redecide(objects Objects, now time.Time) api.Code {
	return r.decideAgain(&objects, now, false).denialCode()
}

// Replay is [Record.Redecide] for every request whose outcome the objects can alter: also exchanges, lists
// and sign-ins, and with the role's need for a proof. ok is false if the request was refused
// before the record had what it takes, or if the record is of no request.
func (r *Record) Replay(objects Objects, now time.Time) (code api.Code, ok bool) {
	if !r.isReplayable() {
		return "", false
	}
	if !r.hasSubjects(&objects) {
		return api.InvalidToken, true
	}
	if r.isSignIn() {
		return "", true
	}
	if checkProofRequirement(objects.Role, r.Proven) != nil {
		return api.ProofRequired, true
	}
	if r.isListing() {
		recorded := r.session(&objects)
		if !newRights(&objects, &recorded, now, nil).reachAnywhere(r.Action) {
			return api.AccessDenied, true
		}
		return "", true
	}
	return r.Redecide(objects, now), true
}

func (r *Record) isReplayable() bool {
	switch {
	case r.Session == nil:
		return false
	case r.Kind == kindExchange:
		return r.hasOutcomeOfPolicies() || r.Code == api.InvalidTarget || r.Code == api.ProofRequired
	case r.isSignIn():
		return r.Allowed
	default:
		return r.Judged() || r.isListing()
	}
}

// decideAgain decides a recorded request with these objects, which it may change.
func (r *Record) decideAgain(objects *Objects, now time.Time, explain bool) result {
	if !r.hasSubjects(objects) {
		return result{verdict: deny(api.InvalidToken, "the principal is disabled, or it or the role does not exist")}
	}
	// The directory has neither Vouchsafe's own objects nor a resource that was about to be registered.
	if r.Kind == KindAuthorize || objects.Resource == nil {
		objects.Resource = r.Facts
	}
	recorded := r.session(objects)
	question := r.request(now)
	question.explain = explain
	return decide(objects, &recorded, &question)
}

// hasSubjects reports whether the record's principal is enabled, and its role, if it had one, exists.
func (r *Record) hasSubjects(objects *Objects) bool {
	if objects.Principal == nil || !objects.Principal.Enabled {
		return false
	}
	return r.Query().Role == "" || objects.Role != nil
}

func (r *Record) session(objects *Objects) session {
	facts := r.Session
	t := &token{
		ID:            r.TokenID,
		Subject:       r.Principal,
		Tenant:        objects.Principal.Account,
		Role:          r.Query().Role,
		Epoch:         r.Epoch,
		Env:           r.Env,
		Audience:      facts.Audience,
		IssuedAt:      facts.IssuedAt.Unix(),
		SourceIP:      facts.SourceIP,
		Authenticated: facts.Authenticated,
		Scopes:        facts.Scopes,
		Custom:        facts.Context,
		KeyBound:      facts.KeyBound,
		VouchedIn:     facts.VouchedIn,
	}
	if objects.APIKey != nil {
		t.APIKeyID = objects.APIKey.ID
	}
	presented := presentedAttestation{claims: r.Shown, vouchedIn: r.ShownVouchedIn, keyBound: r.ShownKeyBound}
	s := newSession(t).withAttestation(presented)
	s.proven = r.Proven
	s.plaintext = r.Plaintext
	s.askedByID = facts.Unscoped
	return s
}

func (r *Record) request(now time.Time) request {
	var question request
	switch r.Kind {
	case KindAssumeRole:
		question = request{purpose: forAssuming, now: now}
	case kindExchange:
		question = request{purpose: forExchange, audience: r.Resource, now: now}
	default:
		name, _ := arn.Parse(r.Resource) // any other name has no parts
		given := api.Access{Action: r.Action, Resource: r.Resource, Context: r.Context}
		question = newAccessRequest(access{Access: given, arn: name, about: r.About}, r.SourceIP, now, nil)
	}
	question.askedAt = r.Time
	question.hideProfile = r.ProfileHidden
	return question
}
