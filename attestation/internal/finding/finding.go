// Package finding is what each verifier hands back: claims, and risks with the
// fact that raised each.
package finding

import (
	"crypto/x509"
	"encoding/hex"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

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
	if earlier := f.Causes[risk]; strings.Contains(earlier, cause) {
		return
	} else if earlier != "" {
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

// Hex spells bytes as claims are spelled.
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

// SetTDAttributes records whether a TDX guest's attributes let the host look inside.
func (f *Finding) SetTDAttributes(attributes [8]byte) {
	const migratable = 1 << (29 - 24)
	f.Env.TDX.TDAttributes = Hex(attributes[:])
	f.SetDebug(attributes[0] != 0) // Intel keeps the whole low byte for such bits
	if attributes[3]&migratable != 0 {
		f.RaiseMigratable()
	}
}

// RaiseMigratable adds the risk of a TDX guest whose attributes allow migration.
func (f *Finding) RaiseMigratable() {
	f.Raise(env.RiskDebug, "the guest is migratable, so a migration TD that the host chose can export its memory")
}

// RaiseMigrationAgent adds the risk of an SNP guest whose policy allows one.
func (f *Finding) RaiseMigrationAgent() {
	f.Raise(env.RiskDebug, "the guest allows a migration agent, which the host chooses and which can export its memory")
}
