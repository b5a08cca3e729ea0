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

// Whatever is done to evidence, it is refused or shows the same guest with the same risks.
func FuzzEvidence(f *testing.F) {
	type original struct {
		data  []byte
		token func([]byte) (string, error)
	}
	asFile := func(certificate []byte) func([]byte) (string, error) {
		return func(data []byte) (string, error) {
			return attestation.TokenFromFile(data, attestation.Attachments{Certificate: certificate})
		}
	}
	var originals []original
	for _, spec := range []simulator.Spec{{TEE: "tdx", Debug: true}, {TEE: "tdx", Version: 5, Outdated: true}, {TEE: "snp", Debug: true}, {TEE: "snp", Product: "Turin", Version: 5, VLEK: true}} {
		e := Must(Must(Simulator().Launch(spec)).Evidence([64]byte{1}))
		var parts struct {
			envelope.TDXEvidence
			envelope.SNPEvidence
		}
		NoError(f, json.Unmarshal(e.Evidence, &parts))
		certificate := slices.Concat(parts.VCEK, parts.VLEK)
		originals = append(originals, original{append(parts.Quote, parts.Report...), asFile(certificate)},
			original{Must(json.Marshal(e)), func(data []byte) (string, error) { return base64.StdEncoding.EncodeToString(data), nil }})
		if certificate != nil {
			originals = append(originals, original{certificate, func(data []byte) (string, error) { return asFile(data)(parts.Report) }})
		}
	}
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
		if result, err := v.Verify(t.Context(), token, anyNonce); !refused(t, err) && !reflect.DeepEqual(result.Env, want[n]) {
			t.Errorf("it shows %+v, not %+v", result.Env, want[n])
		}
	})
}

// Whatever an issuer signs or a gateway asserts is refused, or names a TEE and raises the risks that its claims show.
func FuzzClaims(f *testing.F) {
	profiles := []string{"trustee-ear", "trustee-simple", "intel", "azure", "google"}
	var verifiers []*attestation.Verifier
	for _, profile := range profiles {
		issuers := []attestation.Issuer{{Name: "as", Profile: profile, Keys: service.KeySet()}}
		verifiers = append(verifiers, Must(attestation.NewVerifier(attestation.Config{Issuers: issuers, VerifyAt: noon})))
		f.Add(uint8(len(verifiers)-1), Must(json.Marshal(healthy(profile))))
	}
	f.Add(uint8(len(profiles)), []byte(`{"tee_type": "sev-snp", "measurement": "0x`+measurement+`", "debug": true, "tcb_status": "OutOfDate", "snp": {"vmpl": 1}, "rack": [7]}`))
	caller := ourNonce
	caller.MayAssert = func() error { return nil }
	f.Fuzz(func(t *testing.T, n uint8, claims []byte) {
		v, token := verifiers[0], base64.StdEncoding.EncodeToString(claims)
		if n %= uint8(len(profiles) + 1); int(n) < len(profiles) {
			signed, err := service.Key.Sign("JWT", json.RawMessage(bytes.Clone(claims)))
			if err != nil {
				return
			}
			v, token = verifiers[n], signed
		}
		result, err := v.Verify(t.Context(), token, caller)
		if refused(t, err) {
			return
		}
		e := result.Env
		has := func(risk env.Risk) bool { return slices.Contains(e.Risks, risk) }
		if e.TEEType == "" && !has(env.RiskAsserted) || e.Debug != nil && *e.Debug && !has(env.RiskDebug) || e.TCBStatus == env.Revoked ||
			e.TCBStatus != "" && e.TCBStatus != env.UpToDate && !has(env.RiskTCBOutdated) {
			t.Errorf("it shows %+v", e)
		}
		var again *env.Env // as a role token carries them
		if err := strictjson.UnmarshalOwn(Must(strictjson.Marshal(e)), &again); err != nil || !bytes.Equal(Must(strictjson.Marshal(again)), Must(strictjson.Marshal(e))) {
			t.Errorf("%+v comes back as %+v, %v", e, again, err)
		}
	})
}
