package issuer

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

// nvidiaChecks are how the names of NVIDIA's claims end that are true for a healthy device.
var nvidiaChecks = []string{
	"-att-result", "-available", "-check", "-fetched", "-match", "-no-conflict", "-parsed",
	"-response-valid", "-validated", "-verified",
}

// device adds a GPU or the like from its flat claims. bound says that its evidence has the guest's own nonce and key.
func (r *reading) device(name, kind, status string, bound bool, claims node) {
	if kind == "sampledevice" || kind == "sample" {
		r.Raise(env.RiskSimulated, "a sample device needs no hardware")
	}
	r.judgeDevice(name, claims)

	d := map[string]any{"name": fmt.Sprintf("%.32s", name), "type": fmt.Sprintf("%.32s", kind), "bound": bound}
	for member, value := range map[string]string{
		"status":         status,
		"model":          claims.at("hwmodel").text(),
		"driver_version": claims.at("x-nvidia-gpu-driver-version").or(claims.at("driver_version")).text(),
		"vbios_version":  claims.at("x-nvidia-gpu-vbios-version").or(claims.at("vbios_version")).text(),
	} {
		if value != "" {
			d[member] = fmt.Sprintf("%.64s", value)
		}
	}
	if debugStatus := claims.at("dbgstat"); debugStatus.present() {
		d["debug"] = allowsDebugging(debugStatus)
	}
	r.Env.Devices = append(r.Env.Devices, d)
}

// judgeDevice raises the risks in a device's flat claims.
func (r *reading) judgeDevice(name string, claims node) {
	if allowsDebugging(claims.at("dbgstat")) {
		r.Raise(env.RiskDebug, fmt.Sprintf("the device %.32q has debugging on", name))
	}
	// The first failure is enough. NVIDIA has dozens of checks, and they tend to fail together.
	for _, path := range claims.names() {
		if claim := claims.at(path); showsFailure(path, claim) {
			r.warn("%.120s is %.32q for the device %.32q", path, fmt.Sprint(claim.value), name)
			return
		}
	}
}

// showsFailure reports whether one of NVIDIA's claims, at a dotted path, says that a check failed.
func showsFailure(path string, claim node) bool {
	name := path[strings.LastIndex(path, ".")+1:]
	isCheck := strings.HasPrefix(name, "x-nvidia-") &&
		slices.ContainsFunc(nvidiaChecks, func(ending string) bool { return strings.HasSuffix(name, ending) })
	switch {
	case !claim.present():
		return false
	case isCheck, name == "secboot":
		return !claim.isTrue()
	case name == "measres":
		return claim.text() != "success" && claim.text() != "comparison-successful"
	case name == "x-nvidia-cert-status":
		return claim.text() != "valid"
	case name == "x-nvidia-cert-ocsp-status":
		return claim.text() != "good"
	case strings.HasPrefix(path, "x-nvidia-attestation-warning"):
		return claim.value != false && claim.value != ""
	default:
		return false
	}
}

// intelGPUs reads NVIDIA's verdict in a token of Intel Trust Authority. It has an overall result,
// and each GPU under "claim_details". Before that form, it was the claims of one GPU.
func (r *reading) intelGPUs(verdict node) {
	const overallResult = "x-nvidia-overall-att-result"
	gpus := map[string]node{}
	details := verdict.at("claim_details")
	for _, name := range details.names() {
		gpus[name] = details.at(name)
	}
	describesGPU := func(claim string) bool { return verdict.at(claim).present() }
	if !details.present() && slices.ContainsFunc([]string{"hwmodel", "measres", "dbgstat", "secboot"}, describesGPU) {
		gpus["gpu0"] = verdict
	}
	for _, name := range slices.Sorted(maps.Keys(gpus)) {
		claims := gpus[name].flat()
		r.device(name, "nvidia", "", false, claims)
		if !claims.at("dbgstat").present() {
			r.Raise(env.RiskDebug, fmt.Sprintf("the token does not say whether the device %.32q can be debugged", name))
		}
		if !claims.at("measres").present() && !verdict.at(overallResult).present() {
			r.warn("the token has no verdict on the device %.32q", name)
		}
	}
	if len(gpus) == 0 || details.present() {
		r.judgeDevice("nvgpu", verdict.without("claim_details").flat())
	}
}

// openAnolisGPUs reads the GPUs that OpenAnolis's Trustee lists among a TDX guest's flat claims. It copies
// what the guest says of each. If the guest adds a report, it compares the measurements in it with NVIDIA's
// and gives their digest, but checks neither the report's signature nor its nonce.
func (r *reading) openAnolisGPUs(gpus node) {
	for _, index := range firstNames(gpus) {
		name, claims := "gpu"+index, gpus.below(index)
		if enabled := claims.at("cc_enabled"); enabled.present() && !enabled.isTrue() {
			r.Raise(env.RiskDebug, fmt.Sprintf("the device %.32q is not in confidential mode", name))
		}
		if claims.at("measurement").present() {
			r.warn("the attestation service did not check who signed the report of the device %.32q", name)
			r.device(name, "nvidia", "none", false, claims)
		} else {
			r.warn("the attestation service checked nothing of the device %.32q, so env.devices leaves it out", name)
			r.judgeDevice(name, claims)
		}
	}
}
