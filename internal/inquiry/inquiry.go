// Package inquiry answers questions about the past: what was decided, why, and what a change would have done.
//
// It guarantees that a caller sees only the records of the accounts and resources that it oversees,
// and only its own policies in them; that one call does a bounded amount of work; and that an answer
// says so if some server's records were out of reach. It decides nothing itself.
package inquiry

import (
	"context"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// An Office is safe for concurrent use.
type Office struct {
	Service  *sts.Service
	Registry *iam.Registry
	Trail    audit.Trail
	Now      func() time.Time
}

// A Decision is a record with its explanation.
type Decision struct {
	sts.Record
	Explanation *sts.Explanation `json:"explanation"`
}

// find returns a record on which the caller holds an action.
func (o *Office) find(ctx context.Context, caller sts.Caller, action, id string) (*sts.Authority, *sts.Record, error) {
	authority, err := o.Service.AuthorizeAnywhere(ctx, caller, action)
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
func (o *Office) Explain(ctx context.Context, caller sts.Caller, id string) (*Decision, error) {
	authority, record, err := o.find(ctx, caller, sts.ActionExplain, id)
	if err != nil {
		return nil, err
	}
	e, err := o.explain(ctx, authority, record)
	return &Decision{*present(authority, sts.ActionExplain, record), e}, err
}

func (o *Office) explain(ctx context.Context, authority *sts.Authority, record *sts.Record) (*sts.Explanation, error) {
	var objects sts.Objects
	var err error
	if record.Judged() {
		objects, err = o.Registry.ObjectsOf(ctx, record)
	}
	return authority.Conceal(record, record.Explain(objects)), err
}

// present leaves out of a record what may be another tenant's.
func present(authority *sts.Authority, action string, record *sts.Record) *sts.Record {
	r := *record
	r.Facts, r.Bindings = nil, nil
	ownRule := authority.Oversees(action, r.RoleAccount) && r.Code != api.ResourceDenied && r.Code != api.GuardrailDenied
	if !ownRule && !authority.Oversees(action, "") {
		r.Statement = ""
	}
	return &r
}

// Prove shows that a record is in the signed log.
func (o *Office) Prove(ctx context.Context, caller sts.Caller, id string) (*audit.Proof, error) {
	if _, _, err := o.find(ctx, caller, sts.ActionReadAudit, id); err != nil {
		return nil, err
	}
	return o.Trail.Prove(ctx, id)
}

// Checkpoints returns the latest of each server.
func (o *Office) Checkpoints(ctx context.Context, caller sts.Caller) (audit.Checkpoints, error) {
	if _, err := o.Service.AuthorizeAnywhere(ctx, caller, sts.ActionReadAudit); err != nil {
		return audit.Checkpoints{}, err
	}
	return o.Trail.Checkpoints(ctx)
}

func invalid(format string, args ...any) error {
	return api.Errorf(api.InvalidRequest, format, args...)
}
