package sts

import (
	"context"
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Authorize decides, as [Service.Evaluate] does, whether the caller may do one of Vouchsafe's own actions.
func (s *Service) Authorize(_ context.Context, caller Caller, action string, target Target) (*Authority, error) {
	return s.authorize(caller, action, target, nil)
}

// authorize takes the budget of the request that it is a part of, or nil.
func (s *Service) authorize(
	caller Caller, action string, target Target, budget *policyengine.Budget,
) (*Authority, error) {
	a, err := s.Authority(caller)
	if err != nil {
		return nil, err
	}
	a.budget = budget
	objects, err := a.lookupTarget(target)
	if err != nil {
		return nil, err
	}
	v := a.decide(objects, action, target)
	record := a.newRecord(action, target)
	record.setDecision(objects, &a.session, v)
	return a, a.recordAndAnswer(record)
}

// hasPermission is authorize for a permission that the caller may well lack. Lacking it is no error.
func (s *Service) hasPermission(
	caller Caller, action string, target Target, budget *policyengine.Budget,
) (bool, error) {
	_, err := s.authorize(caller, action, target, budget)
	if err == nil {
		return true, nil
	}
	code := api.CodeOf(err)
	if code == api.Unauthenticated || code == api.Forbidden {
		return false, nil
	}
	return false, err
}

// AuthorizeAnywhere is [Service.Authorize] for a list: it lets a caller in that may have permission for
// the action somewhere. What it is shown must then pass [Authority.Can].
func (s *Service) AuthorizeAnywhere(_ context.Context, caller Caller, action string) (*Authority, error) {
	a, err := s.Authority(caller)
	if err != nil {
		return nil, err
	}
	record := a.newRecord(action, Target{ARN: ObjectARN(a.Account(), "service", "list")})
	if a.lookupRights().reachAnywhere(action) {
		record.Allowed = true
		record.Reason = "allowed, within the caller's scopes"
	} else {
		record.Code = api.AccessDenied
		record.Reason = fmt.Sprintf("principal %q holds no role that allows it, within the token's scopes",
			a.Principal())
	}
	return a, a.recordAndAnswer(record)
}

func (a *Authority) newRecord(action string, target Target) *Record {
	record := NewRecord(KindAuthorize, a.caller, a.now)
	record.setToken(a.session.token)
	record.Caller = a.Principal()
	record.Action = action
	record.Resource = target.ARN.String()
	record.About = target.About
	record.Facts = target.Facts.recordable()
	return record
}

// recordAndAnswer returns nil only for an allow that is on record.
func (a *Authority) recordAndAnswer(record *Record) error {
	if err := a.service.writeRecords(record); err != nil {
		return err
	}
	if record.Allowed {
		return nil
	}
	return &api.Error{
		Code:       api.Forbidden,
		Message:    record.Action + " is not allowed: " + record.Reason,
		DecisionID: record.ID,
	}
}
