package httpapi

import (
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Decisions are encoded by hand, which saves 5% of the processor time of a decision and 8% in a batch
// (docs/performance.md, "Shortcuts"). A test fails if a field of [api.Decision] is missing here.

// appendJSON appends exactly what [strictjson.Marshal] returns for body.
func appendJSON(out []byte, body any) ([]byte, error) {
	m := strictjson.Members{Out: out}
	switch body := body.(type) {
	case api.Decision:
		appendDecision(&m, &body)
	case api.BatchResponse:
		m.Out = append(m.Out, `{"results":[`...)
		for i := range body.Results {
			if i > 0 {
				m.Out = append(m.Out, ',')
			}
			appendDecision(&m, &body.Results[i])
		}
		m.Out = append(m.Out, "]}"...)
	default:
		m.Value("", body)
	}
	return m.Out, m.Err
}

func appendDecision(m *strictjson.Members, d *api.Decision) {
	m.Bool(`{"allowed":`, d.Allowed)
	m.Always(`,"decision_id":`, d.DecisionID)
	m.Text(`,"code":`, string(d.Code))
	m.Always(`,"reason":`, d.Reason)
	if d.TEEPubKey != nil {
		// The key was parsed as JSON earlier, so it cannot add fields to the answer.
		m.Out = append(m.Out, `,"tee_pubkey":`...)
		m.Out = append(m.Out, d.TEEPubKey...)
	}
	m.Text(`,"binding":`, d.Binding)
	m.Text(`,"role":`, d.Role)
	m.Text(`,"statement":`, d.Statement)
	if d.Register {
		m.Bool(`,"register":`, true)
	}
	if d.Explanation != nil {
		m.Value(`,"explanation":`, d.Explanation)
	}
	m.Out = append(m.Out, '}')
}
