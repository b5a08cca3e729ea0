package inquiry

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// replayBudget is what one call reads of each log.
var replayBudget = audit.Bytes{Own: 48 << 20, All: 2 << 30}

// mostFlips is how many groups a replay keeps.
const mostFlips = 1000

// A ReplayRequest asks what a manifest would have done to recorded decisions.
type ReplayRequest struct {
	Manifest iam.Manifest `json:"manifest"`
	Prune    bool         `json:"prune,omitzero"`
	// Since is a time or how long ago; by default 24h.
	Since     string `json:"since,omitzero"`
	PageToken string `json:"page_token,omitzero"`
}

// A Replay counts the decisions that the draft would take otherwise than the objects as they are now.
type Replay struct {
	Changes  []iam.Change `json:"changes"`
	Replayed int          `json:"replayed"`
	// LockedOut counts the allows that would be denials, and LetIn the reverse.
	LockedOut int `json:"locked_out"`
	LetIn     int `json:"let_in"`
	// Flips may add up to less, if there are very many.
	Flips []*Flip `json:"flips"`
	// Reached is the time of the oldest record that was read, and Since how far back the replay goes.
	Reached   time.Time `json:"reached,omitzero"`
	Since     time.Time `json:"since"`
	NextToken string    `json:"next_page_token"`
	Warnings  []string  `json:"warnings"`

	index map[Flipped]*Flip
}

// Flipped says whose decisions flip, and which way.
type Flipped struct {
	// Allowed is the draft's verdict. Code is that of the denial, whichever side has it.
	Allowed   bool     `json:"allowed"`
	Code      api.Code `json:"code"`
	Principal string   `json:"principal"`
	Role      string   `json:"role,omitzero"`
	audit.Workload
}

// A Flip is one workload's decisions that flip, with the newest as an example.
type Flip struct {
	Flipped
	Count    int       `json:"count"`
	Last     time.Time `json:"last"`
	Sample   string    `json:"sample"`
	Action   string    `json:"action"`
	Resource string    `json:"resource"`
}

func (r *Replay) count(f *Flip) {
	if r.index == nil {
		r.index = map[Flipped]*Flip{}
		for _, known := range r.Flips {
			r.index[known.Flipped] = known
		}
	}
	if known := r.index[f.Flipped]; known != nil {
		known.Count += f.Count
	} else if len(r.Flips) < mostFlips {
		r.Flips, r.index[f.Flipped] = append(r.Flips, f), f
	}
}

// Add takes in the next page.
func (r *Replay) Add(next *Replay) {
	r.Replayed, r.LockedOut, r.LetIn = r.Replayed+next.Replayed, r.LockedOut+next.LockedOut, r.LetIn+next.LetIn
	r.Changes, r.Since, r.Reached, r.NextToken = next.Changes, next.Since, cmp.Or(next.Reached, r.Reached), next.NextToken
	for _, f := range next.Flips {
		r.count(f)
	}
	for _, warning := range next.Warnings {
		if !slices.Contains(r.Warnings, warning) {
			r.Warnings = append(r.Warnings, warning)
		}
	}
	r.sort()
}

// sort puts lock-outs first, and then the larger.
func (r *Replay) sort() {
	slices.SortStableFunc(r.Flips, func(a, b *Flip) int {
		if a.Allowed != b.Allowed {
			return map[bool]int{true: 1, false: -1}[a.Allowed]
		}
		return b.Count - a.Count
	})
}

// Replay does one page. The caller needs the rights that applying the manifest would.
func (o *Office) Replay(ctx context.Context, caller sts.Caller, req ReplayRequest) (*Replay, error) {
	authority, err := o.Service.AuthorizeAnywhere(ctx, caller, sts.ActionReadAudit)
	if err != nil {
		return nil, err
	}
	now := o.Now()
	since, err := parseTime("since", cmp.Or(req.Since, "24h"), now)
	if err != nil {
		return nil, err
	}
	draft, err := o.Registry.Draft(ctx, caller, iam.ApplyRequest{Manifest: req.Manifest, Prune: req.Prune})
	if err != nil {
		return nil, err
	}
	filter := audit.Filter{Since: since, Kinds: []string{sts.KindAssumeRole, sts.KindEvaluate, sts.KindAuthorize}}
	walk, err := o.walk(ctx, authority, audit.Scan{Filter: filter, After: req.PageToken, Limit: maxPageSize, Budget: replayBudget})
	if err != nil {
		return nil, err
	}
	replay := &Replay{Changes: draft.Changes, Since: since.UTC()}
	for r, err := range walk.Records(ctx) {
		if err != nil {
			return nil, err
		} else if !r.Judged() {
			continue
		}
		replay.Replayed, replay.Reached = replay.Replayed+1, r.Time
		current, drafted := draft.Lookup(r.Query())
		before, after := r.Redecide(current, now), r.Redecide(drafted, now)
		switch {
		case (before == "") == (after == ""):
			continue
		case after == "":
			replay.LetIn++
		default:
			replay.LockedOut++
		}
		replay.count(&Flip{Flipped{after == "", before + after, r.Principal, r.Role, audit.WorkloadOf(r.Claims())}, 1, r.Time, r.ID, r.Action, r.Resource})
	}
	replay.sort()
	replay.NextToken, replay.Warnings = walk.Token(false), slices.Concat(draft.Warnings, walk.Warnings)
	return replay, nil
}

// A TrialRequest asks how one recorded request would go if a manifest were applied.
type TrialRequest struct {
	Manifest   iam.Manifest `json:"manifest"`
	DecisionID string       `json:"decision_id"`
}

// Trial explains that. The caller needs the rights that applying the manifest would.
func (o *Office) Trial(ctx context.Context, caller sts.Caller, req TrialRequest) (*sts.Explanation, error) {
	authority, record, err := o.find(ctx, caller, sts.ActionExplain, req.DecisionID)
	if err != nil {
		return nil, err
	} else if !record.Judged() {
		return nil, invalid("no policy decided that request, so no draft could change it")
	}
	draft, err := o.Registry.Draft(ctx, caller, iam.ApplyRequest{Manifest: req.Manifest})
	if err != nil {
		return nil, err
	}
	_, drafted := draft.Lookup(record.Query())
	return authority.Conceal(record, record.Try(drafted, o.Now())), nil
}
