package auditquery

import (
	"context"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/apply"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A TrialRequest asks how one recorded request would go if a manifest were applied.
type TrialRequest struct {
	Manifest   apply.Manifest `json:"manifest"`
	DecisionID string         `json:"decision_id"`
}

// Trial explains how the request would be decided. The caller needs
// the rights that applying the manifest would.
func (s *Service) Trial(ctx context.Context, caller sts.Caller, req TrialRequest) (*sts.Explanation, error) {
	authority, record, err := s.find(ctx, caller, sts.ActionExplain, req.DecisionID)
	if err != nil {
		return nil, err
	}
	if !authority.View(sts.ActionExplain, record).Judged() {
		return nil, invalidRequest("no policy decided that request, so no draft could change it")
	}
	draft, err := s.Registry.Draft(ctx, caller, apply.Request{Manifest: req.Manifest})
	if err != nil {
		return nil, err
	}
	now := s.Now()
	c := newComparison(draft, authority, sts.ActionExplain, now)
	_, drafted := c.scenarios(record)
	code, _ := drafted.request.Replay(drafted.objects, now)
	if code == api.ProofRequired {
		refused := sts.Record{
			ID:     record.ID,
			Code:   code,
			Reason: "the role requires a DPoP proof, and the request had none",
		}
		return refused.Explain(sts.Objects{}), nil
	}
	missing := c.missingInput(record, drafted)
	// In both cases the result would confirm or refute a guess about what another account keeps hidden.
	if missing == gapRegistration {
		return nil, invalidRequest("that request cannot be tried: %s", missing)
	}
	if missing == gapProfile {
		drafted.request.ProfileHidden = true
	}
	e := authority.Conceal(drafted.request, drafted.request.Try(drafted.objects, now))
	if missing != "" {
		e.Note = "the request itself may go otherwise: " + string(missing)
	}
	return e, nil
}
