package tdx

import (
	"crypto/x509"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
)

func buildClaims(q *quote, p *platform, boot env.Boot, tcb tcbResult) *finding.Finding {
	body := q.body
	rtmrs := body.GetRtmrs()
	f := &finding.Finding{
		Bound: body.GetReportData(),
		Chain: []*x509.Certificate{p.pck, p.ca, p.root.Cert},
		Env: env.Env{
			TEEType:     env.TypeTDX,
			Measurement: finding.Hex(body.GetMrTd()),
			InitData:    finding.Hex(body.GetMrConfigId()),
			ReportData:  finding.Hex(body.GetReportData()),
			PlatformID:  p.PPID,
			AdvisoryIDs: tcb.advisories,
			Boot:        boot,
			TDX: env.TDX{
				Version:       new(int64(q.header.GetVersion())),
				RTMR0:         finding.Hex(rtmrs[0]),
				RTMR1:         finding.Hex(rtmrs[1]),
				RTMR2:         finding.Hex(rtmrs[2]),
				RTMR3:         finding.Hex(rtmrs[3]),
				MRConfigID:    finding.Hex(body.GetMrConfigId()),
				MROwner:       finding.Hex(body.GetMrOwner()),
				MROwnerConfig: finding.Hex(body.GetMrOwnerConfig()),
				MRSeam:        finding.Hex(body.GetMrSeam()),
				XFAM:          finding.Hex(body.GetXfam()),
				TEETCBSVN:     finding.Hex(body.GetTeeTcbSvn()),
				FMSPC:         p.FMSPC,
			},
		},
	}
	f.SetTDAttributes([8]byte(body.GetTdAttributes()))
	if p.root.Simulated {
		f.Raise(env.RiskSimulated, "the quote chains to the simulator's root")
	}
	f.RaiseUnchecked(tcb.unchecked...)
	if tcb.status != "" {
		f.SetTCBStatus(tcb.status)
	}
	return f
}
