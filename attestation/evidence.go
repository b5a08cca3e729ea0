package attestation

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/snp"
	"github.com/vouchsafe-sts/vouchsafe/internal/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/strictjson"
)

func (v *Verifier) verifyEvidence(ctx context.Context, members map[string]json.RawMessage, caller Caller) (*Result, error) {
	var tee string
	if strictjson.Unmarshal(members["tee"], &tee) != nil {
		return nil, invalid(`the evidence needs a "tee" beside it`)
	}
	f, err := v.verifyHardware(tee, members["evidence"])
	if err != nil {
		return nil, invalid("%w", err)
	}
	nonce, key, err := boundRuntimeData(f.Env.ReportData, members["runtime_data"])
	if err != nil {
		return nil, invalid("%w", err)
	}
	switch {
	case nonce == nil:
		f.Raise(env.RiskUnfresh, "the evidence binds no nonce")
	case caller.Redeem == nil:
		f.Raise(env.RiskUnfresh, "only the server that issued the nonce can check it")
	default:
		if err := caller.Redeem(ctx, *nonce); err != nil {
			return nil, err
		}
	}
	result := v.result(f, env.SourceEvidence)
	if key != nil {
		result.Key, result.KeyThumbprint = key.JWK(), key.Thumbprint()
	}
	return result, nil
}

func (v *Verifier) verifyHardware(tee string, evidence json.RawMessage) (*finding.Finding, error) {
	switch tee {
	case envelope.TDX:
		var e envelope.TDXEvidence
		if err := strictjson.Unmarshal(evidence, &e); err != nil {
			return nil, fmt.Errorf("reading the evidence: %w", err)
		}
		return v.tdx.Verify(e.Quote, v.verifyAt())
	case envelope.SNP:
		e, err := snp.ParseEvidence(evidence)
		if err != nil {
			return nil, fmt.Errorf("reading the evidence: %w", err)
		}
		return v.snp.Verify(e, v.verifyAt())
	default:
		return nil, fmt.Errorf("the tee %.32q is not supported; %q and %q are", tee, envelope.TDX, envelope.SNP)
	}
}

// boundRuntimeData returns the nonce and key of runtime data whose digest is the report data.
func boundRuntimeData(reportData string, raw json.RawMessage) (nonce *string, key *jose.PublicKey, err error) {
	if strictjson.IsNull(raw) {
		return nil, nil, nil
	}
	binding, err := envelope.Bind(raw)
	if err != nil {
		return nil, nil, err
	}
	binary, text := binding.ReportData(), binding.TextReportData()
	if reportData != finding.Hex(binary[:]) && reportData != finding.Hex(text[:]) {
		return nil, nil, errors.New("runtime_data does not match the evidence: the report data must be the SHA-384 of its canonical JSON, padded with zeros")
	}
	var data envelope.RuntimeData
	if err := strictjson.Unmarshal(raw, &data); err != nil {
		return nil, nil, fmt.Errorf("runtime_data: %w", err)
	}
	if !strictjson.IsNull(data.TEEPubKey) {
		if key, err = jose.ParseJWK(data.TEEPubKey); err != nil {
			return nil, nil, fmt.Errorf("runtime_data: tee-pubkey: %w", err)
		}
	}
	return data.Nonce, key, nil
}
