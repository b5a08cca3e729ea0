package auditquery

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

// mostFlips is how many groups a replay keeps of each account's lock-outs, and of the reverse.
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
	// NotReplayed counts the requests that the draft may affect, and that cannot be replayed. Warnings say why.
	NotReplayed int `json:"not_replayed,omitzero"`
	// Flips add up to less, with a warning, if there are very many.
	Flips []*Flip `json:"flips"`
	// Reached is the time of the oldest record that was read, and Since how far back the replay goes.
	Reached   time.Time `json:"reached,omitzero"`
	Since     time.Time `json:"since"`
	NextToken string    `json:"next_page_token"`
	Warnings  []string  `json:"warnings"`

	index map[Flipped]*Flip
	kept  map[flipShare]int
}

// A flipShare has its own room for groups, so that no account's flips hide another's, nor a let-in a lock-out.
type flipShare struct {
	account string
	allowed bool
}

// Flipped says whose decisions flip, and which way.
type Flipped struct {
	// Allowed is the draft's verdict. Code is that of the denial, whichever side has it.
	Allowed   bool     `json:"allowed"`
	Code      api.Code `json:"code"`
	Principal string   `json:"principal"`
	Account   string   `json:"account,omitzero"`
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
		r.kept = map[flipShare]int{}
	}
	known := r.index[f.Flipped]
	if known != nil {
		known.Count += f.Count
		return
	}
	share := flipShare{f.Account, f.Allowed}
	if r.kept[share] == mostFlips {
		r.warn("too many different workloads flip to list them all; the totals count every one")
		return
	}
	r.kept[share]++
	r.index[f.Flipped] = f
	r.Flips = append(r.Flips, f)
}

func (r *Replay) warn(warnings ...string) {
	for _, warning := range warnings {
		if !slices.Contains(r.Warnings, warning) {
			r.Warnings = append(r.Warnings, warning)
		}
	}
}

// Add takes in the next page. r begins empty.
func (r *Replay) Add(next *Replay) {
	r.Replayed += next.Replayed
	r.LockedOut += next.LockedOut
	r.LetIn += next.LetIn
	r.NotReplayed += next.NotReplayed
	r.Changes = next.Changes
	r.Since = next.Since
	r.Reached = cmp.Or(next.Reached, r.Reached)
	r.NextToken = next.NextToken
	for _, f := range next.Flips {
		r.count(f)
	}
	r.warn(next.Warnings...)
	r.sort()
}

// sort puts lock-outs first, and then the larger.
func (r *Replay) sort() {
	slices.SortStableFunc(r.Flips, func(a, b *Flip) int {
		switch {
		case a.Allowed == b.Allowed:
			return b.Count - a.Count
		case a.Allowed:
			return 1
		default:
			return -1
		}
	})
}

// Replay does one page. The caller needs the rights that applying the manifest would.
func (o *Service) Replay(ctx context.Context, caller sts.Caller, req ReplayRequest) (*Replay, error) {
	authority, err := o.STS.AuthorizeAnywhere(ctx, caller, sts.ActionReadAudit)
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
	gaps, err := o.Registry.AuditGaps(ctx, authority, "")
	if err != nil {
		return nil, err
	}
	scan := audit.Scan{Filter: audit.Filter{Since: since}, After: req.PageToken, Limit: maxPageSize, Budget: replayBudget}
	walk, err := o.walk(ctx, authority, scan)
	if err != nil {
		return nil, err
	}
	replay := &Replay{Changes: draft.Changes, Since: since.UTC()}
	replay.warn(draft.Warnings...)
	replay.warn(gaps...)
	c := newComparison(draft, authority, sts.ActionReadAudit, now)
	for record, err := range walk.Records(ctx) {
		if err != nil {
			return nil, err
		}
		replay.Reached = record.Time
		o.replayRecord(c, record, replay)
	}
	replay.sort()
	replay.NextToken = walk.Token(false)
	replay.warn(walk.Warnings...)
	if !walk.KeptSince.IsZero() {
		replay.warn("records before " + walk.KeptSince.Format(time.RFC3339) + " are no longer kept, and are not replayed")
	}
	return replay, nil
}

// replayRecord counts a record once.
// It flips if its own request does, or else if its caller loses the right to make it.
func (o *Service) replayRecord(c *comparison, record *sts.Record, replay *Replay) {
	view := c.authority.View(sts.ActionReadAudit, record)
	result := c.compare(record)
	who := Flipped{Principal: view.Principal, Account: view.Account, Role: view.Role}
	who.Workload = audit.WorkloadOf(view.Claims())
	action := view.Action

	// The view has no caller where the caller is not the reader's to know.
	request := c.callersRequest(record, o.BrokersSignIn)
	lockedOut := result.flips() && result.before == ""
	if request != nil && view.Caller != "" && !lockedOut {
		ofCaller := c.compareCaller(request)
		if ofCaller.flips() || result.skipped || ofCaller.gap != "" && !result.flips() {
			result = ofCaller
			who = Flipped{Principal: request.Principal, Account: request.Account, Role: request.Role}
			action = request.Action
		}
	}

	switch {
	case result.skipped:
		return
	case result.gap != "":
		replay.NotReplayed++
		replay.warn("some requests that the draft may affect are not replayed: " + string(result.gap))
		return
	}
	replay.Replayed++
	if !result.flips() {
		return
	}
	who.Allowed = result.after == ""
	who.Code = cmp.Or(result.before, result.after)
	if who.Allowed {
		replay.LetIn++
	} else {
		replay.LockedOut++
	}
	replay.count(&Flip{
		Flipped:  who,
		Count:    1,
		Last:     view.Time,
		Sample:   view.ID,
		Action:   cmp.Or(action, view.Kind),
		Resource: view.Resource,
	})
}

// A TrialRequest asks how one recorded request would go if a manifest were applied.
type TrialRequest struct {
	Manifest   iam.Manifest `json:"manifest"`
	DecisionID string       `json:"decision_id"`
}

// Trial explains that. The caller needs the rights that applying the manifest would.
func (o *Service) Trial(ctx context.Context, caller sts.Caller, req TrialRequest) (*sts.Explanation, error) {
	authority, record, err := o.find(ctx, caller, sts.ActionExplain, req.DecisionID)
	if err != nil {
		return nil, err
	}
	if !authority.View(sts.ActionExplain, record).Judged() {
		return nil, invalid("no policy decided that request, so no draft could change it")
	}
	draft, err := o.Registry.Draft(ctx, caller, iam.ApplyRequest{Manifest: req.Manifest})
	if err != nil {
		return nil, err
	}
	now := o.Now()
	c := newComparison(draft, authority, sts.ActionExplain, now)
	_, drafted := c.sides(record)
	code, _ := drafted.request.Replay(drafted.objects, now)
	if code == api.ProofRequired {
		refused := sts.Record{ID: record.ID, Code: code, Reason: "the role requires a DPoP proof, and the request had none"}
		return refused.Explain(sts.Objects{}), nil
	}
	missing := c.missingInput(record, drafted)
	if missing == gapRegistration {
		return nil, invalid("that request cannot be tried: %s", missing)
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
