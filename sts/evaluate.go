package sts

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Evaluate decides whether a token's holder may have an access now. A denial is
// an answer; a token that is not valid is an error.
func (s *Service) Evaluate(ctx context.Context, caller Caller, req api.EvaluateRequest) (api.Decision, error) {
	given := api.Access{Action: req.Action, Resource: req.Resource, Context: req.Context}
	return s.evaluateOne(ctx, caller, req, given, s.config.RequireBrokerAuth)
}

// EvaluateOwn is [Service.Evaluate] for the caller's own bearer token, of the audience "kbs" or "iam".
func (s *Service) EvaluateOwn(ctx context.Context, caller Caller, given api.Access) (api.Decision, error) {
	if caller.Bearer == "" {
		return api.Decision{}, errNoBearer
	}
	req := api.EvaluateRequest{Token: caller.Bearer, Context: given.Context}
	// This only chooses the audience. The evaluation verifies the token again, and reports any error.
	t, _ := s.tokens.verify(caller.Bearer, anyAudience, s.config.Now())
	if t != nil && t.Audience == api.IAM {
		req.Audience = api.IAM
	}
	return s.evaluateOne(ctx, caller, req, given, false)
}

// EvaluateBatch is [Service.Evaluate] for several accesses. It answers all, in order, or none.
func (s *Service) EvaluateBatch(ctx context.Context, caller Caller, req api.BatchRequest) ([]api.Decision, error) {
	accesses, err := parseBatch(req)
	if err != nil {
		return nil, err
	}
	return s.evaluate(ctx, caller, req.EvaluateRequest, accesses, s.config.RequireBrokerAuth)
}

func (s *Service) evaluateOne(
	ctx context.Context, caller Caller, req api.EvaluateRequest, given api.Access, requireBrokerAuth bool,
) (api.Decision, error) {
	a, err := parseAccess(given)
	if err != nil {
		return api.Decision{}, err
	}
	a.recordedContext = redact(a.Context)
	decisions, err := s.evaluate(ctx, caller, req, []access{a}, requireBrokerAuth)
	if err != nil {
		return api.Decision{}, err
	}
	d := decisions[0]
	// In a batch, a revocation by one resource's owner denies only its own items. Alone it is an error like any other.
	if d.Code == api.Revoked {
		return api.Decision{}, &api.Error{Code: d.Code, Message: d.Reason, DecisionID: d.DecisionID}
	}
	return d, nil
}

// evaluate is the path of every evaluation. The package comment lists its conditions.
func (s *Service) evaluate(
	ctx context.Context, caller Caller, req api.EvaluateRequest, accesses []access, requireBrokerAuth bool,
) ([]api.Decision, error) {
	if err := checkEvaluateRequest(req); err != nil {
		return nil, err
	}
	// This record is written if the whole request is refused. Otherwise each access gets a copy.
	record := newRecord(KindEvaluate, caller, s.config.Now())
	record.Action = accesses[0].Action
	record.Resource = redactText(accesses[0].Resource)
	now := record.Time
	budget := new(policyengine.Budget)

	// 1. Authenticate the caller, and the token that it asks about.
	asker, err := s.authorizeAsker(caller, req, accesses, requireBrokerAuth, budget)
	if err != nil {
		return nil, err
	}
	if asker != nil {
		asker.Sign(&record)
	}
	reader, err := s.authorizeExplaining(ctx, caller, req, accesses)
	if err != nil {
		return nil, err
	}
	subject, err := s.authenticateSubject(req, now)
	record.setSession(subject)
	if err != nil {
		return nil, s.refuseEvaluation(record, err)
	}

	// 2. Verify the proof and the attestation that came with the request.
	presented, err := s.verifyPresented(ctx, caller, req, accesses, subject.token)
	if err != nil {
		return nil, s.refuseEvaluation(record, err)
	}
	record.setPresented(presented.attestation)
	if err := s.spendProof(ctx, presented.proof, presented.thumbprint); err != nil {
		return nil, s.refuseEvaluation(record, err)
	}
	current := subject.withCredentials(presented)
	profileIsSecret := current.askedByID && !asker.Can(ActionEvaluatePrincipal, s.principalTarget(current.token))

	records := record.copies(len(accesses))
	var found lookedUp
	var admitted admission
	var consulted []Objects
	for i := range accesses {
		a := &accesses[i]
		// 3. Look up the objects. Each access sees the latest, so a long batch does not outrun a revocation.
		found, err = s.lookupAccess(ctx, current.token, a, &found)
		if err != nil {
			return nil, err
		}
		invalid := checkUsable(&found.objects, found.heldBindings, &current, now)
		if invalid != nil && !current.askedByID {
			return nil, s.refuseEvaluation(record, invalid)
		}
		objects, pending, err := s.withPendingRegistration(&found.objects, caller, req.Register, a, budget)
		if err != nil {
			return nil, err
		}
		records[i].setAccess(a, pending)
		if reader != nil {
			consulted = append(consulted, *objects)
		}
		if invalid != nil {
			records[i].setInvalidPrincipal(invalid)
			continue
		}

		// 4. Decide.
		question := newAccessRequest(*a, caller.SourceIP, now, budget)
		question.hideProfile = profileIsSecret && a.arn.Account != current.token.Tenant
		question.admission = admitted
		decided := decide(objects, &current, &question)
		admitted = decided.admission
		records[i].setDecision(objects, &current, decided.verdict)
		records[i].ProfileHidden = question.hideProfile
	}

	// 5. Record. Nothing is answered if that fails.
	if err := s.writeRecords(records...); err != nil {
		return nil, err
	}

	// 6. Answer.
	return answerEvaluation(records, presented.teeKey, reader, consulted)
}

// refuseEvaluation records the refusal of a whole request, and returns the error to answer with.
func (s *Service) refuseEvaluation(record Record, refusal error) error {
	return s.writeAuditRecord(&record, refusal)
}

// authenticateSubject returns the session that an evaluation is about. With an error it still returns
// the token, if that is ours, so that the record can say whose token had expired.
func (s *Service) authenticateSubject(req api.EvaluateRequest, now time.Time) (session, error) {
	audience := cmp.Or(req.Audience, api.DefaultAudience)
	if req.PrincipalID != "" {
		return s.sessionOfPrincipal(req.PrincipalID, audience, now)
	}
	t, err := s.tokens.verify(req.Token, audience, now)
	if err != nil {
		return session{token: t}, invalidToken(err)
	}
	return newSession(t), nil
}

// sessionOfPrincipal stands in for a token, where a service asks about a principal by id. It is never signed.
// An unknown principal gets one too, which later fails as a deleted principal's token would.
func (s *Service) sessionOfPrincipal(id, audience string, now time.Time) (session, error) {
	unknown := session{token: &token{Subject: id}, askedByID: true}
	objects, err := s.lookup(Query{Principal: id})
	if err != nil {
		return unknown, err
	}
	if objects.Principal == nil {
		return unknown, nil
	}
	t := s.tokens.newToken(objects, audience, now, 0)
	t.ID = ""
	t.Authenticated = true
	return session{token: t, askedByID: true}, nil
}

// lookedUp is what the directory says about one access.
type lookedUp struct {
	objects Objects
	// heldBindings come from [Service.lookupHeldBindings].
	heldBindings []Binding
}

// lookupAccess takes from the batch's previous access what cannot have changed.
func (s *Service) lookupAccess(ctx context.Context, t *token, a *access, previous *lookedUp) (lookedUp, error) {
	query := t.query()
	query.Resource = a.Resource
	query.Place = Scope{Account: a.arn.Account, ARN: a.Resource}
	objects, err := s.config.Directory.Lookup(query)
	if err != nil {
		return lookedUp{}, s.outdatedDirectory(err)
	}
	if err := ctx.Err(); err != nil {
		return lookedUp{}, err
	}
	// Having none is never reused, since a role can be revoked without a new revision.
	if previous.heldBindings != nil && objects.Revision != 0 && objects.Revision == previous.objects.Revision {
		return lookedUp{objects: objects, heldBindings: previous.heldBindings}, nil
	}
	held, err := s.lookupHeldBindings(&objects, t)
	if err != nil {
		return lookedUp{}, err
	}
	return lookedUp{objects: objects, heldBindings: held}, nil
}

// answerEvaluation builds each answer from its written record, so that the two cannot differ.
// reader is nil unless the caller wants explanations, and consulted then has the objects of each record.
func answerEvaluation(
	records []*Record, teeKey json.RawMessage, reader *Authority, consulted []Objects,
) ([]api.Decision, error) {
	decisions := make([]api.Decision, len(records))
	for i, r := range records {
		decisions[i] = r.decision(teeKey)
		if reader == nil || !reader.Sees(ActionExplain, r) {
			continue
		}
		explanation, err := strictjson.Marshal(reader.Conceal(r, r.Explain(consulted[i])))
		if err != nil {
			return nil, err
		}
		decisions[i].Explanation = explanation
	}
	return decisions, nil
}

func (r *Record) decision(teeKey json.RawMessage) api.Decision {
	d := api.Decision{Allowed: r.Allowed, DecisionID: r.ID, Code: r.Code, Reason: r.Reason}
	if !r.Allowed {
		return d
	}
	d.TEEPubKey = slices.Clone(teeKey)
	d.Register = r.Facts != nil
	if r.Binding != "" {
		d.Binding = r.Binding
		d.Role = r.Role
		d.Statement = r.Statement
	}
	return d
}

func invalidToken(cause error) error {
	return api.Errorf(api.InvalidToken, "the token is not valid: %v", cause)
}
