// Package authzen puts the OpenID AuthZEN Authorization API 1.0 into the service's own terms.
//
// It has no rule of its own. It guarantees that a resource which is no ARN is taken
// to be the asking service's, so that no other tenant's bindings can reach it.
package authzen

import (
	"cmp"
	"context"
	"errors"
	"maps"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const maxBatch = 1000

// An Entity is a subject or a resource, with Type and ID; or an action, with Name.
type Entity struct {
	Type       string         `json:"type"`
	ID         string         `json:"id"`
	Name       string         `json:"name"`
	Properties map[string]any `json:"properties"`
}

// An Evaluation is one question.
type Evaluation struct {
	Subject  *Entity        `json:"subject"`
	Action   *Entity        `json:"action"`
	Resource *Entity        `json:"resource"`
	Context  map[string]any `json:"context"`
}

// A Batch is several. What one of them leaves out is taken from around it.
type Batch struct {
	Evaluation
	Evaluations []Evaluation `json:"evaluations"`
	Options     struct {
		Semantic string `json:"evaluations_semantic"`
	} `json:"options"`
}

// An Answer has Decision, or for a batch Evaluations.
type Answer struct {
	Decision    *bool          `json:"decision,omitzero"`
	Context     map[string]any `json:"context,omitzero"`
	Evaluations []Answer       `json:"evaluations,omitzero"`
}

// A Handler decides. It is safe for concurrent use.
type Handler struct {
	Service *sts.Service
	// Status gives the HTTP status of an error in a batch.
	Status func(api.Code) int
}

// Evaluate answers one question.
func (h Handler) Evaluate(ctx context.Context, caller sts.Caller, e Evaluation) (Answer, error) {
	authority, err := h.Service.Authority(caller)
	if err != nil {
		return Answer{}, err
	}
	req, err := e.translate(authority.Account())
	if err != nil {
		return Answer{}, err
	}
	d, err := h.Service.Evaluate(ctx, caller, req)
	switch refusal, _ := errors.AsType[*api.Error](err); api.CodeOf(err) {
	case api.InvalidToken, api.Revoked, api.ProofRequired, api.InvalidProof: // these are about the subject, and a 401 is about the caller
		d, err = api.Decision{Code: refusal.Code, Reason: refusal.Message, DecisionID: refusal.DecisionID}, nil
	}
	details := map[string]any{"decision_id": d.DecisionID, "reason": d.Reason}
	for name, value := range map[string]string{"code": string(d.Code), "binding": d.Binding, "role": d.Role, "statement": d.Statement} {
		if value != "" {
			details[name] = value
		}
	}
	return Answer{Decision: &d.Allowed, Context: details}, err
}

func (e Evaluation) translate(account string) (req api.EvaluateRequest, err error) {
	if e.Subject == nil || e.Action == nil || e.Resource == nil ||
		e.Subject.Type == "" || e.Subject.ID == "" || e.Action.Name == "" || e.Resource.Type == "" || e.Resource.ID == "" {
		return req, api.Errorf(api.InvalidRequest, "subject and resource each need a type and an id, and action a name")
	}
	req = api.EvaluateRequest{Action: e.Action.Name, Resource: e.Resource.ID, Context: map[string]any{}}
	if e.Subject.Type == "token" {
		req.Token = e.Subject.ID
		req.Audience, _ = e.Subject.Properties["audience"].(string)
	} else {
		req.PrincipalID = e.Subject.ID
	}
	maps.Copy(req.Context, e.Context)
	for name, entity := range map[string]*Entity{"subject": e.Subject, "action": e.Action, "resource": e.Resource} {
		if req.Context[name] = entity.Properties; entity.Properties == nil {
			req.Context[name] = map[string]any{}
		}
	}
	switch {
	case arn.Is(req.Resource):
	case account == sts.SystemAccount:
		req.Resource = e.Resource.Type + "/" + e.Resource.ID
	default:
		name, err := arn.New(account, e.Resource.Type, e.Resource.ID)
		if err != nil {
			return req, api.Errorf(api.InvalidRequest, "resource: %v", err)
		}
		req.Resource = name.String()
	}
	return req, nil
}

// EvaluateAll answers a batch. An item that is bad, or not the caller's to ask, is a denial.
func (h Handler) EvaluateAll(ctx context.Context, caller sts.Caller, b Batch) (all Answer, err error) {
	stopAt, known := map[string]*bool{"execute_all": nil, "deny_on_first_deny": new(false), "permit_on_first_permit": new(true)}[cmp.Or(b.Options.Semantic, "execute_all")]
	switch _, err := h.Service.Authority(caller); {
	case err != nil:
		return all, err
	case !known:
		return all, api.Errorf(api.InvalidRequest, "evaluations_semantic must be execute_all, deny_on_first_deny or permit_on_first_permit")
	case len(b.Evaluations) == 0:
		return h.Evaluate(ctx, caller, b.Evaluation)
	case len(b.Evaluations) > maxBatch:
		return all, api.Errorf(api.LimitExceeded, "the batch has %d evaluations, and the limit is %d", len(b.Evaluations), maxBatch)
	}
	forbidden := 0
	for _, e := range b.Evaluations {
		if e.Subject, e.Action, e.Resource = cmp.Or(e.Subject, b.Subject), cmp.Or(e.Action, b.Action), cmp.Or(e.Resource, b.Resource); e.Context == nil {
			e.Context = b.Context
		}
		answer, err := h.Evaluate(ctx, caller, e)
		code := api.CodeOf(err)
		if code == api.Forbidden {
			forbidden++
		}
		if err != nil && (code == "" || code == api.Unavailable || forbidden == len(b.Evaluations)) {
			return Answer{}, err
		} else if err != nil {
			answer = Answer{Decision: new(false), Context: map[string]any{"error": map[string]any{"status": h.Status(code), "message": err.Error()}}}
		}
		if all.Evaluations = append(all.Evaluations, answer); stopAt != nil && *answer.Decision == *stopAt {
			break
		}
	}
	return all, nil
}
