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

const overviewHours, overviewRows = 24, 10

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

// Overview costs the same however long the log is.
func (o *Service) Overview(ctx context.Context, caller sts.Caller) (*Overview, error) {
	authority, err := o.STS.AuthorizeAnywhere(ctx, caller, sts.ActionReadAudit)
	if err != nil {
		return nil, err
	}
	from := o.Now().UTC().Truncate(time.Hour).Add((1 - overviewHours) * time.Hour)
	counts, warnings, err := o.counts(ctx, authority, from)
	if err != nil {
		return nil, err
	}
	all := &Overview{Warnings: warnings, RiskyRoles: o.Registry.RiskyRoles(authority, overviewRows)}
	for i := range time.Duration(overviewHours) {
		all.Hours = append(all.Hours, Hour{Start: from.Add(i * time.Hour)})
	}
	for _, c := range counts {
		hour := &all.Hours[min(c.Last.Sub(from)/time.Hour, overviewHours-1)]
		if c.Code == "" {
			all.Allowed += c.Count
			hour.Allowed += c.Count
		} else {
			all.Denied += c.Count
			hour.Denied += c.Count
		}
	}

	workloads := seenWorkloads(authority, counts)
	all.Workloads = firstInTurns(authority, workloads, func(w *SeenWorkload) string { return w.share }, overviewRows)
	slices.SortFunc(all.Workloads, compareWorkloads)

	causes := o.causes(ctx, authority, counts)
	all.Causes = firstInTurns(authority, causes, func(c *Cause) string { return c.share }, overviewRows)
	slices.SortStableFunc(all.Causes, compareCauses)
	return all, nil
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
			w.Last, w.Sample = c.Last, c.Sample
		}
	}
	return slices.SortedFunc(maps.Values(workloads), compareWorkloads)
}

func compareWorkloads(a, b *SeenWorkload) int {
	return cmp.Or(cmp.Compare(b.Allowed+b.Denied, a.Allowed+a.Denied), b.Last.Compare(a.Last), cmp.Compare(a.Sample, b.Sample))
}
