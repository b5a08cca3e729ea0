package issuer

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

const (
	typeSample, typeSGX = "SAMPLE", "SGX"
	maxDevices          = 32
)

// A reading is a verdict in the making. This file has what all profiles share.
type reading struct {
	Verdict
	policyIDs []string
	product   string // the issuer's AMD product, unless the token names its own
	err       error  // the first
}

func (r *reading) fail(format string, args ...any) {
	r.err = cmp.Or(r.err, fmt.Errorf(format, args...))
}

func (r *reading) warn(format string, args ...any) {
	r.Raise(env.RiskIssuerWarning, fmt.Sprintf(format, args...))
}

func (r *reading) conclude() {
	switch e := &r.Env; {
	case e.TEEType == "":
		r.fail("it shows no TEE")
	case len(e.Devices) > maxDevices:
		r.fail("it has %d devices, and the limit is %d", len(e.Devices), maxDevices)
	case e.SNP.VMPL != nil && *e.SNP.VMPL > 3:
		r.fail("its VMPL shows that the host asked for the report, not the guest")
	case e.TEEType == typeSample:
		r.Raise(env.RiskSimulated, "the sample TEE needs no hardware")
	case e.Debug == nil:
		r.Raise(env.RiskDebug, "the token does not say whether the guest can be debugged")
	}
}

// debug takes one statement of a token on debugging. Any that says yes counts.
func (r *reading) debug(on bool) { r.SetDebug(on || r.isDebug()) }

func (r *reading) isDebug() bool { return r.Env.Debug != nil && *r.Env.Debug }

func (r *reading) debugFlags(flags ...node) {
	for _, flag := range flags {
		if flag.present() {
			r.debug(flag.isTrue())
		}
	}
}

func (r *reading) debugStatus(n node) {
	if n.present() {
		r.debug(allowsDebugging(n))
	}
}

// allowsDebugging reads "dbgstat" of RFC 9711.
func allowsDebugging(status node) bool {
	return status.present() && !strings.HasPrefix(status.text(), "disabled")
}

func (r *reading) tdAttributes(n node) {
	if raw, _ := hex.DecodeString(n.digest("tdx.td_attributes")); len(raw) == 8 {
		said := r.Env.Debug
		r.SetTDAttributes([8]byte(raw))
		r.debug(said != nil && *said)
	}
}

// tcb takes one statement of a token on the TCB. The worst status and all advisories count.
// An element of advisories may be a list itself, joined with commas.
func (r *reading) tcb(status node, advisories []string) {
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
		initial := min(1, len(word))
		spelled.WriteString(cmp.Or(tcbWords[word], word[:initial]+strings.ToLower(word[initial:])))
	}
	return spelled.String()
}

// platformID records a PPID or chip ID, unless the host has masked it with zeros.
func (r *reading) platformID(id string) {
	if strings.Trim(id, "0") != "" {
		r.Env.PlatformID = id
	}
}

// chipID records an AMD chip's ID as a report has it, so that one revocation matches tokens and evidence.
func (r *reading) chipID(n node) {
	const turinDigits, reportDigits = 16, 128
	if id := n.text(); len(id) == turinDigits {
		n.value = id + strings.Repeat("0", reportDigits-turinDigits)
	}
	r.Env.SNP.ChipID = n.digest("snp.chip_id")
	r.platformID(r.Env.SNP.ChipID)
}

// checkPolicies requires that the service judged under a policy that the operator
// trusts. The service's caller picks it, and could pick one that passes anything.
func (r *reading) checkPolicies(ids ...string) {
	if len(r.policyIDs) > 0 && !slices.ContainsFunc(ids, func(id string) bool { return slices.Contains(r.policyIDs, id) }) {
		r.fail("it passed the policy %.100q, which is not among the issuer's policy_ids", strings.Join(ids, ", "))
	}
}

// intelTDX reads the claims of Intel's profile, which Azure uses too.
func (r *reading) intelTDX(n node) {
	e, at := &r.Env, func(name string) node { return n.at("tdx_" + name) }
	e.TEEType, e.Measurement, e.ReportData = env.TypeTDX, at("mrtd").digest("measurement"), at("report_data").digest("report_data")
	e.TDX = env.TDX{
		RTMR0: at("rtmr0").digest("tdx.rtmr0"), RTMR1: at("rtmr1").digest("tdx.rtmr1"),
		RTMR2: at("rtmr2").digest("tdx.rtmr2"), RTMR3: at("rtmr3").digest("tdx.rtmr3"),
		MRConfigID: at("mrconfigid").digest("tdx.mr_config_id"), MRSeam: at("mrseam").digest("tdx.mr_seam"),
		MROwner: at("mrowner").digest("tdx.mr_owner"), MROwnerConfig: at("mrownerconfig").digest("tdx.mr_owner_config"),
		XFAM: at("xfam").digest("tdx.xfam"), TEETCBSVN: at("tee_tcb_svn").digest("tdx.tee_tcb_svn"),
	}
	e.InitData = e.TDX.MRConfigID
	r.tdAttributes(at("td_attributes"))
	r.debugFlags(at("is_debuggable"), at("td_attributes_debug"))
	if at("is_migratable").isTrue() || at("td_attributes_migratable").isTrue() {
		r.RaiseMigratable()
	}
}
