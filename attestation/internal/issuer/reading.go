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

// tcb takes a status in Intel's names, however they are spelled.
func (r *reading) tcb(n node, advisories []string) {
	if n.present() {
		spelled := n.text()
		if strings.ToUpper(spelled) == spelled {
			spelled = ""
			for word := range strings.SplitSeq(n.text(), "_") {
				spelled += cmp.Or(map[string]string{"SW": "SW", "TD": "TD", "OK": env.UpToDate, "CONFIG": "Configuration"}[word],
					word[:min(1, len(word))]+strings.ToLower(word[min(1, len(word)):]))
			}
		}
		if status := env.WorseTCB(cmp.Or(r.Env.TCBStatus, env.UpToDate), spelled); status == env.Revoked {
			r.fail("the TCB status is %.40q", n.text())
		} else {
			r.SetTCBStatus(status)
		}
	}
	if advisories = slices.DeleteFunc(advisories, func(id string) bool { return id == "" }); len(advisories) > 0 {
		for i, id := range advisories {
			advisories[i] = strings.ToUpper(id)
		}
		r.Env.AdvisoryIDs = slices.Compact(slices.Sorted(slices.Values(append(advisories, r.Env.AdvisoryIDs...))))
	}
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
}
