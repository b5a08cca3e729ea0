package audit

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// CountsKept is how far back counts go.
const CountsKept = 7 * 24 * time.Hour

const countsDir = "counts"

// maxGroupsPerShare is how many detailed groups one [Group.Share] has in an hour.
const maxGroupsPerShare = 1024

// A Count is a group's decisions within one hour.
type Count struct {
	Group
	Count int64     `json:"count"`
	First time.Time `json:"first"`
	Last  time.Time `json:"last"`
	// Sample is the id of the last decision.
	Sample string `json:"sample"`
}

// counters count assumed roles and evaluations, so that a day can be summarized without reading its records.
// They are not part of the signed log, and a crash loses their last seconds.
type counters struct {
	dir   string
	mu    sync.Mutex
	hours map[int64]*hourCounts
	// dirty has the hours that have changed since they were saved.
	dirty map[int64]bool
	// isAccount is nil until [Log.SetAccounts].
	isAccount func(id string) bool
	// workload caches [WorkloadOf] for the last record's claims, which the next record often shares.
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

// hourOf returns the number of hours since the Unix epoch.
func hourOf(t time.Time) int64 { return t.Unix() / int64(time.Hour/time.Second) }

// loadCounters reads a file for each hour. It skips what it cannot read.
func loadCounters(dir string) *counters {
	c := &counters{dir: dir, hours: map[int64]*hourCounts{}, dirty: map[int64]bool{}}
	files, _ := os.ReadDir(dir)
	for _, file := range files {
		hour, err := strconv.ParseInt(strings.TrimSuffix(file.Name(), ".json"), 10, 64)
		if err != nil {
			continue
		}
		counts, err := loadHour(filepath.Join(dir, file.Name()))
		if err != nil {
			continue
		}
		c.hours[hour] = counts
	}
	return c
}

func loadHour(path string) (*hourCounts, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var counts []Count
	if err := strictjson.UnmarshalOwn(text, &counts); err != nil {
		return nil, err
	}
	hour := newHourCounts()
	for i := range counts {
		hour.put(&counts[i])
	}
	return hour, nil
}

// SetAccounts tells the log which accounts exist. A caller can put any text in an ARN,
// so a [Group] that is coarse keeps the resource's account only if there is such an account.
func (l *Log) SetAccounts(isAccount func(id string) bool) {
	l.counters.mu.Lock()
	defer l.counters.mu.Unlock()
	l.counters.isAccount = isAccount
}

// add counts the decisions among records that have been written.
func (c *counters) add(queue []*batch) {
	c.mu.Lock()
	defer c.mu.Unlock()
	// The next record often has the same count, which saves a lookup.
	var count *Count
	for _, b := range queue {
		for _, r := range b.records {
			if r.Kind != sts.KindEvaluate && r.Kind != sts.KindAssumeRole {
				continue
			}
			g := groupOf(r, c.workloadOf(r.Claims()))
			if count == nil || count.Group != g || hourOf(count.Last) != hourOf(r.Time) {
				count = c.countFor(g, r.Time)
			}
			count.Count++
			count.Last = r.Time
			count.Sample = r.ID
		}
	}
}

// workloadOf needs mu.
func (c *counters) workloadOf(claims *env.Env) Workload {
	if claims != c.claims {
		c.claims = claims
		c.workload = WorkloadOf(claims)
	}
	return c.workload
}

// countFor returns where to count a group, and notes that its hour has changed. It needs mu.
func (c *counters) countFor(g Group, at time.Time) *Count {
	hour := hourOf(at)
	c.dirty[hour] = true
	if c.hours[hour] == nil {
		c.hours[hour] = newHourCounts()
	}
	counts := c.hours[hour]
	count := counts.groups[g]
	if count == nil && counts.used[g.Share] >= maxGroupsPerShare {
		g = c.coarsen(g)
		count = counts.groups[g]
	}
	if count == nil {
		count = &Count{Group: g, First: at}
		counts.put(count)
	}
	return count
}

// coarsen drops a group's details. It keeps every party,
// so that an account cannot hide its requests from another by making many.
func (c *counters) coarsen(g Group) Group {
	coarse := Group{Share: g.Share, Coarse: true, Account: g.Account, RoleAccount: g.RoleAccount, Code: g.Code}
	if c.isAccount != nil && c.isAccount(g.ResourceAccount) {
		coarse.ResourceAccount = g.ResourceAccount
	}
	return coarse
}

// collect appends an hour's counts to which one of the accounts is a party. With no accounts, it appends all.
func (c *counters) collect(hour int64, accounts []string, to []Count) []Count {
	for _, count := range c.hours[hour].groups {
		if len(accounts) == 0 || count.hasParty(accounts) {
			to = append(to, *count)
		}
	}
	return to
}

// save writes the hours that have changed, and removes those that are too old.
func (c *counters) save(now time.Time) error {
	var errs []error
	for hour, counts := range c.takeChanges(now) {
		errs = append(errs, c.saveHour(hour, counts))
	}
	return errors.Join(errs...)
}

// takeChanges returns a copy of each hour that has changed. It drops the hours that are too old, and has nil for them.
func (c *counters) takeChanges(now time.Time) map[int64][]Count {
	c.mu.Lock()
	defer c.mu.Unlock()
	changed := map[int64][]Count{}
	for hour := range c.hours {
		if hour < hourOf(now.Add(-CountsKept)) {
			delete(c.hours, hour)
			changed[hour] = nil
		} else if c.dirty[hour] {
			changed[hour] = c.collect(hour, nil, nil)
		}
	}
	clear(c.dirty)
	return changed
}

func (c *counters) saveHour(hour int64, counts []Count) error {
	path := filepath.Join(c.dir, fmt.Sprintf("%d.json", hour))
	if counts == nil {
		_ = os.Remove(path) // it may never have been saved
		return nil
	}
	text, err := strictjson.Marshal(counts)
	if err != nil {
		return err
	}
	return durable.WriteFile(path, text)
}

// Counts implements [Source].
func (l *Log) Counts(_ context.Context, since time.Time, accounts []string) (counts []Count, _ error) {
	c := l.counters
	c.mu.Lock()
	defer c.mu.Unlock()
	for hour := range c.hours {
		if hour >= hourOf(since) {
			counts = c.collect(hour, accounts, counts)
		}
	}
	return counts, nil
}
