package attestation

import (
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// takeAsserted accepts bare claims from a caller that checked the guest itself.
func (v *Verifier) takeAsserted(document []byte, caller Caller) (*Result, error) {
	if caller.MayAssert == nil {
		return nil, invalid(`the token has no "evidence", and bare claims prove nothing`)
	}
	if err := caller.MayAssert(); err != nil {
		return nil, err
	}
	var claims map[string]any
	if err := strictjson.Unmarshal(document, &claims); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	for _, ours := range []string{"source", "issuer", "risks", "attested_at"} {
		if _, asserted := claims[ours]; asserted {
			return nil, invalid("bare claims: %s cannot be asserted", ours)
		}
	}
	e, err := env.FromClaims(claims)
	if err != nil {
		return nil, invalid("bare claims: %w", err)
	}
	f := &finding.Finding{Env: *e}
	f.Raise(env.RiskAsserted, "the token holds bare claims")
	if e.Debug != nil {
		f.SetDebug(*e.Debug)
	}
	if e.TCBStatus == env.Revoked {
		return nil, invalid("bare claims: the TCB is revoked")
	} else if e.TCBStatus != "" {
		f.SetTCBStatus(e.TCBStatus)
	}
	if e.TEEType == "SAMPLE" {
		f.Raise(env.RiskSimulated, "the sample TEE needs no hardware")
	}
	return v.result(f, env.SourceAsserted), nil
}
