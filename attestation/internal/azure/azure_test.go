package azure_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/mint"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

var ak, otherKey = sync.OnceValue(mint.NewRSAKey), sync.OnceValue(mint.NewRSAKey)

const runtimeData = `{"nonce":"n"}`

// A vm is a healthy confidential VM on the simulator. Each test spoils one thing.
type vm struct {
	tee              string
	version          int
	nonce, userData  []byte
	magic            uint32
	signer, namedKey crypto.Signer // namedKey is swapped in after the hardware has signed
	pcrs, sentPCRs   [][]byte
}

func newVM(tee string, version int) *vm {
	data := Must(envelope.Bind([]byte(runtimeData))).ReportData()
	v := &vm{tee: tee, version: version, nonce: data[:48], userData: data[:], magic: 0xff544347, signer: ak(), namedKey: ak()}
	for i := range byte(24) {
		v.pcrs = append(v.pcrs, bytes.Repeat([]byte{i}, 32))
	}
	v.sentPCRs = slices.Clone(v.pcrs)
	return v
}

func (v *vm) claims(key crypto.Signer) []byte {
	n := base64.RawURLEncoding.EncodeToString(key.Public().(*rsa.PublicKey).N.Bytes())
	return fmt.Appendf(nil, `{"keys":[{"kid":"HCLAkPub","kty":"RSA","e":"AQAB","n":%q}],"user-data":"%X"}`, n, v.userData)
}

func (v *vm) token() string {
	var reportData [64]byte
	digest := sha256.Sum256(v.claims(ak()))
	copy(reportData[:], digest[:])
	var hardware struct{ Quote, Report, VCEK []byte }
	Must(0, json.Unmarshal(Must(Must(Simulator().Launch(simulator.Spec{TEE: v.tee})).Evidence(reportData)).Evidence, &hardware))
	hcl := make([]byte, 1236)
	copy(hcl, "HCLA")
	copy(hcl[32:], hardware.Report)
	for i, field := range []int{map[string]int{"snp": 2, "tdx": 4}[v.tee], 1, len(v.claims(v.namedKey))} {
		binary.LittleEndian.PutUint32(hcl[1224+4*i:], uint32(field))
	}
	hcl = append(hcl, v.claims(v.namedKey)...)

	pcrDigest := sha256.Sum256(slices.Concat(v.pcrs...))
	message := slices.Concat(binary.BigEndian.AppendUint32(nil, v.magic), []byte{0x80, 0x18, 0, 0, 0, byte(len(v.nonce))}, v.nonce,
		make([]byte, 17+8), []byte{0, 0, 0, 1, 0, 0x0b, 3, 0xff, 0xff, 0xff, 0, 32}, pcrDigest[:])
	digest = sha256.Sum256(message)
	signature := Must(v.signer.Sign(nil, digest[:], crypto.SHA256))

	asHex, asURL := func(b []byte) any { return hex.EncodeToString(b) }, func(b []byte) any { return base64.URLEncoding.EncodeToString(b) }
	if v.version == 0 {
		asHex = func(b []byte) any { return json.RawMessage(strings.ReplaceAll(fmt.Sprintf("%d", b), " ", ",")) }
		asURL = asHex
	}
	var pcrs []any
	for _, pcr := range v.sentPCRs {
		pcrs = append(pcrs, asHex(pcr))
	}
	quote := map[string]any{"signature": asHex(signature), "message": asHex(message), "pcrs": pcrs}
	evidence := map[string]any{"tpm_quote": quote, "hcl_report": asURL(hcl), "vcek": asURL(hardware.VCEK)}
	switch {
	case v.tee == "tdx":
		Set(Set(evidence, "vcek", nil), "td_quote", asURL(hardware.Quote))
	case v.version == 0:
		evidence = map[string]any{"quote": quote, "report": asURL(hcl), "vcek": string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: hardware.VCEK}))}
	}
	if v.version > 0 {
		evidence["version"] = v.version
	}
	e := Must(envelope.Wrap(Must(json.Marshal(evidence))))
	e.RuntimeData = []byte(runtimeData)
	return Must(e.Token())
}

func (v *vm) verify(t *testing.T) (*attestation.Result, error) {
	return Must(attestation.NewVerifier(attestation.Config{Simulator: Simulator()})).Verify(t.Context(), v.token(),
		attestation.Caller{Redeem: func(context.Context, string) error { return nil }})
}

func TestEveryVersionOverEitherTEE(t *testing.T) {
	for _, tee := range []string{"snp", "tdx"} {
		for version := range 3 {
			result, err := newVM(tee, version).verify(t)
			NoError(t, err)
			if e := result.Env; e.TEEType != strings.ToUpper(tee) || e.TPM["pcr23"] != strings.Repeat("17", 32) || !slices.Equal(e.Risks, []env.Risk{env.RiskSimulated}) {
				t.Errorf("%s, version %d: %+v", tee, version, e)
			}
		}
	}
}

func TestEachLinkIsChecked(t *testing.T) {
	for says, spoil := range map[string]func(*vm){
		"evidence version 3 is not supported":               func(v *vm) { v.version = 3 },
		"the hardware report does not vouch for them":       func(v *vm) { v.signer, v.namedKey = otherKey(), otherKey() },
		"TPM quote: the vTPM's key did not sign it":         func(v *vm) { v.signer = otherKey() },
		"TPM quote: what the vTPM signed is not a quote":    func(v *vm) { v.magic = 1 },
		"TPM quote: the PCRs are not those that it signs":   func(v *vm) { v.sentPCRs[4] = v.pcrs[5] },
		"it must come with 24 PCRs of 32 bytes":             func(v *vm) { v.sentPCRs[4], v.sentPCRs[5] = slices.Concat(v.pcrs[4], v.pcrs[5]), []byte{} },
		"their user-data is not the nonce of the TPM quote": func(v *vm) { v.userData = make([]byte, 64) },
		"runtime_data does not match":                       func(v *vm) { v.version, v.nonce = 1, []byte("another nonce") },
	} {
		for _, tee := range []string{"snp", "tdx"} {
			v := newVM(tee, 2)
			spoil(v)
			_, err := v.verify(t)
			WantError(t, err, says)
		}
	}
}

// Whatever is done to the evidence, it is refused or shows the same guest.
func FuzzAzureEvidence(f *testing.F) {
	v := Must(attestation.NewVerifier(attestation.Config{Simulator: Simulator(), Now: NewClock().Now}))
	var originals [][]byte
	var want []*env.Env
	for _, vm := range []*vm{newVM("snp", 0), newVM("snp", 1), newVM("tdx", 0), newVM("tdx", 2)} {
		token := vm.token()
		originals, want = append(originals, Must(base64.StdEncoding.DecodeString(token))), append(want, Must(v.Verify(f.Context(), token, attestation.Caller{})).Env)
	}
	SeedEdits(f, len(originals))
	f.Fuzz(func(t *testing.T, n uint8, edits []byte) {
		n %= uint8(len(originals))
		if result, err := v.Verify(t.Context(), base64.StdEncoding.EncodeToString(Edited(originals[n], edits)), attestation.Caller{}); err == nil && !reflect.DeepEqual(result.Env, want[n]) {
			t.Errorf("it shows %+v, not %+v", result.Env, want[n])
		}
	})
}
