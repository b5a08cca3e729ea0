package auditquery

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/apply"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// replayBudget is what one call reads of each log.
var replayBudget = audit.Bytes{Own: 48 << 20, All: 2 << 30}

// maxFlips is how many groups a replay keeps of each account's lock-outs, and of the reverse.
const maxFlips = 1000

// A ReplayRequest asks what a manifest would have done to recorded decisions.
type ReplayRequest struct {
	Manifest apply.Manifest `json:"manifest"`
	Prune    bool           `json:"prune,omitzero"`
	// Since is a time or how long ago; by default 24h.
	Since     string `json:"since,omitzero"`
	PageToken string `json:"page_token,omitzero"`
}

// A Replay counts the decisions that the draft would take differently from the objects as they are now.
// Such a decision is said to flip.
type Replay struct {
	Changes  []apply.Change `json:"changes"`
	Replayed int            `json:"replayed"`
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

	// index finds each of Flips by its key, and kept counts them by share.
	index map[Flipped]*Flip
	kept  map[flipShare]int
}

// A flipShare has its own quota of groups, so that no account's flips hide another's, nor a let-in a lock-out.
type flipShare struct {
	account string
	allowed bool
}

// Flipped says whose decisions flip, and which way.
type Flipped struct {
	// Allowed is the draft's verdict. Code is that of the denial, whichever scenario has it.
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

// addFlip adds f to its group, or makes it a new one if its share has room.
func (r *Replay) addFlip(f *Flip) {
	if r.index == nil {
		r.index = map[Flipped]*Flip{}
		r.kept = map[flipShare]int{}
	}
	known := r.index[f.Flipped]
	if known != nil {
		known.Count += f.Count
		return
	}
	share := flipShare{account: f.Account, allowed: f.Allowed}
	if r.kept[share] == maxFlips {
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

// Add merges the next page into r, which begins empty.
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
		r.addFlip(f)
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

// Replay replays one page of the log. The caller needs the rights that applying the manifest would.
func (s *Service) Replay(ctx context.Context, caller sts.Caller, req ReplayRequest) (*Replay, error) {
	authority, err := s.STS.AuthorizeAnywhere(ctx, caller, sts.ActionReadAudit)
	if err != nil {
		return nil, err
	}
	now := s.Now()
	since, err := parseTime("since", cmp.Or(req.Since, "24h"), now)
	if err != nil {
		return nil, err
	}
	draft, err := s.Registry.Draft(ctx, caller, apply.Request{Manifest: req.Manifest, Prune: req.Prune})
	if err != nil {
		return nil, err
	}
	gaps, err := s.Registry.AuditGaps(ctx, authority, "")
	if err != nil {
		return nil, err
	}
	scan := audit.Scan{
		Filter: audit.Filter{Since: since},
		After:  req.PageToken,
		Limit:  maxPageSize,
		Budget: replayBudget,
	}
	walk, err := s.walk(ctx, authority, scan)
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
		s.replayRecord(c, record, replay)
	}
	replay.sort()
	replay.NextToken = walk.Token(false)
	replay.warn(walk.Warnings...)
	if !walk.KeptSince.IsZero() {
		keptSince := walk.KeptSince.Format(time.RFC3339)
		replay.warn("records before " + keptSince + " are no longer kept, and are not replayed")
	}
	return replay, nil
}

// replayRecord counts a record once.
// It flips if its own request does, or else if its caller loses the right to make it.
func (s *Service) replayRecord(c *comparison, record *sts.Record, replay *Replay) {
	view := c.authority.View(sts.ActionReadAudit, record)
	result := c.compare(record)
	who := Flipped{Principal: view.Principal, Account: view.Account, Role: view.Role}
	who.Workload = audit.WorkloadOf(view.Claims())
	action := view.Action

	request := c.callersRequest(record, s.BrokersSignIn)
	// The view has no caller if the reader may not know who that is.
	if request != nil && view.Caller != "" && !result.locksOut() {
		ofCaller := c.compareCaller(request)
		if ofCaller.supersedes(result) {
			result = ofCaller
			who = Flipped{Principal: request.Principal, Account: request.Account, Role: request.Role}
			action = request.Action
		}
	}

	replay.addToTotals(result)
	if !result.flips() {
		return
	}
	who.Allowed = result.after == ""
	who.Code = cmp.Or(result.before, result.after)
	replay.addFlip(&Flip{
		Flipped:  who,
		Count:    1,
		Last:     view.Time,
		Sample:   view.ID,
		Action:   cmp.Or(action, view.Kind),
		Resource: view.Resource,
	})
}

func (r *Replay) addToTotals(result outcome) {
	if result.skipped {
		return
	}
	if result.gap != "" {
		r.NotReplayed++
		r.warn("some requests that the draft may affect are not replayed: " + string(result.gap))
		return
	}
	r.Replayed++
	switch {
	case result.locksOut():
		r.LockedOut++
	case result.flips():
		r.LetIn++
	}
}
