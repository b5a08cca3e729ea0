package auditquery

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

const (
	overviewHours = 24
	overviewRows  = 10
)

// An Overview sums up the assumed roles and evaluations of the last day. Its lists have up to ten rows,
// which go to the reader's own accounts first.
type Overview struct {
	Hours      []Hour          `json:"hours"`
	Allowed    int64           `json:"allowed"`
	Denied     int64           `json:"denied"`
	Causes     []*Cause        `json:"causes"`
	Workloads  []*SeenWorkload `json:"workloads"`
	RiskyRoles []iam.RiskyRole `json:"risky_roles"`
	Warnings   []string        `json:"warnings,omitzero"`
}

// An Hour counts decisions.
type Hour struct {
	Start   time.Time `json:"start"`
	Allowed int64     `json:"allowed"`
	Denied  int64     `json:"denied"`
}

// A SeenWorkload is the guests that share a measurement, an image and a TCB status.
type SeenWorkload struct {
	audit.Workload
	TCBStatus string    `json:"tcb_status,omitzero"`
	Allowed   int64     `json:"allowed"`
	Denied    int64     `json:"denied"`
	Last      time.Time `json:"last"`
	Sample    string    `json:"sample"`

	// share is that of the requests that it counts, or one of the reader's own among them.
	share string
}

// Overview summarizes the last day. It reads only the counts, so it costs the same however long the log is.
func (s *Service) Overview(ctx context.Context, caller sts.Caller) (*Overview, error) {
	authority, err := s.STS.AuthorizeAnywhere(ctx, caller, sts.ActionReadAudit)
	if err != nil {
		return nil, err
	}
	from := s.Now().UTC().Truncate(time.Hour).Add((1 - overviewHours) * time.Hour)
	counts, warnings, err := s.counts(ctx, authority, from)
	if err != nil {
		return nil, err
	}
	all := &Overview{Warnings: warnings, RiskyRoles: s.Registry.RiskyRoles(authority, overviewRows)}
	all.countByHour(from, counts)

	workloads := seenWorkloads(authority, counts)
	all.Workloads = topRoundRobin(authority, workloads, func(w *SeenWorkload) string { return w.share }, overviewRows)
	slices.SortFunc(all.Workloads, compareWorkloads)

	causes := s.causes(ctx, authority, counts)
	all.Causes = topRoundRobin(authority, causes, func(c *Cause) string { return c.share }, overviewRows)
	slices.SortStableFunc(all.Causes, compareCauses)
	return all, nil
}

// countByHour fills in the hours and the totals. No count may be from before the first hour.
func (o *Overview) countByHour(firstHour time.Time, counts []audit.Count) {
	for i := range time.Duration(overviewHours) {
		o.Hours = append(o.Hours, Hour{Start: firstHour.Add(i * time.Hour)})
	}
	for _, c := range counts {
		// Another server's clock may be ahead, so a later count goes into the last hour.
		index := min(c.Last.Sub(firstHour)/time.Hour, overviewHours-1)
		if c.Code == "" {
			o.Allowed += c.Count
			o.Hours[index].Allowed += c.Count
		} else {
			o.Denied += c.Count
			o.Hours[index].Denied += c.Count
		}
	}
}

// seenWorkloads returns the busiest first.
func seenWorkloads(authority *sts.Authority, counts []audit.Count) []*SeenWorkload {
	workloads := map[SeenWorkload]*SeenWorkload{}
	for _, c := range counts {
		key := SeenWorkload{Workload: c.Workload, TCBStatus: c.TCBStatus}
		key.Boot = 0
		if key == (SeenWorkload{}) {
			continue
		}
		w := workloads[key]
		if w == nil {
			w = new(key)
			w.share = c.Share
			workloads[key] = w
		}
		if isOwnShare(authority, c.Share) {
			w.share = c.Share
		}
		if c.Code == "" {
			w.Allowed += c.Count
		} else {
			w.Denied += c.Count
		}
		if !c.Last.Before(w.Last) {
			w.Last = c.Last
			w.Sample = c.Sample
		}
	}
	return slices.SortedFunc(maps.Values(workloads), compareWorkloads)
}

func compareWorkloads(a, b *SeenWorkload) int {
	return cmp.Or(
		cmp.Compare(b.Allowed+b.Denied, a.Allowed+a.Denied),
		b.Last.Compare(a.Last),
		cmp.Compare(a.Sample, b.Sample),
	)
}
