package issuer

import (
	"reflect"
	"slices"
	"strings"
)

// earEvidence is the field of a sub-module that has its verifier's claims.
const earEvidence = "ear.veraison.annotated-evidence"

// The tiers of an EAT Attestation Result (EAR).
const (
	tierAffirming       = "affirming"
	tierNone            = "none"
	tierWarning         = "warning"
	tierContraindicated = "contraindicated"
)

// tiers has them from best to worst.
var tiers = []string{tierAffirming, tierNone, tierWarning, tierContraindicated}

// Where each tier begins among the values of a trustworthiness vector. The ranges lie on both
// sides of zero, one further out on the negative side.
const (
	warningFrom         = 32
	contraindicatedFrom = 96
)

// readTrusteeEAR reads an EAR, which has a sub-module for the CPU and one for each device.
func (r *reader) readTrusteeEAR(token node) {
	submods := token.at("submods")
	if !submods.present() {
		r.fail(`it has no "submods", so it is no EAR: %w`, errOtherProfile)
	}
	cpu, ok := r.onlyCPU(slices.DeleteFunc(submods.names(), func(name string) bool { return !isCPUSubmod(name) }))
	if !ok {
		return
	}
	cpuRuntimeData := submods.at(cpu, earEvidence, "runtime_data_claims")
	r.readRuntimeData(cpuRuntimeData)
	for _, name := range submods.names() {
		r.readSubmod(name, submods.at(name), cpuRuntimeData)
	}
}

func isCPUSubmod(name string) bool { return strings.TrimRight(name, "0123456789") == "cpu" }

func (r *reader) readSubmod(name string, submod, cpuRuntimeData node) {
	tier := r.checkAppraisal(name, submod)
	evidence := submod.at(earEvidence)
	r.checkTrusteePolicy(submod.at("ear.appraisal-policy-id").text())
	kinds := slices.DeleteFunc(evidence.names(), isTrusteeDataField)
	if len(kinds) != 1 {
		r.fail("the sub-module %.32q must have one kind of evidence, and has %d", name, len(kinds))
		return
	}
	kind := kinds[0]
	switch {
	case isCPUSubmod(name):
		r.readTrusteeTEE(kind, evidence.at(kind).flatten(), evidence)
	case strings.HasPrefix(name, "ppcie"): // no device, but a verdict on how the devices are connected
	default:
		bound := r.checkSameGuest(name, cpuRuntimeData, evidence.at("runtime_data_claims"))
		r.addDevice(device{name: name, kind: kind, status: tier, bound: bound, claims: evidence.at(kind).flatten()})
	}
}

// checkAppraisal acts on the worst of a sub-module's status and its vector, and returns that tier.
func (r *reader) checkAppraisal(name string, submod node) string {
	worst := submod.at("ear.status").text()
	if !slices.Contains(tiers, worst) {
		r.fail("the sub-module %.32q has the unknown status %.32q", name, worst)
		return ""
	}
	vector := submod.at("ear.trustworthiness-vector")
	for _, aspect := range vector.names() {
		tier := vectorTier(vector.at(aspect).number())
		if slices.Index(tiers, tier) > slices.Index(tiers, worst) {
			worst = tier
		}
	}
	switch worst {
	case tierAffirming:
	case tierContraindicated:
		r.fail("the verdict on %.32q is contraindicated", name)
	default:
		r.warn("the verdict on %.32q is %q", name, worst)
	}
	return worst
}

// vectorTier returns tierAffirming for any value that does not make a status worse.
func vectorTier(value *int64) string {
	switch {
	case value == nil:
		return tierAffirming
	case *value >= contraindicatedFrom || *value < -contraindicatedFrom:
		return tierContraindicated
	case *value >= warningFrom || *value < -warningFrom:
		return tierWarning
	default:
		return tierAffirming
	}
}

// checkSameGuest prevents a caller of the service from putting someone else's device beside its own CPU.
// It reports whether their runtime data had anything to compare.
func (r *reader) checkSameGuest(deviceName string, cpuData, deviceData node) (compared bool) {
	for _, field := range []string{"nonce", "tee-pubkey"} {
		ofCPU := cpuData.at(field)
		ofDevice := deviceData.at(field)
		if !ofCPU.present() || !ofDevice.present() {
			continue
		}
		compared = true
		if !reflect.DeepEqual(ofCPU.value, ofDevice.value) {
			r.fail("the device %.32q has another %s than the CPU", deviceName, field)
		}
	}
	return compared
}
