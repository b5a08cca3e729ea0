package sts

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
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
	req := api.EvaluateRequest{Token: caller.Bearer, Context: given.Context}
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
		ownContext := given.Context != nil
		if !ownContext {
			given.Context = req.Context
		}
		given.Action, given.Resource = cmp.Or(given.Action, req.Action), cmp.Or(given.Resource, req.Resource)
		var err error
		if accesses[i], err = checkAccess(given); err != nil {
			return nil, api.Errorf(api.CodeOf(err), "requests[%d]: %v", i, err)
		}
		accesses[i].ownContext = ownContext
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
	first := NewRecord(KindEvaluate, caller, s.config.Now())
	first.Action, first.Resource = accesses[0].Action, redactText(accesses[0].Resource)
	// One budget covers the checks of the caller too.
	budget := new(policyengine.Budget)
	asker, err := s.admitAsker(ctx, caller, req, accesses, closed, budget)
	if err != nil {
		return nil, err
	}
	if asker != nil {
		asker.Sign(first)
	}
	reader, err := s.admitReader(ctx, caller, req, accesses)
	if err != nil {
		return nil, err
	}
	current := sessions.Get().(*session)
	defer current.release()
	current.budget = budget
	if err := s.identify(current, req, first); err != nil {
		return nil, s.conclude(first, err)
	}
	key, err := s.takeCredentials(ctx, caller, req, accesses, current, first)
	if err != nil {
		return nil, s.conclude(first, err)
	}
	current.plaintext = current.env != nil && key == nil
	// A service could read a principal's fields from the verdicts of policies that it has written itself.
	profileIsSecret := current.unscoped && !asker.Can(ActionEvaluatePrincipal, s.principalTarget(current.token))

	decisions, records, outer := make([]api.Decision, len(accesses)), make([]*Record, len(accesses)), redact(req.Context)
	var consulted []Objects
	room := make([]Record, len(accesses)-1)
	for i, a := range accesses {
		query := current.query()
		query.Resource, query.Place = a.Resource, Scope{Account: a.arn.Account, ARN: a.Resource}
		if current.Objects, err = s.lookup(query); err != nil || ctx.Err() != nil {
			return nil, cmp.Or(err, ctx.Err())
		}
		current.hideProfile = profileIsSecret && a.arn.Account != current.Tenant
		errStands := cmp.Or(s.checkValid(current), current.checkProof())
		if errStands != nil && !current.unscoped {
			return nil, s.conclude(first, errStands)
		}
		r := first // which the last access may use up
		if i < len(room) {
			room[i], r = *first, &room[i]
		}
		if r.Action, r.Resource, r.Context = a.Action, redactText(a.Resource), outer; a.ownContext {
			r.Context = redact(a.Context)
		}
		if r.Facts, err = s.presume(caller, req.Register, a, current); err != nil {
			return nil, err
		}
		if errStands == nil {
			current.record(current.decide(a, caller.SourceIP), r)
		} else {
			r.Code, r.Reason = api.AccessDenied, fmt.Sprintf("principal %q holds no role that allows %s on this resource", current.Subject, a.Action)
			r.Detail = errStands.Error()
		}
		if records[i] = r; reader != nil {
			consulted = append(consulted, current.Objects)
		}
	}
	if err := s.write(records...); err != nil {
		return nil, err
	}
	for i, r := range records {
		if decisions[i] = r.decision(key); reader != nil && reader.Sees(ActionExplain, r) {
			decisions[i].Explanation, err = strictjson.Marshal(reader.Conceal(r, r.Explain(consulted[i])))
		}
	}
	return decisions, err
}

// decision answers with a record that has been written.
func (r *Record) decision(teeKey json.RawMessage) api.Decision {
	d := api.Decision{Allowed: r.Allowed, DecisionID: r.ID, Code: r.Code, Reason: r.Reason}
	if r.Allowed {
		if d.TEEPubKey, d.Register = slices.Clone(teeKey), r.Facts != nil; r.Binding != "" {
			d.Binding, d.Role, d.Statement = r.Binding, r.Role, r.Statement
		}
	}
	return d
}

// admitAsker checks whatever the request needs of its caller. It returns nil for one that is anonymous, and may be.
func (s *Service) admitAsker(
	ctx context.Context, caller Caller, req api.EvaluateRequest, accesses []access, closed bool, budget *policyengine.Budget,
) (*Authority, error) {
	switch {
	case req.PrincipalID != "":
		return s.authorizeAsking(ctx, caller, ActionEvaluatePrincipal, accesses, budget)
	case closed:
		return s.authorizeAsking(ctx, caller, ActionEvaluate, accesses, budget)
	case caller.Bearer != "" && caller.Bearer != req.Token:
		asker, _ := s.Authority(caller) // it needs none
		return asker, nil
	default:
		return nil, nil
	}
}

// admitReader returns the caller's authority if it wants explanations, and may have some.
func (s *Service) admitReader(ctx context.Context, caller Caller, req api.EvaluateRequest, accesses []access) (*Authority, error) {
	if !req.Explain {
		return nil, nil
	}
	if len(accesses) > maxExplained {
		return nil, api.Errorf(api.LimitExceeded, "the batch has %d requests, and the limit with explain is %d", len(accesses), maxExplained)
	}
	return s.AuthorizeAnywhere(ctx, caller, ActionExplain)
}

var sessions = sync.Pool{New: func() any { return new(session) }}

func (s *session) release() {
	*s = session{}
	sessions.Put(s)
}

// identify fills in whom an evaluation is about. The objects are yet to be looked up.
func (s *Service) identify(current *session, req api.EvaluateRequest, record *Record) error {
	audience := cmp.Or(req.Audience, api.DefaultAudience)
	current.now = record.Time
	if req.PrincipalID == "" {
		t, err := s.tokens.verify(req.Token, audience, record.Time)
		if t != nil {
			record.about(t)
		}
		if err != nil {
			return invalidToken(err)
		}
		current.token, current.env = t, t.Env
		return nil
	}
	objects, err := s.lookup(Query{Principal: req.PrincipalID})
	t := &token{Subject: req.PrincipalID}
	if objects.Principal != nil {
		t = s.tokens.begin(objects, audience, record.Time, 0)
		t.ID, t.Authenticated = "", true
	}
	record.about(t)
	record.Session.Unscoped = true
	current.token, current.unscoped = t, true
	return err
}

// authorizeAsking requires that the caller holds an action on each resource that it asks about.
func (s *Service) authorizeAsking(
	ctx context.Context, caller Caller, action string, accesses []access, budget *policyengine.Budget,
) (*Authority, error) {
	authority, err := s.Authority(caller)
	if err != nil {
		return nil, err
	}
	authority.budget = budget
	for _, a := range accesses {
		target := Target{ARN: ObjectARN("", "service", "evaluate")}
		if a.arn.Account != "" {
			objects, err := s.lookup(Query{Resource: a.Resource})
			if err != nil {
				return nil, err
			}
			target = ResourceTarget(a.arn, objects.Resource)
		}
		if authority.Can(action, target) {
			continue
		}
		if budget.Exhausted() {
			return nil, overBudget.err()
		}
		// Only a refusal gets a record of its own.
		if _, err := s.Authorize(ctx, caller, action, target); err != nil {
			return nil, err
		}
	}
	return authority, nil
}

// presume gives the session the resource that the caller is about to register, if it may, and returns that for the record.
func (s *Service) presume(caller Caller, r *api.Registration, a access, current *session) (*Resource, error) {
	if r == nil || current.Resource != nil || current.ResourceAccount == nil || strings.HasPrefix(a.arn.Type+"/", "iam/") {
		return nil, nil
	}
	if current.budget.Exhausted() {
		return nil, nil
	}
	may, err := s.holdsWithin(current.budget, caller, ActionRegister, ResourceTarget(a.arn, &Resource{Tags: r.Tags}))
	if may {
		current.Resource = &Resource{Tags: r.Tags}
	}
	return current.Resource.recordable(), err
}

func invalidToken(cause error) error {
	return api.Errorf(api.InvalidToken, "the token is not valid: %v", cause)
}
