package console

import (
	"fmt"
	"net/url"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

type overviewPage struct {
	// Overview is nil for someone who may not read the audit log.
	*auditquery.Overview
	Bars           []bar
	Top            int64
	Collateral     []attestation.Collateral
	SeesCollateral bool
	// Starting is set until the first decision.
	Starting, HasAccount, HasRole bool
}

// A bar is an hour, in hundredths of the chart's width and height.
type bar struct {
	auditquery.Hour
	X, AllowedY, AllowedHeight, DeniedY, DeniedHeight string
	Label, Link                                       string
}

func (v *visit) overview() (err error) {
	var page overviewPage
	page.Collateral, page.SeesCollateral = v.Operator.ExpiringCollateral(v.authority)
	page.Collateral = page.Collateral[:min(len(page.Collateral), 10)]
	if v.may(sts.ActionReadAudit) {
		if page.Overview, err = v.AuditQuery.Overview(v.ctx, v.caller); err != nil {
			return err
		}
		page.draw()
		if page.Allowed+page.Denied == 0 && v.may(iam.Roles.Action("Create")) {
			page.HasAccount, page.HasRole = v.hasAny(iam.Accounts), v.hasAny(iam.Roles)
			page.Starting = true
		}
	}
	return v.render("overview", "Overview", page)
}

func (v *visit) hasAny(k *iam.Kind) bool {
	found, err := v.Registry.List(v.ctx, v.caller, k, url.Values{"page_size": {"1"}})
	return err == nil && len(found.Objects) > 0
}

func (p *overviewPage) draw() {
	p.Top = 2
	for _, h := range p.Hours {
		for p.Top < h.Allowed+h.Denied { // 2, 4, 10, 20, 40, 100…
			p.Top = p.Top * map[bool]int64{true: 5, false: 4}[fmt.Sprint(p.Top)[0] == '4'] / 2
		}
	}
	percent := func(share float64) string { return fmt.Sprintf("%.2f%%", share) }
	height := func(n int64) float64 { return max(100*float64(n)/float64(p.Top), float64(min(n, 1))) } // one denial among a million still shows
	for i, h := range p.Hours {
		allowed, denied := height(h.Allowed), height(h.Denied)
		b := bar{
			Hour: h, X: percent((float64(i) + 0.15) * 100 / float64(len(p.Hours))),
			AllowedY: percent(100 - allowed - denied), AllowedHeight: percent(allowed), DeniedY: percent(100 - denied), DeniedHeight: percent(denied),
			Link: link("audit", "since", h.Start.Format(time.RFC3339), "until", h.Start.Add(time.Hour).Format(time.RFC3339)),
		}
		if i%6 == 0 {
			b.Label = h.Start.Format("15:04")
		}
		p.Bars = append(p.Bars, b)
	}
}
