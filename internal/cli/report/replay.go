package report

import "github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"

// Replay writes which recorded decisions a draft would change.
func (p Page) Replay(r *auditquery.Replay) {
	p.Linef("replayed %d decision(s): %d allowed would be denied, %d denied would be allowed; nothing was saved",
		r.Replayed, r.LockedOut, r.LetIn)
	if r.NotReplayed > 0 {
		p.Linef("%d more that the draft may affect could not be replayed", r.NotReplayed)
	}
	for _, flip := range r.Flips {
		label := "LOCK-OUT"
		if flip.Allowed {
			label = "LET IN  "
		}
		p.Linef("%s  %s, principal %q, role %q: %d decision(s), %s",
			label, Workload(flip.Workload), flip.Principal, flip.Role, flip.Count, flip.Code)
		p.Linef("          such as %s, %s on %s", flip.Sample, flip.Action, flip.Resource)
	}
}
