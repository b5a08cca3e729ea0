package httpapi

import (
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// appendJSON appends an answer as [strictjson.Marshal] gives it. Decisions are spared its reflection.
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
	if d.TEEPubKey != nil { // it has been parsed
		m.Out = append(append(m.Out, `,"tee_pubkey":`...), d.TEEPubKey...)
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
