package issuer

import (
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// trusteeTEEs maps Trustee's names, without hyphens, to ours. Those that map to nothing are no TEE.
var trusteeTEEs = map[string]string{
	"tdx": env.TypeTDX, "aztdxvtpm": env.TypeTDX, "snp": env.TypeSNP, "azsnpvtpm": env.TypeSNP,
	"sgx": typeSGX, "se": "SE", "cca": "CCA", "csv": "CSV", "sample": typeSample,
	"tpm": "", "hygontpm": "", "system": "",
}

// trusteeData names what stands beside a verifier's claims.
var trusteeData = []string{"report_data", "runtime_data_claims", "init_data", "init_data_claims"}

// The tiers of an EAR, from best to worst.
var tiers = []string{"affirming", "none", "warning", "contraindicated"}

func (r *reading) trusteeEAR(token node) {
	submods := token.at("submods")
	if !submods.present() {
		r.fail(`it has no "submods", so it is no EAR: %w`, errOtherProfile)
	}
	isCPU := func(name string) bool { return strings.TrimRight(name, "0123456789") == "cpu" }
	cpus := slices.DeleteFunc(submods.names(), func(name string) bool { return !isCPU(name) })
	if len(cpus) != 1 {
		r.fail("it must appraise one CPU, and has %d; so it shows no TEE", len(cpus))
		return
	}
	const evidenceName = "ear.veraison.annotated-evidence"
	ofCPU := submods.at(cpus[0], evidenceName)
	bound := ofCPU.at("runtime_data_claims")
	r.runtimeData(bound)
	for _, name := range submods.names() {
		submod := submods.at(name)
		status, evidence := r.appraisal(name, submod), submod.at(evidenceName)
		r.checkTrusteePolicy(submod.at("ear.appraisal-policy-id").text())
		kinds := slices.DeleteFunc(evidence.names(), func(name string) bool {
			return slices.Contains(trusteeData, name)
		})
		switch {
		case len(kinds) != 1:
			r.fail("the sub-module %.32q must have one kind of evidence, and has %d", name, len(kinds))
		case isCPU(name):
			r.trusteeTEE(kinds[0], evidence.at(kinds[0]).flat(), evidence)
		case strings.HasPrefix(name, "ppcie"): // a verdict on how the other devices are connected
		default:
			r.device(name, kinds[0], status, r.sameGuest(name, bound, evidence.at("runtime_data_claims")), evidence.at(kinds[0]).flat())
		}
	}
}

// appraisal returns the worst of a sub-module's status and its vector.
func (r *reading) appraisal(name string, submod node) string {
	worst := slices.Index(tiers, submod.at("ear.status").text())
	if worst < 0 {
		r.fail("the sub-module %.32q has the unknown status %.32q", name, submod.at("ear.status").text())
		return ""
	}
	vector := submod.at("ear.trustworthiness-vector")
	for _, aspect := range vector.names() {
		// The ranges lie on both sides of zero, one further out on the negative.
		switch claim := vector.at(aspect).number(); {
		case claim == nil:
		case *claim >= 96 || *claim <= -97:
			worst = max(worst, slices.Index(tiers, "contraindicated"))
		case *claim >= 32 || *claim <= -33:
			worst = max(worst, slices.Index(tiers, "warning"))
		}
	}
	switch tiers[worst] {
	case "affirming":
	case "contraindicated":
		r.fail("the verdict on %.32q is contraindicated", name)
	default:
		r.warn("the verdict on %.32q is %q", name, tiers[worst])
	}
	return tiers[worst]
}

// sameGuest guards against a caller of the service who puts someone else's device beside its own CPU.
func (r *reading) sameGuest(device string, ofCPU, ofDevice node) (shown bool) {
	for _, member := range []string{"nonce", "tee-pubkey"} {
		a, b := ofCPU.at(member), ofDevice.at(member)
		if a.present() && b.present() {
			if shown = true; !reflect.DeepEqual(a.value, b.value) {
				r.fail("the device %.32q has another %s than the CPU", device, member)
			}
		}
	}
	return shown
}

func (r *reading) checkTrusteePolicy(id string) {
	// Newer releases add the class to the name of the policy that was asked for.
	asked := strings.TrimSuffix(strings.TrimSuffix(id, "_cpu"), "_gpu")
	if len(r.policyIDs) == 0 && id != "" && asked != "default" {
		r.fail("it passed the policy %.100q, not the default; to trust that one, list it in the issuer's policy_ids", id)
	}
	r.checkPolicies(slices.Compact([]string{id, asked})...)
}

func (r *reading) trusteeSimple(token node) {
	if token.at("submods").present() {
		r.fail("it is an EAR: %w", errOtherProfile)
	}
	status := token.at("tcb-status")
	if text, isText := status.value.(string); isText && strictjson.Unmarshal([]byte(text), &status.value) != nil {
		r.fail("tcb-status does not hold JSON")
	}
	status = status.flat()
	var cpus []string
	if tee := token.at("tee").text(); tee != "" {
		cpus = []string{tee}
	}
	unhyphenated := func(name string) string { return strings.ReplaceAll(name, "-", "") }
	for _, kind := range firstNames(status) {
		if _, isCPU := trusteeTEEs[unhyphenated(kind)]; isCPU {
			cpus = append(slices.DeleteFunc(cpus, func(named string) bool { return unhyphenated(named) == unhyphenated(kind) }), kind)
		} else if !slices.Contains(trusteeData, kind) {
			r.device(kind, kind, "", false, status.below(kind))
		}
	}
	if len(cpus) != 1 {
		r.fail("it must appraise one CPU, and has %d; so it shows no TEE", len(cpus))
		return
	}
	r.trusteeTEE(cpus[0], status.below(cpus[0]), status)
	r.runtimeData(token.at("customized_claims", "runtime_data"))

	// A policy that fails yields no token, so it is enough that a trusted one is among those that ran.
	var passed []string
	for _, report := range token.at("evaluation-reports").each() {
		passed = append(passed, report.at("policy-id").text())
	}
	if len(r.policyIDs) > 0 {
		r.checkPolicies(passed...)
	} else if len(passed) > 0 && !slices.Contains(passed, "default") {
		r.checkTrusteePolicy(passed[0])
	}
}

// firstNames returns what stands before the first dot in the names of a flat object.
func firstNames(flat node) (names []string) {
	for _, dotted := range flat.names() {
		if first, _, found := strings.Cut(dotted, "."); found && !slices.Contains(names, first) {
			names = append(names, first)
		}
	}
	return names
}

// trusteeTEE reads a verifier's flat claims, and the data that stands beside them.
func (r *reading) trusteeTEE(kind string, t, beside node) {
	e := &r.Env
	e.TEEType = trusteeTEEs[strings.ReplaceAll(kind, "-", "")]
	e.ReportData, e.InitData = beside.at("report_data").digestIfAny("report_data"), beside.at("init_data").digestIfAny("init_data")
	switch e.TEEType {
	case "":
		r.fail("it shows no TEE that is known, but evidence of the kind %.32q", kind)
	case env.TypeTDX:
		r.trusteeTDX(t)
	case env.TypeSNP:
		r.trusteeSNP(t)
	case typeSGX:
		e.Measurement = t.at("body.mr_enclave").digest("measurement")
		if flags, err := hex.DecodeString(t.at("body.attributes.flags").text()); err == nil && len(flags) > 0 {
			r.debug(flags[0]&0x02 != 0)
		}
	default:
		r.debugFlags(t.at("debug"))
	}
	if strings.HasPrefix(kind, "az") {
		r.SetSharedFirmware()
		// There Trustee's two data claims are the TPM's, which a guest can set. Ours are the hardware's.
		e.ReportData, e.InitData, e.SNP.HostData = t.at("quote.body.report_data").digestIfAny("report_data"), e.TDX.MRConfigID, ""
		for i := range 24 {
			if pcr := t.at(fmt.Sprintf("tpm.pcr%02d", i)).digest("tpm.pcr0"); pcr != "" {
				if e.TPM == nil {
					e.TPM = map[string]string{}
				}
				e.TPM[fmt.Sprint("pcr", i)] = pcr
			}
		}
	}
	r.trusteeDCAP(t)
	r.trusteeDCAP(t.below("tcb_verification")) // where OpenAnolis puts it
	r.openAnolisGPUs(t.below("nvidia_gpu"))
}

// trusteeDCAP reads what Intel's verification library found, from flat claims.
func (r *reading) trusteeDCAP(t node) {
	// The first is the TCB at launch. The current one differs after an update under a running guest.
	r.tcb(t.at("tcb_status"), flatList(t, "advisory_ids"))
	r.tcb(t.at("tcb_status_current"), flatList(t, "advisory_ids_current"))

	status := t.at("collateral_expiration_status").number()
	if status != nil && *status != 0 || t.at("collateral_expired").isTrue() {
		r.Raise(env.RiskTCBUnchecked, "the attestation service's collateral has expired")
	}
	r.platformID(t.at("platform_provider_id").digest("platform_id"))
}

// flatList reads a list that was flattened, or a single text.
func flatList(flat node, name string) []string {
	list, elements := flat.at(name).texts(), flat.below(name)
	for _, index := range elements.names() {
		list = append(list, elements.at(index).text())
	}
	return list
}

func (r *reading) trusteeTDX(t node) {
	e, at := &r.Env, func(name string) node { return t.at("quote.body." + name) }
	e.Measurement = at("mr_td").digest("measurement")
	e.TDX = env.TDX{
		RTMR0: at("rtmr_0").digest("tdx.rtmr0"), RTMR1: at("rtmr_1").digest("tdx.rtmr1"),
		RTMR2: at("rtmr_2").digest("tdx.rtmr2"), RTMR3: at("rtmr_3").digest("tdx.rtmr3"),
		MRConfigID: at("mr_config_id").digest("tdx.mr_config_id"), MRSeam: at("mr_seam").digest("tdx.mr_seam"),
		MROwner: at("mr_owner").digest("tdx.mr_owner"), MROwnerConfig: at("mr_owner_config").digest("tdx.mr_owner_config"),
		XFAM: at("xfam").digest("tdx.xfam"), TEETCBSVN: at("tcb_svn").digest("tdx.tee_tcb_svn"),
	}
	e.InitData, e.ReportData = cmp.Or(e.TDX.MRConfigID, e.InitData), cmp.Or(at("report_data").digest("report_data"), e.ReportData)
	if version, _ := hex.DecodeString(t.at("quote.header.version").text()); len(version) == 2 {
		e.TDX.Version = new(int64(binary.LittleEndian.Uint16(version)))
	}
	r.tdAttributes(at("td_attributes"))
	r.debugFlags(t.at("td_attributes.debug"))
}

func (r *reading) trusteeSNP(t node) {
	e, tcb := &r.Env, func(part string) *int64 { return t.at("reported_tcb_" + part).number() }
	e.Measurement, e.SNP.HostData = t.at("measurement").digest("measurement"), e.InitData
	e.SNP.ReportedTCB = env.SNPTCB{Bootloader: tcb("bootloader"), TEE: tcb("tee"), SNP: tcb("snp"), Microcode: tcb("microcode"), FMC: tcb("fmc")}
	r.chipID(t.at("chip_id"))
	r.debugFlags(t.at("policy_debug_allowed"))
	if t.at("policy_migrate_ma").isTrue() {
		r.RaiseMigrationAgent()
	}
}
