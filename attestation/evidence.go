package attestation

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha512"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/azure"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/snp"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

func (v *Verifier) verifyEvidence(ctx context.Context, members map[string]json.RawMessage, caller Caller) (*Result, error) {
	var tee string
	if strictjson.Unmarshal(members["tee"], &tee) != nil {
		return nil, invalid(`the evidence needs a "tee" beside it`)
	}
	f, err := v.verifyHardware(ctx, tee, members["evidence"], caller.Peer)
	if err != nil {
		return nil, invalid("%w", err)
	}
	f.Env.Owner = cmp.Or(f.Env.Owner, v.owners[f.Env.PlatformID])
	nonce, key, err := boundRuntimeData(f.Bound, members["runtime_data"])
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
	return v.result(f, env.SourceEvidence).withKey(key), nil
}

func (v *Verifier) verifyHardware(ctx context.Context, tee string, evidence json.RawMessage, peer string) (*finding.Finding, error) {
	switch tee {
	case envelope.TDX:
		var e envelope.TDXEvidence
		if err := strictjson.Unmarshal(evidence, &e); err != nil {
			return nil, fmt.Errorf("reading the evidence: %w", err)
		}
		return v.tdx.Verify(ctx, e, v.verifyAt())
	case envelope.SNP:
		e, err := snp.ParseEvidence(evidence)
		if err != nil {
			return nil, fmt.Errorf("reading the evidence: %w", err)
		}
		return v.snp.Verify(ctx, e, peer, v.verifyAt())
	case envelope.AzureTDX, "aztdxvtpm": // as older guests spell it
		return v.verifyAzure(ctx, evidence, true, peer)
	case envelope.AzureSNP, "azsnpvtpm":
		return v.verifyAzure(ctx, evidence, false, peer)
	default:
		return nil, fmt.Errorf("the tee %.32q is not supported; %q are", tee, []string{envelope.TDX, envelope.SNP, envelope.AzureTDX, envelope.AzureSNP})
	}
}

func (v *Verifier) verifyAzure(ctx context.Context, evidence json.RawMessage, overTDX bool, peer string) (f *finding.Finding, err error) {
	e, err := azure.Parse(evidence, overTDX)
	switch {
	case err != nil:
		return nil, fmt.Errorf("reading the evidence: %w", err)
	case overTDX:
		f, err = v.tdx.Verify(ctx, e.TDX, v.verifyAt())
	default:
		f, err = v.snp.Verify(ctx, e.SNP, peer, v.verifyAt())
	}
	if err != nil {
		return nil, err
	}
	return f, e.Extend(f)
}

// boundRuntimeData returns the nonce and key of runtime data whose digest the guest had signed.
func boundRuntimeData(bound []byte, raw json.RawMessage) (nonce *string, key *jose.PublicKey, err error) {
	if strictjson.IsNull(raw) {
		return nil, nil, nil
	}
	binding, err := envelope.Bind(raw)
	if err != nil {
		return nil, nil, err
	}
	binary, text := binding.ReportData(), binding.TextReportData()
	// A TPM quote carries the digest without padding.
	if !bytes.Equal(bound, binary[:]) && !bytes.Equal(bound, binary[:sha512.Size384]) && !bytes.Equal(bound, text[:]) {
		return nil, nil, errors.New("runtime_data does not match the evidence: the report data, or the nonce of a TPM quote, must be the SHA-384 of its canonical JSON, padded with zeros")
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
