package console

import (
	"fmt"
	"net/url"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

const maxExpiringCollateral = 10

type overviewPage struct {
	// Overview is nil for someone who may not read the audit log.
	*auditquery.Overview
	Bars []bar
	// Top is the number of decisions at the top of the chart.
	Top int64

	Collateral     []attestation.Collateral
	SeesCollateral bool

	// Starting is set until the first decision. The page then shows the first steps, and which are done.
	Starting   bool
	HasAccount bool
	HasRole    bool
}

func (r *request) overview() error {
	var page overviewPage
	page.Collateral, page.SeesCollateral = r.Operator.ExpiringCollateral(r.authority)
	page.Collateral = page.Collateral[:min(len(page.Collateral), maxExpiringCollateral)]
	if !r.may(sts.ActionReadAudit) {
		return r.render("overview", "Overview", page)
	}
	summary, err := r.AuditQuery.Overview(r.ctx, r.caller)
	if err != nil {
		return err
	}
	page.Overview = summary
	page.Top = chartTop(summary.Hours)
	page.Bars = chartBars(summary.Hours, page.Top)
	if summary.Allowed+summary.Denied == 0 && r.may(object.Roles.Action("Create")) {
		page.Starting = true
		page.HasAccount = r.hasAny(object.Accounts)
		page.HasRole = r.hasAny(object.Roles)
	}
	return r.render("overview", "Overview", page)
}

func (r *request) hasAny(kind *object.Kind) bool {
	found, err := r.Registry.List(r.ctx, r.caller, kind, url.Values{"page_size": {"1"}})
	return err == nil && len(found.Objects) > 0
}

// A bar shows the decisions of one hour. Its measures are percentages of the chart, from the top left corner.
type bar struct {
	auditquery.Hour
	X             string
	AllowedY      string
	AllowedHeight string
	DeniedY       string
	DeniedHeight  string
	Label         string
	Link          string
}

// chartTop returns the first of 2, 4, 10, 20, 40, 100 and so on that the busiest hour does not exceed.
func chartTop(hours []auditquery.Hour) int64 {
	var busiest int64
	for _, hour := range hours {
		busiest = max(busiest, hour.Allowed+hour.Denied)
	}
	for magnitude := int64(1); ; magnitude *= 10 {
		for _, step := range []int64{2, 4, 10} {
			if step*magnitude >= busiest {
				return step * magnitude
			}
		}
	}
}

func chartBars(hours []auditquery.Hour, top int64) []bar {
	const (
		// leftMargin is the share of an hour's width before its bar.
		leftMargin    = 0.15
		hoursPerLabel = 6
	)
	var bars []bar
	for i, hour := range hours {
		allowed := barHeight(hour.Allowed, top)
		denied := barHeight(hour.Denied, top)
		since := hour.Start.Format(time.RFC3339)
		until := hour.Start.Add(time.Hour).Format(time.RFC3339)
		b := bar{
			Hour:          hour,
			X:             percent((float64(i) + leftMargin) * 100 / float64(len(hours))),
			AllowedY:      percent(100 - allowed - denied),
			AllowedHeight: percent(allowed),
			DeniedY:       percent(100 - denied),
			DeniedHeight:  percent(denied),
			Link:          link("audit", "since", since, "until", until),
		}
		if i%hoursPerLabel == 0 {
			b.Label = hour.Start.Format("15:04")
		}
		bars = append(bars, b)
	}
	return bars
}

// barHeight returns a percentage. It is at least 1 for any count above zero, so that one denial among
// a million decisions still shows.
func barHeight(count, top int64) float64 {
	if count == 0 {
		return 0
	}
	return max(100*float64(count)/float64(top), 1)
}

func percent(value float64) string {
	return fmt.Sprintf("%.2f%%", value)
}
