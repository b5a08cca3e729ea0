package attestation

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/azure"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/snp"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// A tee is one kind of hardware evidence.
type tee struct {
	// name is the "tee" of an envelope.
	name string
	// oldName, if set, is how older guests spell it.
	oldName string
	// verify parses the evidence, verifies its signature, checks the vendor's collateral and builds the claims.
	// It must set [finding.Finding.Bound]. peer is [Caller.Peer].
	verify func(ctx context.Context, evidence json.RawMessage, peer string) (*finding.Finding, error)
}

// supportedTEEs is the table of TEEs. The nonce, the guest's key and the owner are handled
// alike for all of them, by [Verifier.verifyEvidence].
func (v *Verifier) supportedTEEs() []tee {
	return []tee{
		{name: envelope.TDX, verify: v.verifyTDX},
		{name: envelope.SNP, verify: v.verifySNP},
		{name: envelope.AzureTDX, oldName: "aztdxvtpm", verify: v.verifyAzureTDX},
		{name: envelope.AzureSNP, oldName: "azsnpvtpm", verify: v.verifyAzureSNP},
	}
}

func (v *Verifier) findTEE(name string) (tee, error) {
	for _, t := range v.tees {
		isOldName := t.oldName != "" && name == t.oldName
		if name == t.name || isOldName {
			return t, nil
		}
	}
	var supported []string
	for _, t := range v.tees {
		supported = append(supported, t.name)
	}
	return tee{}, fmt.Errorf("the tee %.32q is not supported; %q are", name, supported)
}

func (v *Verifier) verifyTDX(ctx context.Context, raw json.RawMessage, _ string) (*finding.Finding, error) {
	var evidence envelope.TDXEvidence
	if err := strictjson.Unmarshal(raw, &evidence); err != nil {
		return nil, unreadableEvidence(err)
	}
	return v.tdx.Verify(ctx, evidence, v.verifyAt())
}

func (v *Verifier) verifySNP(ctx context.Context, raw json.RawMessage, peer string) (*finding.Finding, error) {
	evidence, err := snp.ParseEvidence(raw)
	if err != nil {
		return nil, unreadableEvidence(err)
	}
	return v.snp.Verify(ctx, evidence, peer, v.verifyAt())
}

func (v *Verifier) verifyAzureTDX(ctx context.Context, raw json.RawMessage, _ string) (*finding.Finding, error) {
	vtpm, quote, err := azure.ParseTDX(raw)
	if err != nil {
		return nil, unreadableEvidence(err)
	}
	hardware, err := v.tdx.Verify(ctx, quote, v.verifyAt())
	if err != nil {
		return nil, err
	}
	return vtpm.Verify(hardware)
}

func (v *Verifier) verifyAzureSNP(ctx context.Context, raw json.RawMessage, peer string) (*finding.Finding, error) {
	vtpm, report, err := azure.ParseSNP(raw)
	if err != nil {
		return nil, unreadableEvidence(err)
	}
	hardware, err := v.snp.Verify(ctx, report, peer, v.verifyAt())
	if err != nil {
		return nil, err
	}
	return vtpm.Verify(hardware)
}

func unreadableEvidence(err error) error {
	return fmt.Errorf("reading the evidence: %w", err)
}
