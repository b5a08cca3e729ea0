package issuer

import (
	"fmt"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

// readIntel reads a token of Intel Trust Authority.
func (r *reader) readIntel(token node) {
	claims := token.at("tdx").or(token.at("sgx")).or(token) // version 2 nests them
	r.readIntelTEE(token, claims)
	for _, n := range []node{token, claims} {
		r.readDebugStatus(n.at("dbgstat"))
		r.readIntelTCB(n)
	}
	r.readIntelBinding(claims)
	r.readIntelPolicies(token)
	r.readIntelGPUs(token.at("nvgpu"))
}

func (r *reader) readIntelTEE(token, claims node) {
	tee := claims.at("attester_type").or(token.at("attester_type")).text()
	if tee == "" && claims.at("tdx_mrtd").present() {
		tee = env.TypeTDX
	}
	switch tee {
	case env.TypeTDX:
		r.readIntelTDX(claims)
	case typeSGX:
		r.readIntelSGX(claims)
	default:
		r.fail("it shows no TEE that is known: attester_type is %.32q", tee)
	}
}

// readIntelTCB reads the status and advisories under Intel's names, which Azure uses too.
func (r *reader) readIntelTCB(claims node) {
	r.readTCB(claims.at("attester_tcb_status"), claims.at("attester_advisory_ids").texts())
}

// readIntelBinding takes the guest's nonces and key.
func (r *reader) readIntelBinding(claims node) {
	// On Azure the runtime data is the paravisor's, and the guest's own is the user data.
	runtimeData := claims.at("attester_runtime_data")
	if isParavisorData(runtimeData) {
		r.SetSharedFirmware()
	}
	r.readRuntimeData(runtimeData)
	r.readRuntimeData(claims.at("attester_user_data"))
	if r.Key == nil {
		r.readHeldKey(claims.at("attester_held_data"))
	}
}

func (r *reader) readIntelPolicies(token node) {
	var matched []string
	for _, policy := range token.at("policy_ids_matched").elements() {
		matched = append(matched, policy.at("id").text())
	}
	r.checkPolicies(matched...)
	for _, policy := range token.at("policy_ids_unmatched").elements() {
		r.warn("it does not match Intel's policy %.64q", policy.at("id").text())
	}
}

// readIntelGPUs reads NVIDIA's verdict in a token of Intel Trust Authority. It has an overall result,
// and each GPU under "claim_details". In an older form, it is the claims of one GPU.
func (r *reader) readIntelGPUs(verdict node) {
	details := verdict.at("claim_details")
	if !details.present() && describesAGPU(verdict) {
		r.readIntelGPU("gpu0", verdict, verdict)
		return
	}
	for _, name := range details.names() {
		r.readIntelGPU(name, details.at(name), verdict)
	}
	r.checkDevice("nvgpu", verdict.without("claim_details").flatten())
}

func describesAGPU(claims node) bool {
	isPresent := func(name string) bool { return claims.at(name).present() }
	return slices.ContainsFunc([]string{"hwmodel", "measres", "dbgstat", "secboot"}, isPresent)
}

func (r *reader) readIntelGPU(name string, gpu, verdict node) {
	claims := gpu.flatten()
	r.addDevice(device{name: name, kind: kindNVIDIA, claims: claims})
	if !claims.at("dbgstat").present() {
		r.Raise(env.RiskDebug, fmt.Sprintf("the token does not say whether the device %.32q can be debugged", name))
	}
	if !claims.at("measres").present() && !verdict.at("x-nvidia-overall-att-result").present() {
		r.warn("the token has no verdict on the device %.32q", name)
	}
}
