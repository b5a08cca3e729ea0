package sts

import (
	"errors"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const howToGetAToken = `POST /token turns an API key into one, with "aud": "iam"`

var errNoBearer = api.Errorf(api.Unauthenticated, "this needs a bearer token; %s", howToGetAToken)

// An Authority is an authenticated caller of Vouchsafe's own API, for the length of one request.
// It answers what that caller has permission to do. It is not safe for concurrent use.
type Authority struct {
	service *Service
	caller  Caller
	session session
	now     time.Time
	// budget, if set, is shared by all its decisions. Otherwise each has its own.
	budget *policyengine.Budget

	// These two are caches, which are filled when they are first needed.
	rights    *rights
	oversight map[oversightKey]bool
}

// Authority authenticates a caller. That alone entitles it to nothing.
func (s *Service) Authority(caller Caller) (*Authority, error) {
	if !caller.hasCredential() {
		return nil, errNoBearer
	}
	now := s.config.Now()
	t, err := s.callerToken(caller, now)
	if err != nil {
		return nil, badBearer(err)
	}
	a := &Authority{service: s, caller: caller, session: newSession(t), now: now}
	if _, err := a.lookup(t.query()); err != nil {
		return nil, err
	}
	return a, nil
}

// authenticate returns the caller's token, if it is valid.
func (s *Service) authenticate(caller Caller) (*token, error) {
	a, err := s.Authority(caller)
	if err != nil {
		return nil, err
	}
	return a.session.token, nil
}

// callerToken verifies the caller's bearer token, or makes the unsigned one that its API key stands in for.
func (s *Service) callerToken(caller Caller, now time.Time) (*token, error) {
	if caller.APIKey == "" {
		// A token for another audience must not work here, or any key broker could act as its guests.
		return s.tokens.verify(caller.Bearer, api.IAM, now)
	}
	key, objects, err := s.authenticateAPIKey(caller, caller.APIKey)
	if err != nil {
		return nil, err
	}
	t := s.tokens.newToken(objects, api.IAM, now, time.Second)
	t.Authenticated = true
	t.Scopes = key.Scopes
	t.APIKeyID = key.ID
	t.APIKeyVersion = key.Version
	return t, nil
}

// badBearer reports a fault of the caller's token. Our own faults and limits keep their codes.
func badBearer(cause error) error {
	code := api.CodeOf(cause)
	if code == api.Unavailable || code == api.RateLimited {
		return cause
	}
	return api.Errorf(api.Unauthenticated, "the bearer token is not valid: %v; %s", cause, howToGetAToken)
}

// lookup returns objects only if the caller's token is still valid, so that a long request stops at a revocation.
func (a *Authority) lookup(query Query) (*Objects, error) {
	objects, err := a.service.lookup(query)
	if err != nil {
		return nil, err
	}
	if err := a.service.lookupAndCheckValid(objects, &a.session, a.now); err != nil {
		return nil, badBearer(err)
	}
	if objects.Role != nil && objects.Role.RequireProof {
		return nil, badBearer(errors.New("its role requires proofs, and Vouchsafe's own API takes none"))
	}
	return objects, nil
}

// Principal returns the id of the caller's principal.
func (a *Authority) Principal() string { return a.session.token.Subject }

// Account returns that principal's account.
func (a *Authority) Account() string { return a.session.token.Tenant }

// OwnToken returns the id of the caller's token, if that is the principal's own and has the scope "iam".
func (a *Authority) OwnToken() (id string, err error) {
	t := a.session.token
	if t.Role != "" || !slices.Contains(t.Scopes, api.IAM) {
		return "", api.Errorf(api.Forbidden, `this needs the principal's own token, with the scope "iam"`)
	}
	return t.ID, nil
}

// Sign names the caller in a record. It does no cryptography.
func (a *Authority) Sign(r *Record) { r.setCaller(a.session.token) }

// Can is [Service.Authorize] without a record, for filtering what the caller is shown.
func (a *Authority) Can(action string, target Target) bool {
	objects, err := a.lookupTarget(target)
	if err != nil {
		return false
	}
	return a.decide(objects, action, target).allowed()
}

// Refusal returns the code with which the caller would be refused an action, or none if it may do it.
// Like [Authority.Can], it writes no record.
func (a *Authority) Refusal(action string, target Target) (api.Code, error) {
	objects, err := a.lookupTarget(target)
	if err != nil {
		return "", err
	}
	return a.decide(objects, action, target).denialCode(), nil
}

// CanUnder is [Authority.Can] if the target's account had the guardrails of draft, which ask about these sets.
// Statements that begin later count too. It keeps an administrator from locking itself out.
func (a *Authority) CanUnder(draft *Account, sets []*policyengine.ReferenceSet, action string, target Target) bool {
	objects, err := a.lookupTarget(target)
	if err != nil {
		return false
	}
	objects.Sets = slices.Concat(sets, objects.Sets)
	objects.ResourceAccount = &Account{ID: draft.ID, Guardrails: draft.Guardrails.Begun()}
	// The account's present guardrails must not apply in another capacity.
	if objects.SystemAccount != nil && objects.SystemAccount.ID == draft.ID {
		objects.SystemAccount = nil
	}
	if objects.PrincipalAccount != nil && objects.PrincipalAccount.ID == draft.ID {
		objects.PrincipalAccount = nil
	}
	return a.decide(objects, action, target).allowed()
}

// lookupTarget returns the objects that decide an action on a target.
func (a *Authority) lookupTarget(target Target) (*Objects, error) {
	query := a.session.token.query()
	query.Resource = target.ARN.String()
	query.Place = Scope{Account: target.ARN.Account, ARN: target.About}
	if target.Facts != nil {
		query.Place.Project = target.Facts.Project
	}
	objects, err := a.lookup(query)
	if err != nil {
		return nil, err
	}
	// A resource's policy is about using it. It must not keep its owner from administering it, nor let others.
	objects.Resource = nil
	if target.Facts != nil {
		facts := *target.Facts
		facts.Policy = nil
		objects.Resource = &facts
	}
	return objects, nil
}

func (a *Authority) decide(objects *Objects, action string, target Target) verdict {
	asked := access{
		Access: api.Access{Action: action, Resource: target.ARN.String()},
		arn:    target.ARN,
		about:  target.About,
	}
	question := newAccessRequest(asked, a.caller.SourceIP, a.now, a.budget)
	return decide(objects, &a.session, &question).verdict
}
