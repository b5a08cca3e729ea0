package sts

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Evaluate decides whether a token's holder may have an access now. A denial is
// an answer; a token that does not stand is an error.
func (s *Service) Evaluate(ctx context.Context, caller Caller, req api.EvaluateRequest) (api.Decision, error) {
	a, err := checkAccess(api.Access{Action: req.Action, Resource: req.Resource, Context: req.Context})
	if err != nil {
		return api.Decision{}, err
	}
	return single(s.evaluate(ctx, caller, req, []access{a}, s.config.RequireBrokerAuth))
}

// EvaluateOwn is [Service.Evaluate] for the caller's own bearer token, of the audience "kbs" or "iam".
func (s *Service) EvaluateOwn(ctx context.Context, caller Caller, given api.Access) (api.Decision, error) {
	if caller.Bearer == "" {
		return api.Decision{}, errNoBearer
	}
	a, err := checkAccess(given)
	if err != nil {
		return api.Decision{}, err
	}
	req := api.EvaluateRequest{Token: caller.Bearer}
	if t, _ := s.tokens.verify(caller.Bearer, "", s.config.Now()); t != nil && t.Audience == api.IAM { // the evaluation reports any error
		req.Audience = api.IAM
	}
	return single(s.evaluate(ctx, caller, req, []access{a}, false))
}

func single(decisions []api.Decision, err error) (api.Decision, error) {
	if err != nil {
		return api.Decision{}, err
	}
	if d := decisions[0]; d.Code == api.Revoked { // by the resource's owner, which in a batch ends only its own items
		return api.Decision{}, &api.Error{Code: d.Code, Message: d.Reason, DecisionID: d.DecisionID}
	}
	return decisions[0], nil
}

// EvaluateBatch is [Service.Evaluate] for several accesses. It answers all, in order, or none.
func (s *Service) EvaluateBatch(ctx context.Context, caller Caller, req api.BatchRequest) ([]api.Decision, error) {
	if len(req.Requests) == 0 {
		return nil, api.Errorf(api.InvalidRequest, "requests must list at least one action and resource")
	} else if len(req.Requests) > maxBatch {
		return nil, api.Errorf(api.LimitExceeded, "the batch has %d requests, and the limit is %d", len(req.Requests), maxBatch)
	}
	accesses := make([]access, len(req.Requests))
	for i, given := range req.Requests {
		if _, hasClaims := given.Context["env"].(map[string]any); hasClaims {
			return nil, api.Errorf(api.InvalidRequest, "requests[%d]: context.env describes the whole batch, so it belongs in the outer context", i)
		}
		if given.Context == nil {
			given.Context = req.Context
		}
		given.Action, given.Resource = cmp.Or(given.Action, req.Action), cmp.Or(given.Resource, req.Resource)
		var err error
		if accesses[i], err = checkAccess(given); err != nil {
			return nil, api.Errorf(api.CodeOf(err), "requests[%d]: %v", i, err)
		}
	}
	return s.evaluate(ctx, caller, req.EvaluateRequest, accesses, s.config.RequireBrokerAuth)
}

func (s *Service) evaluate(ctx context.Context, caller Caller, req api.EvaluateRequest, accesses []access, closed bool) ([]api.Decision, error) {
	if req.Token != "" && req.PrincipalID != "" {
		return nil, api.Errorf(api.InvalidRequest, "give either token or principal_id, not both")
	}
	if err := cmp.Or(
		required("token", req.Token+req.PrincipalID), checkText("audience", req.Audience, maxName), checkText("principal_id", req.PrincipalID, maxName),
	); err != nil {
		return nil, err
	}
	first := NewRecord("evaluate", caller, s.config.Now())
	first.Action, first.Resource = accesses[0].Action, accesses[0].Resource
	var err error
	if req.PrincipalID != "" {
		first.Caller, err = s.authorizeAsking(ctx, caller, ActionEvaluatePrincipal, accesses)
	} else if closed {
		first.Caller, err = s.authorizeAsking(ctx, caller, ActionEvaluate, accesses)
	}
	if err != nil {
		return nil, err
	}
	current, err := s.subject(req, first)
	if err != nil {
		return nil, s.conclude(first, err)
	}
	t := current.token
	key, err := s.takeCredentials(ctx, caller, req, current, first)
	if err != nil {
		return nil, s.conclude(first, err)
	}

	decisions, records := make([]api.Decision, len(accesses)), make([]*Record, len(accesses))
	for i, a := range accesses {
		query := t.query()
		query.Resource, query.Place = a.Resource, Scope{Account: a.arn.Account, ARN: a.Resource}
		if current.Objects, err = s.lookup(query); err != nil || ctx.Err() != nil {
			return nil, cmp.Or(err, ctx.Err())
		}
		errStands := cmp.Or(current.stands(), current.checkProof())
		if errStands != nil && !current.unscoped {
			return nil, s.conclude(first, errStands)
		}
		register, err := s.presume(ctx, caller, req.Register, a, current)
		if err != nil {
			return nil, err
		}
		r := new(*first)
		if r.Action, r.Resource = a.Action, a.Resource; i > 0 {
			r.ID, r.Env = newID(), nil
		}
		if errStands == nil {
			current.decide(a, caller.SourceIP).record(r)
		} else {
			r.Code, r.Reason = api.AccessDenied, fmt.Sprintf("principal %q holds no role that allows %s on this resource", t.Subject, a.Action)
			r.Detail = errStands.Error()
		}
		records[i], decisions[i] = r, api.Decision{Allowed: r.Allowed, DecisionID: r.ID, Code: r.Code, Reason: r.Reason}
		if d := &decisions[i]; r.Allowed {
			if d.TEEPubKey, d.Register = slices.Clone(key), register; r.Binding != "" {
				d.Binding, d.Role, d.Statement = r.Binding, r.Role, r.Statement
			}
		}
	}
	if err := s.write(records...); err != nil {
		return nil, err
	}
	return decisions, nil
}

// subject returns the session that an evaluation is about. Its objects are yet to be looked up.
func (s *Service) subject(req api.EvaluateRequest, record *Record) (*session, error) {
	audience := cmp.Or(req.Audience, api.DefaultAudience)
	if req.PrincipalID == "" {
		t, err := s.tokens.verify(req.Token, audience, record.Time)
		if t != nil {
			record.about(t)
		}
		if err != nil {
			return nil, invalidToken(err)
		}
		return &session{token: t, env: t.Env, now: record.Time}, nil
	}
	objects, err := s.lookup(Query{Principal: req.PrincipalID})
	t := &token{Subject: req.PrincipalID}
	if objects.Principal != nil {
		t = s.tokens.begin(objects, audience, record.Time, 0)
		t.ID, t.Authenticated = "", true
	}
	record.about(t)
	return &session{token: t, unscoped: true, now: record.Time}, err
}

// authorizeAsking requires that the caller holds an action on each resource that it asks about.
func (s *Service) authorizeAsking(ctx context.Context, caller Caller, action string, accesses []access) (principal string, err error) {
	authority, err := s.Authority(caller)
	if err != nil {
		return "", err
	}
	for _, a := range accesses {
		target := Target{ARN: ObjectARN("", "service", "evaluate")}
		if a.arn.Account != "" {
			objects, err := s.lookup(Query{Resource: a.Resource})
			if err != nil {
				return "", err
			}
			target = ResourceTarget(a.arn, objects.Resource)
		}
		if !authority.Can(action, target) { // only a refusal gets a record of its own
			if _, err := s.Authorize(ctx, caller, action, target); err != nil {
				return "", err
			}
		}
	}
	return authority.Principal(), nil
}

// presume gives the session the resource that the caller is about to register, if it may.
func (s *Service) presume(ctx context.Context, caller Caller, r *api.Registration, a access, current *session) (bool, error) {
	if r == nil || current.Resource != nil || current.ResourceAccount == nil || strings.HasPrefix(a.arn.Type+"/", "iam/") {
		return false, nil
	}
	may, err := s.holds(ctx, caller, ActionRegister, ResourceTarget(a.arn, &Resource{Tags: r.Tags}))
	if may {
		current.Resource = &Resource{Tags: r.Tags}
	}
	return may, err
}

func invalidToken(cause error) error {
	return api.Errorf(api.InvalidToken, "the token is not valid: %v", cause)
}
