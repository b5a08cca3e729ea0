package inquiry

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

// An Overview sums up the assumed roles and evaluations of the last day. Its lists have the first ten.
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
}

// Overview costs the same however long the log is.
func (o *Office) Overview(ctx context.Context, caller sts.Caller) (*Overview, error) {
	authority, err := o.Service.AuthorizeAnywhere(ctx, caller, sts.ActionReadAudit)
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
	workloads := map[SeenWorkload]*SeenWorkload{}
	for _, c := range counts {
		key := SeenWorkload{Workload: c.Workload, TCBStatus: c.TCBStatus}
		key.Boot = 0
		w, hour := cmp.Or(workloads[key], new(key)), &all.Hours[min(c.Last.Sub(from)/time.Hour, overviewHours-1)]
		if workloads[key] = w; c.Code == "" {
			all.Allowed, hour.Allowed, w.Allowed = all.Allowed+c.Count, hour.Allowed+c.Count, w.Allowed+c.Count
		} else {
			all.Denied, hour.Denied, w.Denied = all.Denied+c.Count, hour.Denied+c.Count, w.Denied+c.Count
		}
		if !c.Last.Before(w.Last) {
			w.Last, w.Sample = c.Last, c.Sample
		}
	}
	delete(workloads, SeenWorkload{})
	all.Workloads = slices.SortedFunc(maps.Values(workloads), func(a, b *SeenWorkload) int {
		return cmp.Or(cmp.Compare(b.Allowed+b.Denied, a.Allowed+a.Denied), cmp.Compare(a.Sample, b.Sample))
	})
	all.Causes = o.causes(ctx, authority, counts)
	all.Workloads, all.Causes = all.Workloads[:min(len(all.Workloads), overviewRows)], all.Causes[:min(len(all.Causes), overviewRows)]
	return all, nil
}
