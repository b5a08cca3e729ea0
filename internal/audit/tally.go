package audit

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/durable"
	"github.com/vouchsafe-sts/vouchsafe/internal/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// CountsKept is how far back counts go.
const CountsKept = 7 * 24 * time.Hour

const countsDir, groupsPerHour = "counts", 1024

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

// A Group is the decisions that are counted together. Once an hour has too many, new ones keep only the account and the code.
type Group struct {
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
	hours map[int64]map[Group]*Count
	dirty map[int64]bool
	// These are of the last record, which the next often shares.
	claims   *env.Env
	workload Workload
}

func hourOf(t time.Time) int64 { return t.Unix() / 3600 }

func openTally(dir string) *tally {
	t := &tally{dir: dir, hours: map[int64]map[Group]*Count{}, dirty: map[int64]bool{}}
	files, _ := os.ReadDir(dir) // what cannot be read is not counted
	for _, file := range files {
		hour, err := strconv.ParseInt(strings.TrimSuffix(file.Name(), ".json"), 10, 64)
		text, _ := os.ReadFile(filepath.Join(dir, file.Name()))
		var counts []Count
		if err == nil && strictjson.UnmarshalOwn(text, &counts) == nil {
			t.hours[hour] = map[Group]*Count{}
			for i, c := range counts {
				t.hours[hour][c.Group] = &counts[i]
			}
		}
	}
	return t
}

func groupOf(r *sts.Record, w Workload) Group {
	g := Group{Account: r.Account, RoleAccount: r.RoleAccount, ResourceAccount: accountOf(r.Resource), Code: r.Code, Workload: w}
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
	if t.dirty[hour] = true; t.hours[hour] == nil {
		t.hours[hour] = map[Group]*Count{}
	}
	groups := t.hours[hour]
	c := groups[g]
	if c == nil && len(groups) >= groupsPerHour {
		g = Group{Account: g.Account, Code: g.Code}
		c = groups[g]
	}
	if c == nil {
		c = &Count{Group: g, First: at}
		groups[g] = c
	}
	return c
}

func (t *tally) collect(hour int64, to []Count) []Count {
	for _, c := range t.hours[hour] {
		to = append(to, *c)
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
			changed[hour] = t.collect(hour, nil)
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
func (l *Log) Counts(_ context.Context, since time.Time) (counts []Count, _ error) {
	t := l.tally
	t.mu.Lock()
	defer t.mu.Unlock()
	for hour := range t.hours {
		if hour >= hourOf(since) {
			counts = t.collect(hour, counts)
		}
	}
	return counts, nil
}
