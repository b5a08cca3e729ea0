// Package finding is what each verifier hands back: claims, and risks with the
// fact that raised each.
//
// Its setters guarantee that a claim which shows a risk, such as debugging or an
// outdated TCB, raises that risk in the same way whatever its source.
package finding

import (
	"bytes"
	"crypto/x509"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

// TypeSample is the [env.Env.TEEType] of Trustee's sample attester, which runs anywhere.
const TypeSample = "SAMPLE"

// MaxGuestVMPL is the least privileged level of an SNP guest. A report with a higher one was requested by
// the host, which then chose its report data.
const MaxGuestVMPL = 3

// A Finding describes evidence that is genuine.
type Finding struct {
	Env env.Env
	// Causes has a sentence for each of the risks in Env.
	Causes map[env.Risk]string
	// Bound is what the guest chose to have signed: the report data, or the nonce of a TPM quote.
	Bound []byte
	// Chain leads from the platform's certificate to the root.
	Chain []*x509.Certificate
}

// Raise adds a risk.
func (f *Finding) Raise(risk env.Risk, cause string) {
	f.Env.AddRisk(risk)
	if f.Causes == nil {
		f.Causes = map[env.Risk]string{}
	}
	earlier := f.Causes[risk]
	if strings.Contains(earlier, cause) {
		return
	}
	if earlier != "" {
		cause = earlier + "; " + cause
	}
	f.Causes[risk] = cause
}

// RaiseUnchecked adds the risk that collateral is lacking, for the causes that are not nil.
func (f *Finding) RaiseUnchecked(causes ...error) {
	for _, cause := range causes {
		if cause != nil {
			f.Raise(env.RiskTCBUnchecked, cause.Error())
		}
	}
}

// SetTCBStatus records a status, and raises the risk of one that is not up to date.
func (f *Finding) SetTCBStatus(status string) {
	f.Env.TCBStatus = status
	if status != env.UpToDate {
		f.Raise(env.RiskTCBOutdated, "the TCB status is "+status)
	}
}

// SetDebug records whether the guest can be debugged, and raises that risk.
func (f *Finding) SetDebug(debug bool) {
	f.Env.Debug = &debug
	if debug {
		f.Raise(env.RiskDebug, "the guest was launched with debugging on")
	}
}

// SetSharedFirmware records that the measurement is of a cloud's firmware, which all its customers share.
func (f *Finding) SetSharedFirmware() { f.Env.SharedFirmware = new(true) }

// SetPCR records one register of a TPM.
func (f *Finding) SetPCR(index int, digest string) {
	if f.Env.TPM == nil {
		f.Env.TPM = map[string]string{}
	}
	f.Env.TPM[fmt.Sprint("pcr", index)] = digest
}

// Hex encodes bytes as claims have them.
func Hex(b []byte) string { return hex.EncodeToString(b) }

// AllZero reports whether b has only zero bytes.
func AllZero(b []byte) bool {
	for _, c := range b {
		if c != 0 {
			return false
		}
	}
	return true
}

// HasPaddedPrefix reports whether field is value followed only by zeros.
func HasPaddedPrefix(field, value []byte) bool {
	rest, found := bytes.CutPrefix(field, value)
	return found && AllZero(rest)
}

// Bits of TDATTRIBUTES, in Intel's TDX module specification.
const (
	// tdUnderDebug is the group TUD, which Intel reserves for bits that let the host look inside.
	tdUnderDebug = 0xff
	tdMigratable = 1 << 29
)

// SetTDAttributes records whether a TDX guest's attributes let the host look inside.
func (f *Finding) SetTDAttributes(attributes [8]byte) {
	f.Env.TDX.TDAttributes = Hex(attributes[:])
	bits := binary.LittleEndian.Uint64(attributes[:])
	f.SetDebug(bits&tdUnderDebug != 0)
	if bits&tdMigratable != 0 {
		f.RaiseMigratable()
	}
}

// RaiseSampleTEE adds the risk of [TypeSample].
func (f *Finding) RaiseSampleTEE() {
	f.Raise(env.RiskSimulated, "the sample TEE needs no hardware")
}

// RaiseMigratable adds the risk of a TDX guest whose attributes allow migration.
func (f *Finding) RaiseMigratable() {
	f.Raise(env.RiskDebug, "the guest is migratable, so a migration TD that the host chose can export its memory")
}

// RaiseMigrationAgent adds the risk of an SNP guest whose policy allows one.
func (f *Finding) RaiseMigrationAgent() {
	f.Raise(env.RiskDebug, "the guest allows a migration agent, which the host chooses and which can export its memory")
}
