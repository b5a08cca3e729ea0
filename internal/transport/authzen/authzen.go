// Package authzen translates the OpenID AuthZEN Authorization API 1.0 into the service's own requests.
//
// It has no rule of its own. It guarantees that a resource which is no ARN is taken
// to be the asking service's, so that no other tenant's bindings can reach it.
package authzen

import (
	"context"
	"errors"
	"maps"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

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
	decision, err := h.Service.Evaluate(ctx, caller, req)
	if err == nil {
		return answerOf(decision), nil
	}
	refusal, isRefusal := errors.AsType[*api.Error](err)
	if !isRefusal || !isAboutSubject(refusal.Code) {
		return Answer{}, err
	}
	return answerOf(api.Decision{Code: refusal.Code, Reason: refusal.Message, DecisionID: refusal.DecisionID}), nil
}

// isAboutSubject reports whether an error is a fault of the subject's token.
// Such an error becomes a denial, because in AuthZEN a 401 is about the caller.
func isAboutSubject(code api.Code) bool {
	switch code {
	case api.InvalidToken, api.Revoked, api.ProofRequired, api.InvalidProof:
		return true
	default:
		return false
	}
}

func answerOf(d api.Decision) Answer {
	details := map[string]any{"decision_id": d.DecisionID, "reason": d.Reason}
	addIfSet := func(name, value string) {
		if value != "" {
			details[name] = value
		}
	}
	addIfSet("code", string(d.Code))
	addIfSet("binding", d.Binding)
	addIfSet("role", d.Role)
	addIfSet("statement", d.Statement)
	return Answer{Decision: &d.Allowed, Context: details}
}

// translate returns the service's own form of a question that is asked by a caller in account.
func (e Evaluation) translate(account string) (api.EvaluateRequest, error) {
	hasAction := e.Action != nil && e.Action.Name != ""
	if !e.Subject.hasTypeAndID() || !e.Resource.hasTypeAndID() || !hasAction {
		return api.EvaluateRequest{}, api.Errorf(api.InvalidRequest,
			"subject and resource each need a type and an id, and action a name")
	}
	resource, err := resourceName(e.Resource, account)
	if err != nil {
		return api.EvaluateRequest{}, err
	}
	req := api.EvaluateRequest{Action: e.Action.Name, Resource: resource, Context: map[string]any{}}
	if e.Subject.Type == "token" {
		req.Token = e.Subject.ID
		req.Audience, _ = e.Subject.Properties["audience"].(string)
	} else {
		req.PrincipalID = e.Subject.ID
	}
	maps.Copy(req.Context, e.Context)
	req.Context["subject"] = e.Subject.propertiesOrEmpty()
	req.Context["action"] = e.Action.propertiesOrEmpty()
	req.Context["resource"] = e.Resource.propertiesOrEmpty()
	return req, nil
}

func (e *Entity) hasTypeAndID() bool {
	return e != nil && e.Type != "" && e.ID != ""
}

func (e *Entity) propertiesOrEmpty() map[string]any {
	if e.Properties == nil {
		return map[string]any{}
	}
	return e.Properties
}

// resourceName places a resource that is no ARN in the caller's account, so that no other account's bindings reach it.
func resourceName(resource *Entity, account string) (string, error) {
	if arn.Is(resource.ID) {
		return resource.ID, nil
	}
	if account == sts.SystemAccount {
		return resource.Type + "/" + resource.ID, nil
	}
	name, err := arn.New(account, resource.Type, resource.ID)
	if err != nil {
		return "", api.Errorf(api.InvalidRequest, "resource: %v", err)
	}
	return name.String(), nil
}
