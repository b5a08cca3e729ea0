package attestation

import (
	"bytes"
	"context"
	"crypto/sha512"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// verifyEvidence checks the fields of an [envelope.Envelope].
func (v *Verifier) verifyEvidence(
	ctx context.Context, fields map[string]json.RawMessage, caller Caller,
) (*Result, error) {
	var teeName string
	if err := strictjson.Unmarshal(fields["tee"], &teeName); err != nil {
		return nil, invalid(`the evidence needs a "tee" beside it`)
	}
	hardware, err := v.findTEE(teeName)
	if err != nil {
		return nil, invalid("%w", err)
	}
	f, err := hardware.verify(ctx, fields["evidence"], caller.Peer)
	if err != nil {
		return nil, invalid("%w", err)
	}
	v.setOwner(&f.Env)
	nonce, key, err := boundRuntimeData(f.Bound, fields["runtime_data"])
	if err != nil {
		return nil, invalid("%w", err)
	}
	// The nonce is redeemed last, so that forged evidence cannot use it up.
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

// boundRuntimeData returns the nonce and key of runtime data whose digest the guest had signed.
func boundRuntimeData(bound []byte, raw json.RawMessage) (nonce *string, key *jose.PublicKey, err error) {
	if strictjson.IsNull(raw) {
		return nil, nil, nil
	}
	if err := checkBinding(bound, raw); err != nil {
		return nil, nil, err
	}
	var data envelope.RuntimeData
	if err := strictjson.Unmarshal(raw, &data); err != nil {
		return nil, nil, fmt.Errorf("runtime_data: %w", err)
	}
	if strictjson.IsNull(data.TEEPubKey) {
		return data.Nonce, nil, nil
	}
	key, err = jose.ParseJWK(data.TEEPubKey)
	if err != nil {
		return nil, nil, fmt.Errorf("runtime_data: tee-pubkey: %w", err)
	}
	return data.Nonce, key, nil
}

// checkBinding prevents a sender from putting a new nonce, or its own key, beside another guest's evidence.
func checkBinding(bound []byte, runtimeData json.RawMessage) error {
	binding, err := envelope.Bind(runtimeData)
	if err != nil {
		return err
	}
	padded := binding.ReportData()
	unpadded := padded[:sha512.Size384] // as a TPM quote carries it
	text := binding.TextReportData()
	if bytes.Equal(bound, padded[:]) || bytes.Equal(bound, unpadded) || bytes.Equal(bound, text[:]) {
		return nil
	}
	return errors.New("runtime_data does not match the evidence: the report data, or the nonce of a TPM quote, " +
		"must be the SHA-384 of its canonical JSON, padded with zeros")
}
