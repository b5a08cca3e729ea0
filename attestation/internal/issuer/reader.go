package issuer

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
)

const (
	typeSGX    = "SGX"
	maxDevices = 32
)

// A reader builds the verdict of one token. This file has what all profiles share.
//
// Its methods return no errors. The first failure is kept in err and refuses the token,
// so a profile may read on after one.
type reader struct {
	Verdict
	policyIDs []string
	product   string // the issuer's AMD product, unless the token names its own
	err       error
}

// fail refuses the token.
func (r *reader) fail(format string, args ...any) {
	keepFirst(&r.err, fmt.Errorf(format, args...))
}

// warn raises the risk [env.RiskIssuerWarning].
func (r *reader) warn(format string, args ...any) {
	r.Raise(env.RiskIssuerWarning, fmt.Sprintf(format, args...))
}

// checkClaims has the rules that apply after any profile has read a token.
func (r *reader) checkClaims() {
	e := &r.Env
	switch {
	case e.TEEType == "":
		r.fail("it shows no TEE")
	case len(e.Devices) > maxDevices:
		r.fail("it has %d devices, and the limit is %d", len(e.Devices), maxDevices)
	case e.SNP.VMPL != nil && *e.SNP.VMPL > finding.MaxGuestVMPL:
		r.fail("its VMPL shows that the host asked for the report, not the guest")
	case e.TEEType == finding.TypeSample:
		r.RaiseSampleTEE()
	case e.Debug == nil:
		r.Raise(env.RiskDebug, "the token does not say whether the guest can be debugged")
	}
}

// addDebug records one statement of a token on debugging. Any that says yes counts.
func (r *reader) addDebug(on bool) { r.SetDebug(on || r.isDebug()) }

func (r *reader) isDebug() bool { return r.Env.Debug != nil && *r.Env.Debug }

func (r *reader) readDebugFlag(flag node) {
	if flag.present() {
		r.addDebug(flag.isTrue())
	}
}

func (r *reader) readDebugStatus(status node) {
	if status.present() {
		r.addDebug(allowsDebugging(status))
	}
}

// allowsDebugging reads "dbgstat" of RFC 9711.
func allowsDebugging(status node) bool {
	return status.present() && !strings.HasPrefix(status.text(), "disabled")
}

// readTCB records one statement of a token on the TCB. The worst status and all advisories count.
// An element of advisories may be a list itself, joined with commas.
func (r *reader) readTCB(status node, advisories []string) {
	if status.present() {
		worst := env.WorseTCB(cmp.Or(r.Env.TCBStatus, env.UpToDate), spellTCBStatus(status.text()))
		if worst == env.Revoked {
			r.fail("the TCB status is %.40q", status.text())
			return
		}
		r.SetTCBStatus(worst)
	}
	for _, joined := range advisories {
		ids := strings.Fields(strings.ReplaceAll(strings.ToUpper(joined), ",", " "))
		r.Env.AdvisoryIDs = append(r.Env.AdvisoryIDs, ids...)
	}
	slices.Sort(r.Env.AdvisoryIDs)
	r.Env.AdvisoryIDs = slices.Compact(r.Env.AdvisoryIDs)
}

// tcbWords are the words of a status in capitals that are not simply capitalized in Intel's usual names.
var tcbWords = map[string]string{"SW": "SW", "TD": "TD", "OK": env.UpToDate, "CONFIG": "Configuration"}

// spellTCBStatus turns a status such as OUT_OF_DATE into OutOfDate.
func spellTCBStatus(status string) string {
	if strings.ToUpper(status) != status {
		return status
	}
	var spelled strings.Builder
	for word := range strings.SplitSeq(status, "_") {
		if special, isSpecial := tcbWords[word]; isSpecial {
			spelled.WriteString(special)
		} else if word != "" {
			spelled.WriteString(word[:1] + strings.ToLower(word[1:]))
		}
	}
	return spelled.String()
}

// setPlatformID records a PPID or chip ID, unless the host has masked it with zeros.
func (r *reader) setPlatformID(id string) {
	if strings.Trim(id, "0") != "" {
		r.Env.PlatformID = id
	}
}

// readChipID records an AMD chip's ID as a report has it, so that one revocation matches tokens and evidence.
func (r *reader) readChipID(n node) {
	const turinDigits, reportDigits = 16, 128
	if id := n.text(); len(id) == turinDigits {
		n.value = id + strings.Repeat("0", reportDigits-turinDigits)
	}
	r.Env.SNP.ChipID = n.digest("snp.chip_id")
	r.setPlatformID(r.Env.SNP.ChipID)
}

// checkPolicies requires that the service applied a policy that the operator
// trusts. The service's caller picks it, and could pick one that passes anything.
func (r *reader) checkPolicies(ids ...string) {
	if len(r.policyIDs) == 0 {
		return
	}
	isTrusted := func(id string) bool { return slices.Contains(r.policyIDs, id) }
	if !slices.ContainsFunc(ids, isTrusted) {
		r.fail("it passed the policy %.100q, which is not among the issuer's policy_ids", strings.Join(ids, ", "))
	}
}
