package sts

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Actions of the service itself.
const (
	// ActionAssertEnv, on a role's ARN, makes a caller's bare claims count for that role.
	ActionAssertEnv = "sts:AssertEnv"
	// ActionRelayAttestation, on a role's ARN, marks a key broker: one that encrypts what it
	// releases to the TEE's key, so that a young token of an issuer counts as fresh from it.
	ActionRelayAttestation = "sts:RelayAttestation"
	// ActionIntrospect, on a principal's ARN, shows that principal's tokens.
	ActionIntrospect = "sts:IntrospectToken"
	// ActionRevokeToken, on a principal's ARN, ends them.
	ActionRevokeToken = "sts:RevokeToken"
	// ActionRegister lets a key broker register an ARN on its first use.
	ActionRegister = "iam:RegisterResource"
	// ActionEvaluatePrincipal, on a resource, lets a service ask what any principal may do with it.
	ActionEvaluatePrincipal = "sts:EvaluatePrincipal"
	// ActionGrantAccess lets its holder give, within its scope, any action that is not Vouchsafe's own, without holding that.
	ActionGrantAccess = "iam:GrantAccess"
	// ActionEvaluate, on a resource, lets a key broker ask, where [Config.RequireBrokerAuth] is set.
	ActionEvaluate = "sts:Evaluate"
)

// A Target is the object of one of Vouchsafe's own actions.
type Target struct {
	ARN arn.ARN
	// About is the ARN of the resource that the object stands for, if any. A scope of that ARN contains it.
	About string
	// Facts are what policies and scopes see of the object. It may be nil, and its Policy plays no part.
	Facts *Resource
}

// ResourceTarget is what administering an ARN is about. facts is nil if it is not registered.
func ResourceTarget(name arn.ARN, facts *Resource) Target {
	return Target{ObjectARN(name.Account, "resource/"+name.Type, name.Name), name.String(), facts}
}

const wayToAToken = `POST /token turns an API key into one, with "aud": "iam"`

var errNoBearer = api.Errorf(api.Unauthenticated, "this needs a bearer token; %s", wayToAToken)

// An Authority is what a caller holds at one moment. It is not safe for concurrent use.
type Authority struct {
	service *Service
	caller  Caller
	token   *token
	now     time.Time
	held    *session // with all its bindings, once they are needed
	// budget, if set, is shared by all its decisions. Otherwise each has its own.
	budget *policyengine.Budget
	// byScope has the caller's bindings by the account of their scope, once they are needed.
	byScope   map[string][]Binding
	oversight map[[2]string]bool
}

// Authority authenticates a caller. That alone entitles it to nothing.
func (s *Service) Authority(caller Caller) (*Authority, error) {
	if caller.Bearer == "" && caller.APIKey == "" {
		return nil, errNoBearer
	}
	a := &Authority{service: s, caller: caller, now: s.config.Now()}
	var err error
	if a.token, err = s.callerToken(caller, a.now); err != nil {
		return nil, badBearer(err)
	}
	if _, err := a.session(a.token.query()); err != nil {
		return nil, err
	}
	return a, nil
}

func badBearer(cause error) error {
	if code := api.CodeOf(cause); code == api.Unavailable || code == api.RateLimited {
		return cause
	}
	return api.Errorf(api.Unauthenticated, "the bearer token is not valid: %v; %s", cause, wayToAToken)
}

func (s *Service) authenticate(caller Caller) (*token, error) {
	a, err := s.Authority(caller)
	if err != nil {
		return nil, err
	}
	return a.token, nil
}

func (s *Service) callerToken(caller Caller, now time.Time) (*token, error) {
	if caller.APIKey == "" {
		return s.tokens.verify(caller.Bearer, api.IAM, now)
	}
	key, objects, err := s.findAPIKey(caller, caller.APIKey)
	if err != nil {
		return nil, err
	}
	t := s.tokens.begin(objects, api.IAM, now, time.Second)
	t.Authenticated, t.Scopes, t.APIKeyID, t.APIKeyVersion = true, key.Scopes, key.ID, key.Version
	return t, nil
}

func (a *Authority) session(query Query) (*session, error) {
	objects, err := a.service.lookup(query)
	if err != nil {
		return nil, err
	}
	current := &session{token: a.token, Objects: objects, env: a.token.Env, now: a.now, budget: a.budget}
	if err = a.service.checkValid(current); err == nil && current.checkProof() != nil {
		err = errors.New("its role requires proofs, and Vouchsafe's own API takes none")
	}
	if err != nil {
		return nil, badBearer(err)
	}
	return current, nil
}

// Principal returns the id of the caller's principal.
func (a *Authority) Principal() string { return a.token.Subject }

// Account returns that principal's account.
func (a *Authority) Account() string { return a.token.Tenant }

// OwnToken returns the id of the caller's token, if that stands for the principal itself in all of Vouchsafe's own API.
func (a *Authority) OwnToken() (id string, err error) {
	if a.token.Role != "" || !slices.Contains(a.token.Scopes, api.IAM) {
		return "", api.Errorf(api.Forbidden, `this needs the principal's own token, with the scope "iam"`)
	}
	return a.token.ID, nil
}

// decide lets draft, if not nil, change the objects first.
func (a *Authority) decide(action string, target Target, draft func(*Objects)) (*session, verdict, error) {
	asked := access{Access: api.Access{Action: action, Resource: target.ARN.String()}, arn: target.ARN, about: target.About}
	query := a.token.query()
	query.Resource, query.Place = asked.Resource, Scope{Account: target.ARN.Account, ARN: target.About}
	if target.Facts != nil {
		query.Place.Project = target.Facts.Project
	}
	current, err := a.session(query)
	if err != nil {
		return nil, verdict{}, err
	}
	if current.Resource = nil; target.Facts != nil {
		current.Resource = new(*target.Facts)
		current.Resource.Policy = nil
	}
	if draft != nil {
		draft(&current.Objects)
	}
	return current, current.decide(asked, a.caller.SourceIP), nil
}

// Can is [Service.Authorize] without a record, for filtering what the caller is shown.
func (a *Authority) Can(action string, target Target) bool {
	_, v, err := a.decide(action, target, nil)
	return err == nil && v.allowed()
}

// CanUnder is [Authority.Can] if an account had other guardrails, which ask about these sets. Those that begin later count too.
func (a *Authority) CanUnder(draft *Account, sets []*policyengine.ReferenceSet, action string, target Target) bool {
	_, v, err := a.decide(action, target, func(o *Objects) {
		// The target is that account, so this place is its own.
		o.Sets, o.ResourceAccount = append(slices.Clone(sets), o.Sets...), &Account{ID: draft.ID, Guardrails: draft.Guardrails.Begun()}
		for _, account := range []**Account{&o.SystemAccount, &o.PrincipalAccount} {
			if *account != nil && (*account).ID == draft.ID {
				*account = nil
			}
		}
	})
	return err == nil && v.allowed()
}

// bindings returns all that the caller holds. A role token counts as one binding, as wide as the
// role's account, which lasts as long as the token and the statement that admitted it.
func (a *Authority) bindings() []Binding {
	if a.held == nil {
		query := a.token.query()
		query.AllBindings = true
		var err error
		if a.held, err = a.session(query); err != nil {
			return nil
		}
	}
	role := a.held.Objects.Role
	if role == nil {
		return slices.DeleteFunc(slices.Clone(a.held.Bindings), func(b Binding) bool { return !b.liveAt(a.now) })
	}
	if !a.held.checkStillAdmitted().allowed() {
		return nil
	}
	end := time.Unix(a.token.ExpiresAt, 0)
	until := a.held.admission.Until
	if !until.IsZero() && until.Before(end) {
		end = until
	}
	return []Binding{{Role: role, Scope: Scope{Account: role.Account}, ExpiresAt: end}}
}

// bindingsAround returns those that apply in an account or, for the system, only its own.
// So the bindings that other tenants have given the caller cost each question nothing.
func (a *Authority) bindingsAround(account string) []Binding {
	if a.byScope == nil {
		a.byScope = map[string][]Binding{}
		for _, b := range a.bindings() {
			a.byScope[b.Scope.Account] = append(a.byScope[b.Scope.Account], b)
		}
	}
	if account == "" {
		return a.byScope[""]
	}
	return slices.Concat(a.byScope[""], a.byScope[account])
}

// MayAssume reports whether the caller's token could be exchanged for a role that trusts its principal.
func (a *Authority) MayAssume() bool {
	a.bindingsAround("") // which looks the token's API key up
	return a.token.Role == "" && a.covers(policyengine.AssumeRole)
}

func (a *Authority) covers(action string) bool {
	return a.held != nil && (a.token.Role != "" || a.held.covers(action))
}

// Reaches returns, in order, the accounts in which the caller may hold an action, or that it may everywhere.
func (a *Authority) Reaches(action string) (accounts []string, everywhere bool) {
	asked := policyengine.Reach{Action: arn.Wildcard(action), Resource: arn.Wildcard("*")}
	for _, b := range a.bindings() {
		if a.covers(action) && b.Role.Access.MayAllow(asked) {
			accounts, everywhere = append(accounts, b.Scope.Account), everywhere || b.Scope.Account == ""
		}
	}
	if everywhere {
		return nil, true
	}
	slices.Sort(accounts)
	return slices.Compact(accounts), false
}

// Holds reports whether the caller may give r in a scope, until a time or with zero for good. It must
// hold all of it there for that long, with no condition, and with no Deny that could take part of it away.
func (a *Authority) Holds(r policyengine.Reach, scope Scope, until time.Time) bool {
	if scope.ARN != "" && !r.Own() {
		if r.Resource = intersect(r.Resource, scope.ARN); r.Resource.String() == "" {
			return true
		}
	}
	bindings := a.bindingsAround(scope.Account)
	if scope.Account == "" && len(bindings) > 0 {
		// A Deny in any account takes a part of the system away.
		bindings = a.bindings()
	}
	denied := func(r policyengine.Reach) bool {
		return slices.ContainsFunc(bindings, func(b Binding) bool { return mayMeet(b.Scope, scope) && b.Role.Access.MayDeny(r) })
	}
	held := func(r policyengine.Reach) bool {
		return a.covers(r.Action.String()) && !denied(r) && slices.ContainsFunc(bindings, func(b Binding) bool {
			lasts := b.ExpiresAt.IsZero() || !until.IsZero() && !until.After(b.ExpiresAt)
			return lasts && b.When == nil && b.Scope.Contains(scope) && (b.Role.Account == "" || b.Role.Account == scope.Account) && b.Role.Access.AlwaysAllows(r)
		})
	}
	return held(r) || !r.Own() && !denied(r) && held(policyengine.Reach{Action: arn.Wildcard(ActionGrantAccess), Resource: arn.Wildcard("*")})
}

// intersect returns the pattern of one ARN if p may match it, and otherwise the pattern of nothing.
func intersect(p arn.Pattern, name string) arn.Pattern {
	if one := arn.Wildcard(name); p.MayOverlap(one) {
		return one
	}
	return arn.Pattern{}
}

// mayMeet reports whether something could lie in both scopes. An ARN may move to any project of its account.
func mayMeet(a, b Scope) bool {
	return a.Contains(b) || b.Contains(a) || a.Account == b.Account && (a.ARN == "") != (b.ARN == "")
}

// holds is [Service.Authorize] for a right that the caller may well lack.
func (s *Service) holds(_ context.Context, caller Caller, action string, target Target) (bool, error) {
	return s.holdsWithin(nil, caller, action, target)
}

// holdsWithin is holds as a part of a request that has a budget.
func (s *Service) holdsWithin(budget *policyengine.Budget, caller Caller, action string, target Target) (bool, error) {
	_, err := s.authorize(budget, caller, action, target)
	if code := api.CodeOf(err); code == api.Unauthenticated || code == api.Forbidden {
		return false, nil
	}
	return err == nil, err
}

// Authorize decides, as [Service.Evaluate] does, whether the caller may do one of Vouchsafe's own actions.
func (s *Service) Authorize(_ context.Context, caller Caller, action string, target Target) (*Authority, error) {
	return s.authorize(nil, caller, action, target)
}

func (s *Service) authorize(budget *policyengine.Budget, caller Caller, action string, target Target) (*Authority, error) {
	a, err := s.Authority(caller)
	if err != nil {
		return nil, err
	}
	a.budget = budget
	current, v, err := a.decide(action, target, nil)
	if err != nil {
		return nil, err
	}
	record := a.newRecord(action, target)
	current.record(v, record)
	return a, a.conclude(record)
}

// AuthorizeAnywhere is [Service.Authorize] for a list: it lets a caller in that may hold the action
// somewhere. What it is shown must then pass [Authority.Can].
func (s *Service) AuthorizeAnywhere(_ context.Context, caller Caller, action string) (*Authority, error) {
	a, err := s.Authority(caller)
	if err != nil {
		return nil, err
	}
	record := a.newRecord(action, Target{ARN: ObjectARN(a.Account(), "service", "list")})
	record.Allowed, record.Reason = true, "allowed, within the caller's scopes"
	if accounts, everywhere := a.Reaches(action); accounts == nil && !everywhere {
		record.Allowed, record.Code, record.Reason = false, api.AccessDenied, fmt.Sprintf("principal %q holds no role that allows it, within the token's scopes", a.Principal())
	}
	return a, a.conclude(record)
}

func (a *Authority) newRecord(action string, target Target) *Record {
	record := NewRecord(KindAuthorize, a.caller, a.now)
	record.about(a.token)
	record.Caller, record.Action, record.Resource, record.About, record.Facts = a.Principal(), action, target.ARN.String(), target.About, target.Facts.recordable()
	return record
}

func (a *Authority) conclude(record *Record) error {
	if err := a.service.write(record); err != nil || record.Allowed {
		return err
	}
	return &api.Error{Code: api.Forbidden, Message: record.Action + " is not allowed: " + record.Reason, DecisionID: record.ID}
}
