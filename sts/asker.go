package sts

import (
	"context"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file checks the rights of an evaluation's caller, who is usually a key broker
// and not the holder of the token that it asks about.

// authorizeAsker checks the permission that the request needs of its caller.
// It returns nil for a caller who is anonymous and may be.
func (s *Service) authorizeAsker(
	caller Caller, req api.EvaluateRequest, accesses []access, requireBrokerAuth bool, budget *policyengine.Budget,
) (*Authority, error) {
	// Without a token, the answers would tell anyone what any principal may do.
	if req.PrincipalID != "" {
		return s.authorizeOnEach(caller, ActionEvaluatePrincipal, accesses, budget)
	}
	if requireBrokerAuth {
		return s.authorizeOnEach(caller, ActionEvaluate, accesses, budget)
	}
	if caller.Bearer == "" || caller.Bearer == req.Token {
		return nil, nil
	}
	// The caller needs no credential, so a bad one is no error. A good one names it in the record.
	asker, _ := s.Authority(caller)
	return asker, nil
}

// authorizeOnEach requires that the caller has permission for an action on each resource that it asks about.
func (s *Service) authorizeOnEach(
	caller Caller, action string, accesses []access, budget *policyengine.Budget,
) (*Authority, error) {
	authority, err := s.Authority(caller)
	if err != nil {
		return nil, err
	}
	authority.budget = budget
	for _, a := range accesses {
		target, err := s.askingTarget(a)
		if err != nil {
			return nil, err
		}
		if authority.Can(action, target) {
			continue
		}
		if budget.Exhausted() {
			return nil, overBudget.err()
		}
		// Only a refusal gets a record of its own, which this second decision writes.
		if _, err := s.authorize(caller, action, target, nil); err != nil {
			return nil, err
		}
	}
	return authority, nil
}

// askingTarget is what the permission to ask about an access is checked on.
// A name that no account owns needs that permission in the system.
func (s *Service) askingTarget(a access) (Target, error) {
	if a.arn.Account == "" {
		return Target{ARN: ObjectARN("", "service", "evaluate")}, nil
	}
	objects, err := s.lookup(Query{Resource: a.Resource})
	if err != nil {
		return Target{}, err
	}
	return ResourceTarget(a.arn, objects.Resource), nil
}

// authorizeExplaining returns the caller's authority if it wants explanations, and otherwise nil.
// Explanations quote policies, so they need a permission of their own.
func (s *Service) authorizeExplaining(
	ctx context.Context, caller Caller, req api.EvaluateRequest, accesses []access,
) (*Authority, error) {
	if !req.Explain {
		return nil, nil
	}
	if len(accesses) > maxExplained {
		return nil, api.Errorf(api.LimitExceeded,
			"the batch has %d requests, and the limit with explain is %d", len(accesses), maxExplained)
	}
	return s.AuthorizeAnywhere(ctx, caller, ActionExplain)
}

// withPendingRegistration returns the objects as they will be once the caller has registered the resource,
// and that resource. It changes nothing unless the caller has permission to register it. Otherwise
// anyone could make up the tags that a policy reads.
func (s *Service) withPendingRegistration(
	objects *Objects, caller Caller, registration *api.Registration, a *access, budget *policyengine.Budget,
) (*Objects, *Resource, error) {
	if registration == nil || objects.Resource != nil || objects.ResourceAccount == nil {
		return objects, nil, nil
	}
	isOwnObject := a.arn.Type == "iam" || strings.HasPrefix(a.arn.Type, "iam/")
	if isOwnObject || budget.Exhausted() {
		return objects, nil, nil
	}
	pending := &Resource{Tags: registration.Tags}
	permitted, err := s.hasPermission(caller, ActionRegister, ResourceTarget(a.arn, pending), budget)
	if err != nil {
		return nil, nil, err
	}
	if !permitted {
		return objects, nil, nil
	}
	registered := *objects
	registered.Resource = pending
	return &registered, pending, nil
}
