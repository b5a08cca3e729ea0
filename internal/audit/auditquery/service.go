// Package auditquery answers questions about the past: what was decided, why, and what a change would have done.
//
// It guarantees that a caller sees only the records of the accounts and resources that it oversees,
// and of those only what [sts.Authority.View] leaves; that no filter or draft tests what is left out;
// that one call does a bounded amount of work; and that an answer says so if a guardrail hid records,
// a server was out of reach or a request could not be replayed. It decides nothing itself.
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

// A Service is safe for concurrent use.
type Service struct {
	STS      *sts.Service
	Registry *iam.Registry
	Trail    audit.Trail
	Now      func() time.Time
	// BrokersSignIn is [sts.Config.RequireBrokerAuth].
	BrokersSignIn bool

	// proving has a channel for each account, with room for the one proof that it may wait for.
	proving sync.Map
}

// A Decision is a record with its explanation.
type Decision struct {
	sts.Record
	Explanation *sts.Explanation `json:"explanation"`
}

// find returns a record on which the caller holds an action.
func (o *Service) find(ctx context.Context, caller sts.Caller, action, id string) (*sts.Authority, *sts.Record, error) {
	authority, err := o.STS.AuthorizeAnywhere(ctx, caller, action)
	if err != nil {
		return nil, nil, err
	}
	record, err := o.Trail.Find(ctx, id)
	if err == nil && !authority.Sees(action, record) {
		err = audit.ErrNoRecord
	}
	return authority, record, err
}

// Explain retraces one decision.
func (o *Service) Explain(ctx context.Context, caller sts.Caller, id string) (*Decision, error) {
	authority, record, err := o.find(ctx, caller, sts.ActionExplain, id)
	if err != nil {
		return nil, err
	}
	view := authority.View(sts.ActionExplain, record)
	e, err := o.explain(ctx, authority, record, view)
	if err != nil {
		return nil, err
	}
	return &Decision{*present(view), e}, nil
}

// explain retraces a record, and says no more about its outcome than the reader's view of it does.
func (o *Service) explain(
	ctx context.Context, authority *sts.Authority, record, view *sts.Record,
) (*sts.Explanation, error) {
	if !view.Judged() {
		return authority.Conceal(view, view.Explain(sts.Objects{})), nil
	}
	objects, err := o.Registry.ObjectsOf(ctx, record)
	if err != nil {
		return nil, err
	}
	return authority.Conceal(record, record.Explain(objects)), nil
}

// present drops from a view what is recorded only so that the request can be decided again.
func present(view *sts.Record) *sts.Record {
	view.Facts = nil
	view.Bindings = nil
	return view
}

// Checkpoints returns the latest of each server.
func (o *Service) Checkpoints(ctx context.Context, caller sts.Caller) (audit.Checkpoints, error) {
	if _, err := o.STS.AuthorizeAnywhere(ctx, caller, sts.ActionReadAudit); err != nil {
		return audit.Checkpoints{}, err
	}
	return o.Trail.Checkpoints(ctx)
}

func invalid(format string, args ...any) error {
	return api.Errorf(api.InvalidRequest, format, args...)
}
