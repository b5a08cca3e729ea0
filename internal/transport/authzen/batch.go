package authzen

import (
	"cmp"
	"context"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const maxBatch = 1000

// The values of evaluations_semantic, which says when a batch stops.
const (
	executeAll          = "execute_all"
	denyOnFirstDeny     = "deny_on_first_deny"
	permitOnFirstPermit = "permit_on_first_permit"
)

// A Batch is several questions. Its embedded Evaluation has the defaults for what they leave out.
type Batch struct {
	Evaluation
	Evaluations []Evaluation `json:"evaluations"`
	Options     struct {
		Semantic string `json:"evaluations_semantic"`
	} `json:"options"`
}

// EvaluateAll answers a batch. An item that is malformed, or that the caller may not ask, is a denial.
func (h Handler) EvaluateAll(ctx context.Context, caller sts.Caller, b Batch) (Answer, error) {
	if _, err := h.Service.Authority(caller); err != nil {
		return Answer{}, err
	}
	if err := b.check(); err != nil {
		return Answer{}, err
	}
	if len(b.Evaluations) == 0 {
		return h.Evaluate(ctx, caller, b.Evaluation)
	}

	var answers []Answer
	forbidden := 0
	for _, item := range b.Evaluations {
		answer, err := h.Evaluate(ctx, caller, item.withDefaults(b.Evaluation))
		if err != nil {
			code := api.CodeOf(err)
			if code == api.Forbidden {
				forbidden++
			}
			serverFailed := code == "" || code == api.Unavailable
			if serverFailed || forbidden == len(b.Evaluations) {
				return Answer{}, err
			}
			answer = h.denialFor(err)
		}
		answers = append(answers, answer)
		if b.stopsAfter(*answer.Decision) {
			break
		}
	}
	return Answer{Evaluations: answers}, nil
}

func (b Batch) check() error {
	if !slices.Contains([]string{"", executeAll, denyOnFirstDeny, permitOnFirstPermit}, b.Options.Semantic) {
		return api.Errorf(api.InvalidRequest,
			"evaluations_semantic must be execute_all, deny_on_first_deny or permit_on_first_permit")
	}
	if len(b.Evaluations) > maxBatch {
		return api.Errorf(api.LimitExceeded,
			"the batch has %d evaluations, and the limit is %d", len(b.Evaluations), maxBatch)
	}
	return nil
}

func (b Batch) stopsAfter(allowed bool) bool {
	if allowed {
		return b.Options.Semantic == permitOnFirstPermit
	}
	return b.Options.Semantic == denyOnFirstDeny
}

func (e Evaluation) withDefaults(defaults Evaluation) Evaluation {
	e.Subject = cmp.Or(e.Subject, defaults.Subject)
	e.Action = cmp.Or(e.Action, defaults.Action)
	e.Resource = cmp.Or(e.Resource, defaults.Resource)
	if e.Context == nil {
		e.Context = defaults.Context
	}
	return e
}

// denialFor reports the error of one item in AuthZEN's form.
func (h Handler) denialFor(err error) Answer {
	details := map[string]any{"status": h.Status(api.CodeOf(err)), "message": err.Error()}
	return Answer{Decision: new(false), Context: map[string]any{"error": details}}
}
