package audit

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// CountsKept is how far back counts go.
const CountsKept = 7 * 24 * time.Hour

const countsDir = "counts"

// groupsPerShare is how many detailed groups one [Group.Share] has in an hour.
const groupsPerShare = 1024

// A Workload is what a guest runs, as far as a table shows it.
type Workload struct {
	TEEType     string `json:"tee_type,omitzero"`
	Measurement string `json:"measurement,omitzero"`
	ImageDigest string `json:"image_digest,omitzero"`
	// Boot tells apart the guests that share a measurement and differ in their kernel or its settings.
	Boot uint32 `json:"boot,omitzero"`
}

// WorkloadOf takes claims, which may be nil.
func WorkloadOf(e *env.Env) (w Workload) {
	if e == nil {
		return w
	}
	const longest = 136 // a digest; bare claims could be anything
	cut := func(text string) string { return text[:min(len(text), longest)] }
	w = Workload{TEEType: cut(e.TEEType), Measurement: cut(e.Measurement), ImageDigest: cut(e.ImageDigest)}
	if e.TDX.RTMR0 == "" && e.TPM == nil {
		return w
	}
	var room [3 * 96]byte
	joined := room[:0]
	for _, register := range [...]string{e.TDX.RTMR0, e.TDX.RTMR1, e.TDX.RTMR2, e.TPM["pcr4"], e.TPM["pcr11"]} {
		joined = append(joined, register...)
	}
	w.Boot = crc32.ChecksumIEEE(joined)
	return w
}

// A Group is the decisions that are counted together.
type Group struct {
	// Share is whose requests these are, as shareOf gives it. Each has its own room for groups.
	Share string `json:"share,omitzero"`
	// Coarse is set for what did not fit into that room. It keeps only the accounts and the code.
	Coarse          bool     `json:"coarse,omitzero"`
	Account         string   `json:"account,omitzero"`
	RoleAccount     string   `json:"role_account,omitzero"`
	ResourceAccount string   `json:"resource_account,omitzero"`
	Role            string   `json:"role,omitzero"`
	TCBStatus       string   `json:"tcb_status,omitzero"`
	Code            api.Code `json:"code,omitzero"` // empty for allows
	// These are set only for denials.
	Action    string   `json:"action,omitzero"`
	Statement string   `json:"statement,omitzero"`
	Risk      env.Risk `json:"risk,omitzero"`
	Workload
}

// AnonymousShare begins the shares of requests that proved nothing. No account's id begins with it.
const AnonymousShare = "?"

// shareOf returns the account that chose what a request says. Naming a principal or a role takes no
// credential, so requests that proved nothing get a share beside that of the role's account.
func shareOf(r *sts.Record) string {
	switch {
	case r.Session == nil:
		return AnonymousShare + r.RoleAccount
	case r.Session.Unscoped:
		return r.CallerAccount
	default:
		return r.Account
	}
}

// hasParty reports whether one of the accounts is a party to the group's decisions.
func (g *Group) hasParty(accounts []string) bool {
	return slices.Contains(accounts, g.Account) ||
		slices.Contains(accounts, g.RoleAccount) ||
		slices.Contains(accounts, g.ResourceAccount)
}

// A Count is a group's decisions within one hour.
type Count struct {
	Group
	Count int64     `json:"count"`
	First time.Time `json:"first"`
	Last  time.Time `json:"last"`
	// Sample is the id of the last.
	Sample string `json:"sample"`
}

// A tally counts assumed roles and evaluations, so that summing up a day does not take reading it.
// It is no part of the signed log, and a crash loses its last seconds.
type tally struct {
	dir   string
	mu    sync.Mutex
	hours map[int64]*hourCounts
	dirty map[int64]bool
	// isAccount is nil until [Log.SetAccounts].
	isAccount func(id string) bool
	// These are of the last record, which the next often shares.
	claims   *env.Env
	workload Workload
}

// hourCounts are the groups of one hour.
type hourCounts struct {
	groups map[Group]*Count
	// used is how many of them each share has.
	used map[string]int
}

func newHourCounts() *hourCounts {
	return &hourCounts{groups: map[Group]*Count{}, used: map[string]int{}}
}

func (h *hourCounts) put(c *Count) {
	h.groups[c.Group] = c
	h.used[c.Share]++
}

func hourOf(t time.Time) int64 { return t.Unix() / 3600 }

func openTally(dir string) *tally {
	t := &tally{dir: dir, hours: map[int64]*hourCounts{}, dirty: map[int64]bool{}}
	files, _ := os.ReadDir(dir) // what cannot be read is not counted
	for _, file := range files {
		hour, err := strconv.ParseInt(strings.TrimSuffix(file.Name(), ".json"), 10, 64)
		text, _ := os.ReadFile(filepath.Join(dir, file.Name()))
		var counts []Count
		if err != nil || strictjson.UnmarshalOwn(text, &counts) != nil {
			continue
		}
		t.hours[hour] = newHourCounts()
		for i := range counts {
			t.hours[hour].put(&counts[i])
		}
	}
	return t
}

// SetAccounts tells the log which accounts exist. A caller can put any text in an ARN,
// so a [Group] that is coarse keeps the resource's account only if there is such an account.
func (l *Log) SetAccounts(isAccount func(id string) bool) {
	l.tally.mu.Lock()
	defer l.tally.mu.Unlock()
	l.tally.isAccount = isAccount
}

func groupOf(r *sts.Record, w Workload) Group {
	g := Group{Account: r.Account, RoleAccount: r.RoleAccount, ResourceAccount: accountOf(r.Resource), Code: r.Code, Workload: w}
	g.Share = shareOf(r)
	if r.Account != "" && r.Resource != "" { // otherwise it may be any text
		g.Role = r.Role
	}
	if claims := r.Claims(); claims != nil {
		g.TCBStatus = claims.TCBStatus
	}
	if !r.Allowed && r.Revision != 0 {
		if g.Action, g.Statement = r.Action, r.Statement; len(r.Risks) > 0 {
			g.Risk = r.Risks[0]
		}
	}
	return g
}

func (t *tally) add(queue []*batch) {
	var c *Count // of the last record, which is often in the same group
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, b := range queue {
		for _, r := range b.records {
			if r.Kind != sts.KindEvaluate && r.Kind != sts.KindAssumeRole {
				continue
			} else if r.Claims() != t.claims {
				t.claims, t.workload = r.Claims(), WorkloadOf(r.Claims())
			}
			if g := groupOf(r, t.workload); c == nil || c.Group != g || hourOf(c.Last) != hourOf(r.Time) {
				c = t.count(g, r.Time)
			}
			c.Count, c.Last, c.Sample = c.Count+1, r.Time, r.ID
		}
	}
}

// count returns where to count a group, and notes that its hour has changed. It needs mu.
func (t *tally) count(g Group, at time.Time) *Count {
	hour := hourOf(at)
	t.dirty[hour] = true
	if t.hours[hour] == nil {
		t.hours[hour] = newHourCounts()
	}
	counts := t.hours[hour]
	c := counts.groups[g]
	if c == nil && counts.used[g.Share] >= groupsPerShare {
		g = t.coarsen(g)
		c = counts.groups[g]
	}
	if c == nil {
		c = &Count{Group: g, First: at}
		counts.put(c)
	}
	return c
}

// coarsen keeps every party, so that an account cannot hide its requests from another by making many.
func (t *tally) coarsen(g Group) Group {
	coarse := Group{Share: g.Share, Coarse: true, Account: g.Account, RoleAccount: g.RoleAccount, Code: g.Code}
	if t.isAccount != nil && t.isAccount(g.ResourceAccount) {
		coarse.ResourceAccount = g.ResourceAccount
	}
	return coarse
}

// collect appends the counts to which one of the accounts is a party, or with none all.
func (t *tally) collect(hour int64, accounts []string, to []Count) []Count {
	for _, c := range t.hours[hour].groups {
		if len(accounts) == 0 || c.hasParty(accounts) {
			to = append(to, *c)
		}
	}
	return to
}

func (t *tally) save(now time.Time) (err error) {
	changed := map[int64][]Count{}
	t.mu.Lock()
	for hour := range t.hours {
		if hour < hourOf(now.Add(-CountsKept)) {
			delete(t.hours, hour)
			changed[hour] = nil
		} else if t.dirty[hour] {
			changed[hour] = t.collect(hour, nil, nil)
		}
	}
	clear(t.dirty)
	t.mu.Unlock()
	for hour, counts := range changed {
		path := filepath.Join(t.dir, fmt.Sprintf("%d.json", hour))
		if counts == nil {
			_ = os.Remove(path) // it may never have been saved
			continue
		}
		text, errEncode := strictjson.Marshal(counts)
		err = errors.Join(err, errEncode, durable.WriteFile(path, text))
	}
	return err
}

// Counts implements [Source].
func (l *Log) Counts(_ context.Context, since time.Time, accounts []string) (counts []Count, _ error) {
	t := l.tally
	t.mu.Lock()
	defer t.mu.Unlock()
	for hour := range t.hours {
		if hour >= hourOf(since) {
			counts = t.collect(hour, accounts, counts)
		}
	}
	return counts, nil
}
