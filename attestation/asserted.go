package attestation

import (
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// verifierOnlyClaims say how the other claims were verified. A caller that could assert
// them could pass its claims off as hardware evidence.
var verifierOnlyClaims = []string{"source", "issuer", "risks", "attested_at"}

// acceptAsserted accepts bare claims from a caller that checked the guest itself.
func (v *Verifier) acceptAsserted(document []byte, caller Caller) (*Result, error) {
	if caller.MayAssert == nil {
		return nil, invalid(`the token has no "evidence", and bare claims prove nothing`)
	}
	if err := caller.MayAssert(); err != nil {
		return nil, err
	}
	claims, err := parseAsserted(document)
	if err != nil {
		return nil, err
	}
	if claims.TCBStatus == env.Revoked {
		return nil, invalid("bare claims: the TCB is revoked")
	}
	f := &finding.Finding{Env: *claims}
	f.Raise(env.RiskAsserted, "the token holds bare claims")
	if claims.Debug != nil {
		f.SetDebug(*claims.Debug)
	}
	if claims.TCBStatus != "" {
		f.SetTCBStatus(claims.TCBStatus)
	}
	if claims.TEEType == finding.TypeSample {
		f.RaiseSampleTEE()
	}
	return v.result(f, env.SourceAsserted), nil
}

func parseAsserted(document []byte) (*env.Env, error) {
	var fields map[string]any
	if err := strictjson.Unmarshal(document, &fields); err != nil {
		return nil, malformed(err)
	}
	for _, name := range verifierOnlyClaims {
		if _, asserted := fields[name]; asserted {
			return nil, invalid("bare claims: %s cannot be asserted", name)
		}
	}
	claims, err := env.FromClaims(fields)
	if err != nil {
		return nil, invalid("bare claims: %w", err)
	}
	return claims, nil
}
