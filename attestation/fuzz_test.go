package attestation_test

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"reflect"
	"slices"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// refused reports whether there is an error, which must be of a kind that callers know.
func refused(t *testing.T, err error) bool {
	if err != nil && !errors.Is(err, attestation.ErrInvalid) && !errors.Is(err, attestation.ErrMalformed) {
		t.Fatalf("an error of no kind: %v", err)
	}
	return err != nil
}

// An original is something for the fuzzer to edit, with the way to make a token of it.
type original struct {
	data  []byte
	token func(edited []byte) (string, error)
}

// originalsOf returns a guest's bare quote or report, its envelope, and its certificate if it has one.
func originalsOf(tb testing.TB, spec simulator.Spec) []original {
	e := Must(Must(Simulator().Launch(spec)).Evidence([64]byte{1}))
	var parts struct {
		envelope.TDXEvidence
		envelope.SNPEvidence
	}
	NoError(tb, json.Unmarshal(e.Evidence, &parts))
	bare := slices.Concat(parts.Quote, parts.Report)
	certificate := slices.Concat(parts.VCEK, parts.VLEK)
	fromBare := func(edited []byte) (string, error) {
		return attestation.TokenFromFile(edited, attestation.Attachments{Certificate: certificate})
	}
	fromEnvelope := func(edited []byte) (string, error) { return base64.StdEncoding.EncodeToString(edited), nil }
	fromCertificate := func(edited []byte) (string, error) {
		return attestation.TokenFromFile(bare, attestation.Attachments{Certificate: edited})
	}
	originals := []original{
		{data: bare, token: fromBare},
		{data: Must(json.Marshal(e)), token: fromEnvelope},
	}
	if certificate != nil {
		originals = append(originals, original{data: certificate, token: fromCertificate})
	}
	return originals
}

// Whatever is done to evidence, it is refused or shows the same guest with the same risks.
func FuzzEvidence(f *testing.F) {
	originals := slices.Concat(
		originalsOf(f, simulator.Spec{TEE: "tdx", Debug: true}),
		originalsOf(f, simulator.Spec{TEE: "tdx", Version: 5, Outdated: true}),
		originalsOf(f, simulator.Spec{TEE: "snp", Debug: true}),
		originalsOf(f, simulator.Spec{TEE: "snp", Product: "Turin", Version: 5, VLEK: true}),
	)
	v := devVerifier()
	var want []*env.Env
	for _, o := range originals {
		want = append(want, Must(v.Verify(f.Context(), Must(o.token(o.data)), anyNonce)).Env)
	}
	SeedEdits(f, len(originals))
	f.Fuzz(func(t *testing.T, n uint8, edits []byte) {
		n %= uint8(len(originals))
		token, err := originals[n].token(Edited(originals[n].data, edits))
		if refused(t, err) {
			return
		}
		result, err := v.Verify(t.Context(), token, anyNonce)
		if refused(t, err) {
			return
		}
		if !reflect.DeepEqual(result.Env, want[n]) {
			t.Errorf("it shows %+v, not %+v", result.Env, want[n])
		}
	})
}

// Whatever an issuer signs or a gateway asserts is refused, or names a TEE and raises the risks that its claims show.
func FuzzClaims(f *testing.F) {
	profiles := []string{"trustee-ear", "trustee-simple", "intel", "azure", "google"}
	var verifiers []*attestation.Verifier
	for i, profile := range profiles {
		issuers := []attestation.Issuer{{Name: "as", Profile: profile, Keys: service.KeySet()}}
		verifiers = append(verifiers, newVerifier(attestation.Config{Issuers: issuers, VerifyAt: noon}))
		f.Add(uint8(i), Must(json.Marshal(healthy(profile))))
	}
	// The number after the last profile's stands for bare claims.
	bareClaims := uint8(len(profiles))
	f.Add(bareClaims, []byte(`{"tee_type": "sev-snp", "measurement": "0x`+measurement+`", "debug": true, `+
		`"tcb_status": "OutOfDate", "snp": {"vmpl": 1}, "rack": [7]}`))
	caller := ourNonce
	caller.MayAssert = func() error { return nil }
	f.Fuzz(func(t *testing.T, n uint8, claims []byte) {
		n %= bareClaims + 1
		v := verifiers[0]
		token := base64.StdEncoding.EncodeToString(claims)
		if n != bareClaims {
			signed, err := service.Key.Sign("JWT", json.RawMessage(bytes.Clone(claims)))
			if err != nil {
				return
			}
			v = verifiers[n]
			token = signed
		}
		result, err := v.Verify(t.Context(), token, caller)
		if refused(t, err) {
			return
		}
		wantRisksMatchClaims(t, result.Env)
		wantRoundTrip(t, result.Env)
	})
}

func wantRisksMatchClaims(t *testing.T, e *env.Env) {
	has := func(risk env.Risk) bool { return slices.Contains(e.Risks, risk) }
	if e.TEEType == "" && !has(env.RiskAsserted) {
		t.Errorf("an issuer's token was accepted without a TEE: %+v", e)
	}
	isDebug := e.Debug != nil && *e.Debug
	if isDebug && !has(env.RiskDebug) {
		t.Errorf("debugging raised no risk: %+v", e)
	}
	if e.TCBStatus == env.Revoked {
		t.Errorf("a revoked TCB was accepted: %+v", e)
	}
	isOutdated := e.TCBStatus != "" && e.TCBStatus != env.UpToDate
	if isOutdated && !has(env.RiskTCBOutdated) {
		t.Errorf("an outdated TCB raised no risk: %+v", e)
	}
}

// wantRoundTrip encodes and decodes claims, as a role token carries them.
func wantRoundTrip(t *testing.T, e *env.Env) {
	encoded := Must(strictjson.Marshal(e))
	var decoded *env.Env
	NoError(t, strictjson.UnmarshalOwn(encoded, &decoded))
	if !bytes.Equal(Must(strictjson.Marshal(decoded)), encoded) {
		t.Errorf("%+v comes back as %+v", e, decoded)
	}
}
