// Package auditquery answers questions about the past: what was decided, why, and what a change would have done.
//
// It makes no decisions itself, and guarantees that:
//   - a caller sees only the records of the accounts and resources that it oversees,
//     and of those only what [sts.Authority.View] leaves;
//   - no filter or draft can test a guess about what is left out;
//   - one call does a bounded amount of work;
//   - an answer says so if a guardrail hid records, a server was out of reach or a request could not be replayed.
package auditquery

import (
	"context"
	"sync"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A Service answers queries about the audit log. It is safe for concurrent use.
type Service struct {
	STS      *sts.Service
	Registry *iam.Registry
	Trail    audit.Trail
	Now      func() time.Time
	// BrokersSignIn is [sts.Config.RequireBrokerAuth].
	BrokersSignIn bool

	// proofSlots maps an account's id to a channel of capacity one, for [Service.waitToProve].
	proofSlots sync.Map
}

// A Decision is a record with its explanation.
type Decision struct {
	sts.Record
	Explanation *sts.Explanation `json:"explanation"`
}

// find returns a record for which the caller has permission for an action.
// Without that, the error is the same as for a record that does not exist.
func (s *Service) find(ctx context.Context, caller sts.Caller, action, id string) (*sts.Authority, *sts.Record, error) {
	authority, err := s.STS.AuthorizeAnywhere(ctx, caller, action)
	if err != nil {
		return nil, nil, err
	}
	record, err := s.Trail.Find(ctx, id)
	if err != nil {
		return nil, nil, err
	}
	if !authority.Sees(action, record) {
		return nil, nil, audit.ErrNoRecord
	}
	return authority, record, nil
}

// Explain returns a decision with the steps that led to it.
func (s *Service) Explain(ctx context.Context, caller sts.Caller, id string) (*Decision, error) {
	authority, record, err := s.find(ctx, caller, sts.ActionExplain, id)
	if err != nil {
		return nil, err
	}
	view := authority.View(sts.ActionExplain, record)
	e, err := s.explain(ctx, authority, record, view)
	if err != nil {
		return nil, err
	}
	return &Decision{Record: *stripReplayInputs(view), Explanation: e}, nil
}

// explain decides a recorded request again. It says no more about its outcome than the reader's view of it does.
func (s *Service) explain(
	ctx context.Context, authority *sts.Authority, record, view *sts.Record,
) (*sts.Explanation, error) {
	if !view.Judged() {
		return authority.Conceal(view, view.Explain(sts.Objects{})), nil
	}
	objects, err := s.Registry.ObjectsOf(ctx, record)
	if err != nil {
		return nil, err
	}
	return authority.Conceal(record, record.Explain(objects)), nil
}

// stripReplayInputs drops from a view what is recorded only so that the request can be decided again.
func stripReplayInputs(view *sts.Record) *sts.Record {
	view.Facts = nil
	view.Bindings = nil
	return view
}

// Checkpoints returns the latest checkpoint of each server's log.
func (s *Service) Checkpoints(ctx context.Context, caller sts.Caller) (audit.Checkpoints, error) {
	if _, err := s.STS.AuthorizeAnywhere(ctx, caller, sts.ActionReadAudit); err != nil {
		return audit.Checkpoints{}, err
	}
	return s.Trail.Checkpoints(ctx)
}

func invalidRequest(format string, args ...any) error {
	return api.Errorf(api.InvalidRequest, format, args...)
}
