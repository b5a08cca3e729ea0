// Package finding is what each verifier hands back: claims, and risks with the
// fact that raised each.
package finding

import (
	"encoding/hex"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

// A Finding describes evidence that is genuine.
type Finding struct {
	Env env.Env
	// Causes has a sentence for each of the risks in Env.
	Causes map[env.Risk]string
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
