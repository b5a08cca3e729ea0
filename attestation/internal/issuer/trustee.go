package issuer

import (
	"fmt"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
)

// This file has what Trustee's two formats, EAR and simple, share.

// trusteeTEEs maps Trustee's names, without hyphens, to ours. Those that map to "" are no TEE.
var trusteeTEEs = map[string]string{
	"tdx":       env.TypeTDX,
	"aztdxvtpm": env.TypeTDX,
	"snp":       env.TypeSNP,
	"azsnpvtpm": env.TypeSNP,
	"sgx":       typeSGX,
	"se":        "SE",
	"cca":       "CCA",
	"csv":       "CSV",
	"sample":    finding.TypeSample,
	"tpm":       "",
	"hygontpm":  "",
	"system":    "",
}

const (
	trusteeDefaultPolicy = "default"
	pcrCount             = 24
)

// trusteeDataFields come beside a verifier's claims, and name no kind of evidence.
var trusteeDataFields = []string{"report_data", "runtime_data_claims", "init_data", "init_data_claims"}

func isTrusteeDataField(name string) bool { return slices.Contains(trusteeDataFields, name) }

func withoutHyphens(name string) string { return strings.ReplaceAll(name, "-", "") }

// onlyCPU refuses a token about several CPUs, whose claims could be mixed up, or about none.
func (r *reader) onlyCPU(cpus []string) (name string, ok bool) {
	if len(cpus) != 1 {
		r.fail("it must appraise one CPU, and has %d; so it shows no TEE", len(cpus))
		return "", false
	}
	return cpus[0], true
}

// checkTrusteePolicy is [reader.checkPolicies], except that without policy_ids only the default policy is trusted.
func (r *reader) checkTrusteePolicy(id string) {
	// Newer releases add the class to the name of the policy that was asked for.
	asked := strings.TrimSuffix(strings.TrimSuffix(id, "_cpu"), "_gpu")
	isDefault := id == "" || asked == trusteeDefaultPolicy
	if len(r.policyIDs) == 0 && !isDefault {
		r.fail("it passed the policy %.100q, not the default; "+
			"to trust that one, list it in the issuer's policy_ids", id)
	}
	r.checkPolicies(slices.Compact([]string{id, asked})...)
}

// readTrusteeTEE reads a verifier's flat claims. data is the object that has the [trusteeDataFields].
func (r *reader) readTrusteeTEE(kind string, claims, data node) {
	e := &r.Env
	e.TEEType = trusteeTEEs[withoutHyphens(kind)]
	e.ReportData = data.at("report_data").digestIfValid("report_data")
	e.InitData = data.at("init_data").digestIfValid("init_data")
	switch e.TEEType {
	case "":
		r.fail("it shows no TEE that is known, but evidence of the kind %.32q", kind)
	case env.TypeTDX:
		r.readTrusteeTDX(claims)
	case env.TypeSNP:
		r.readTrusteeSNP(claims)
	case typeSGX:
		r.readTrusteeSGX(claims)
	default:
		r.readDebugFlag(claims.at("debug"))
	}
	if strings.HasPrefix(kind, "az") {
		r.readTrusteeAzureVTPM(claims)
	}
	r.readTrusteeDCAP(claims)
	r.readTrusteeDCAP(claims.flatGroup("tcb_verification")) // where OpenAnolis puts it
	r.readOpenAnolisGPUs(claims.flatGroup("nvidia_gpu"))
}

func (r *reader) readTrusteeAzureVTPM(claims node) {
	r.SetSharedFirmware()
	// On Azure, Trustee's report data and init data are the TPM's, which a guest can set. Ours are the hardware's.
	e := &r.Env
	e.ReportData = claims.at("quote.body.report_data").digestIfValid("report_data")
	e.InitData = e.TDX.MRConfigID
	e.SNP.HostData = ""
	for i := range pcrCount {
		pcr := claims.at(fmt.Sprintf("tpm.pcr%02d", i)).digest("tpm.pcr0") // all PCRs are spelled alike
		if pcr != "" {
			r.SetPCR(i, pcr)
		}
	}
}

// readTrusteeDCAP reads what Intel's verification library found, from flat claims.
func (r *reader) readTrusteeDCAP(claims node) {
	// The first is the TCB at launch. The current one differs after an update under a running guest.
	r.readTCB(claims.at("tcb_status"), claims.flatList("advisory_ids"))
	r.readTCB(claims.at("tcb_status_current"), claims.flatList("advisory_ids_current"))

	status := claims.at("collateral_expiration_status").number()
	expiredByStatus := status != nil && *status != 0
	if expiredByStatus || claims.at("collateral_expired").isTrue() {
		r.Raise(env.RiskTCBUnchecked, "the attestation service's collateral has expired")
	}
	r.setPlatformID(claims.at("platform_provider_id").digest("platform_id"))
}

// readOpenAnolisGPUs reads the GPUs that OpenAnolis's Trustee lists among a TDX guest's flat claims. It copies
// what the guest says of each. If the guest adds a report, it compares the measurements in it with NVIDIA's
// and gives their digest, but checks neither the report's signature nor its nonce.
func (r *reader) readOpenAnolisGPUs(gpus node) {
	for _, index := range gpus.flatGroupNames() {
		name := "gpu" + index
		claims := gpus.flatGroup(index)
		if claims.at("cc_enabled").isFalse() {
			r.Raise(env.RiskDebug, fmt.Sprintf("the device %.32q is not in confidential mode", name))
		}
		if !claims.at("measurement").present() {
			r.warn("the attestation service checked nothing of the device %.32q, so env.devices leaves it out", name)
			r.checkDevice(name, claims)
			continue
		}
		r.warn("the attestation service did not check who signed the report of the device %.32q", name)
		r.addDevice(device{name: name, kind: kindNVIDIA, status: tierNone, claims: claims})
	}
}
