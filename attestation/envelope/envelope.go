// Package envelope defines the attestation token that carries hardware
// evidence, and the report data that ties the evidence to a nonce and a key.
//
// Guests and verifiers both take the form and the formula from here, so they
// cannot disagree. The package is a leaf that anything may import.
package envelope

import (
	"bytes"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// The values of [Envelope.TEE].
const (
	TDX = "tdx"
	SNP = "snp"
	// Azure's vTPM, over either.
	AzureTDX = "az-tdx-vtpm"
	AzureSNP = "az-snp-vtpm"
)

// An Envelope is the JSON inside an attestation token.
type Envelope struct {
	TEE string `json:"tee"`
	// Evidence is a [TDXEvidence], an [SNPEvidence], or guest-components' JSON for the TEE.
	Evidence json.RawMessage `json:"evidence"`
	// RuntimeData is a [RuntimeData], maybe with further fields, whose digest is
	// the evidence's report data. Without it the evidence may be a replay.
	RuntimeData json.RawMessage `json:"runtime_data,omitzero"`
}

// TDXEvidence is the evidence of a TDX guest.
type TDXEvidence struct {
	Quote []byte `json:"quote"`
	// EventLog is the firmware's CCEL, if the guest wants what it proves among its claims.
	EventLog []byte `json:"cc_eventlog,omitzero"`
}

// SNPEvidence is the raw evidence of an SNP guest, with one certificate in DER.
type SNPEvidence struct {
	Report []byte `json:"report"`
	VCEK   []byte `json:"vcek,omitzero"`
	VLEK   []byte `json:"vlek,omitzero"`
}

// RuntimeData is what a guest binds to its evidence.
type RuntimeData struct {
	Nonce *string `json:"nonce,omitzero"`
	// TEEPubKey is a public JWK whose private half never leaves the guest.
	TEEPubKey json.RawMessage `json:"tee-pubkey,omitzero"`
}

// New wraps evidence, which must encode as JSON.
func New(tee string, evidence any) (Envelope, error) {
	raw, err := strictjson.Marshal(evidence)
	return Envelope{TEE: tee, Evidence: raw}, err
}

// Wrap is [New] for evidence in JSON, whose TEE it tells by the shape.
func Wrap(evidence json.RawMessage) (Envelope, error) {
	var fields map[string]json.RawMessage
	if err := strictjson.Unmarshal(evidence, &fields); err != nil {
		return Envelope{}, err
	}
	e := Envelope{Evidence: evidence}
	// "quote" is an object in Azure's older evidence, and a string in that of TDX.
	quote := fields["quote"]
	switch {
	case fields["td_quote"] != nil:
		e.TEE = AzureTDX
	case fields["tpm_quote"] != nil, bytes.HasPrefix(quote, []byte("{")):
		e.TEE = AzureSNP
	case fields["attestation_report"] != nil, fields["report"] != nil:
		e.TEE = SNP
	case quote != nil:
		e.TEE = TDX
	default:
		return Envelope{}, errors.New("the JSON is no evidence of TDX, SNP or Azure's vTPM")
	}
	return e, nil
}

// Token returns the envelope as an attestation token.
func (e Envelope) Token() (string, error) {
	raw, err := strictjson.Marshal(e)
	return base64.StdEncoding.EncodeToString(raw), err
}

// A Binding is the canonical JSON (RFC 8785) of a guest's runtime data.
type Binding struct{ canonical []byte }

// Bind prepares runtime data for use as report data.
func Bind(runtimeData json.RawMessage) (Binding, error) {
	canonical, err := strictjson.Canonical(runtimeData)
	if err != nil {
		return Binding{}, fmt.Errorf("runtime_data: %w", err)
	}
	return Binding{canonical}, nil
}

// ReportData returns the SHA-384 of the runtime data, padded with zeros, as
// Trustee computes it.
func (b Binding) ReportData() (data [64]byte) {
	sum := sha512.Sum384(b.canonical)
	copy(data[:], sum[:])
	return data
}

// TextReportData returns the 64 hex digits of the runtime data's SHA-256, for
// guest agents that pass only text to the hardware.
func (b Binding) TextReportData() (data [64]byte) {
	sum := sha256.Sum256(b.canonical)
	hex.Encode(data[:], sum[:])
	return data
}
