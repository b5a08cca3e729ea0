package azure_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/mint"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

var (
	attestationKey = sync.OnceValue(mint.NewRSAKey)
	otherKey       = sync.OnceValue(mint.NewRSAKey)
)

const runtimeData = `{"nonce":"n"}`

// A vm is a healthy confidential VM on the simulator. Each test changes one thing.
// It writes the formats out, and shares no constant with the verifier.
type vm struct {
	tee              string
	version          int // 0 for the JSON without one
	nonce, userData  []byte
	magic            uint32
	signer, namedKey crypto.Signer // namedKey is swapped in after the hardware has signed
	pcrs, sentPCRs   [][]byte
}

func newVM(tee string, version int) *vm {
	const tpmGeneratedValue = 0xff544347
	reportData := Must(envelope.Bind([]byte(runtimeData))).ReportData()
	v := &vm{
		tee:      tee,
		version:  version,
		nonce:    reportData[:sha512.Size384],
		userData: reportData[:],
		magic:    tpmGeneratedValue,
		signer:   attestationKey(),
		namedKey: attestationKey(),
	}
	for i := range byte(24) {
		v.pcrs = append(v.pcrs, bytes.Repeat([]byte{i}, sha256.Size))
	}
	v.sentPCRs = slices.Clone(v.pcrs)
	return v
}

func (v *vm) runtimeClaims(key crypto.Signer) []byte {
	n := base64.RawURLEncoding.EncodeToString(key.Public().(*rsa.PublicKey).N.Bytes())
	return fmt.Appendf(nil, `{"keys":[{"kid":"HCLAkPub","kty":"RSA","e":"AQAB","n":%q}],"user-data":"%X"}`,
		n, v.userData)
}

type hardwareEvidence struct{ Quote, Report, VCEK []byte }

func (v *vm) hardwareEvidence() hardwareEvidence {
	var reportData [64]byte
	digest := sha256.Sum256(v.runtimeClaims(attestationKey()))
	copy(reportData[:], digest[:])
	guest := Must(Simulator().Launch(simulator.Spec{TEE: v.tee}))
	var hardware hardwareEvidence
	err := json.Unmarshal(Must(guest.Evidence(reportData)).Evidence, &hardware)
	return Must(hardware, err)
}

func (v *vm) hclReport(snpReport []byte) []byte {
	const (
		hardwareReportOffset = 32
		reportTypeOffset     = 1224
		reportTypeSNP        = 2
		reportTypeTDX        = 4
		hashTypeSHA256       = 1
	)
	reportType := uint32(reportTypeSNP)
	if v.tee == "tdx" {
		reportType = reportTypeTDX
	}
	claims := v.runtimeClaims(v.namedKey)
	hcl := make([]byte, reportTypeOffset)
	copy(hcl, "HCLA")
	copy(hcl[hardwareReportOffset:], snpReport)
	hcl = binary.LittleEndian.AppendUint32(hcl, reportType)
	hcl = binary.LittleEndian.AppendUint32(hcl, hashTypeSHA256)
	hcl = binary.LittleEndian.AppendUint32(hcl, uint32(len(claims)))
	return append(hcl, claims...)
}

// tpmMessage returns a TPMS_ATTEST.
func (v *vm) tpmMessage() []byte {
	pcrDigest := sha256.Sum256(slices.Concat(v.pcrs...))
	return slices.Concat(
		binary.BigEndian.AppendUint32(nil, v.magic),
		[]byte{0x80, 0x18},                     // TPM_ST_ATTEST_QUOTE
		[]byte{0, 0},                           // no qualifiedSigner
		[]byte{0, byte(len(v.nonce))}, v.nonce, // extraData
		make([]byte, 17+8), // clockInfo and firmwareVersion
		[]byte{0, 0, 0, 1, 0, 0x0b, 3, 0xff, 0xff, 0xff}, // one selection: all 24 PCRs of SHA-256
		[]byte{0, sha256.Size}, pcrDigest[:],
	)
}

func (v *vm) tpmQuote() map[string]any {
	message := v.tpmMessage()
	digest := sha256.Sum256(message)
	signature := Must(v.signer.Sign(nil, digest[:], crypto.SHA256))
	var pcrs []any
	for _, pcr := range v.sentPCRs {
		pcrs = append(pcrs, v.encode(pcr, hex.EncodeToString))
	}
	return map[string]any{
		"signature": v.encode(signature, hex.EncodeToString),
		"message":   v.encode(message, hex.EncodeToString),
		"pcrs":      pcrs,
	}
}

// encode writes bytes as text, or as an array of numbers in the JSON without a version.
func (v *vm) encode(data []byte, asText func([]byte) string) any {
	if v.version > 0 {
		return asText(data)
	}
	numbers := []int{}
	for _, b := range data {
		numbers = append(numbers, int(b))
	}
	return numbers
}

func (v *vm) evidence() map[string]any {
	asURL := base64.URLEncoding.EncodeToString
	hardware := v.hardwareEvidence()
	hcl := v.encode(v.hclReport(hardware.Report), asURL)
	quote := v.tpmQuote()
	switch {
	case v.tee == "tdx":
		return map[string]any{"tpm_quote": quote, "hcl_report": hcl, "td_quote": v.encode(hardware.Quote, asURL)}
	case v.version == 0:
		vcek := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: hardware.VCEK})
		return map[string]any{"quote": quote, "report": hcl, "vcek": string(vcek)}
	default:
		return map[string]any{"tpm_quote": quote, "hcl_report": hcl, "vcek": asURL(hardware.VCEK)}
	}
}

func (v *vm) token() string {
	evidence := v.evidence()
	if v.version > 0 {
		evidence["version"] = v.version
	}
	e := Must(envelope.Wrap(Must(json.Marshal(evidence))))
	e.RuntimeData = []byte(runtimeData)
	return Must(e.Token())
}

func (v *vm) verify(t *testing.T) (*attestation.Result, error) {
	verifier := Must(attestation.NewVerifier(attestation.Config{Simulator: Simulator()}))
	anyNonce := attestation.Caller{Redeem: func(context.Context, string) error { return nil }}
	return verifier.Verify(t.Context(), v.token(), anyNonce)
}
