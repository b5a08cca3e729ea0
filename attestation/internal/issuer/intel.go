package issuer

// intel reads a token of Intel Trust Authority.
func (r *reading) intel(token node) {
	claims := token.at("tdx").or(token.at("sgx")).or(token) // version 2 nests them
	switch tee := claims.at("attester_type").or(token.at("attester_type")).text(); {
	case tee == "TDX", tee == "" && claims.at("tdx_mrtd").present():
		r.intelTDX(claims)
	case tee == typeSGX:
		r.Env.TEEType, r.Env.Measurement = typeSGX, claims.at("sgx_mrenclave").digest("measurement")
		r.Env.ReportData = claims.at("sgx_report_data").digest("report_data")
		r.debugFlags(claims.at("sgx_is_debuggable"))
	default:
		r.fail("it shows no TEE that is known: attester_type is %.32q", tee)
	}
	for _, n := range []node{token, claims} {
		r.debugStatus(n.at("dbgstat"))
		r.tcb(n.at("attester_tcb_status"), n.at("attester_advisory_ids").texts())
	}
	// On Azure the runtime data is the paravisor's, and the guest's own is the user data.
	if isParavisorData(claims.at("attester_runtime_data")) {
		r.SetSharedFirmware()
	}
	r.runtimeData(claims.at("attester_runtime_data"))
	r.runtimeData(claims.at("attester_user_data"))
	if r.Key == nil {
		r.heldKey(claims.at("attester_held_data"))
	}

	var matched []string
	for _, policy := range token.at("policy_ids_matched").each() {
		matched = append(matched, policy.at("id").text())
	}
	r.checkPolicies(matched...)
	for _, policy := range token.at("policy_ids_unmatched").each() {
		r.warn("it does not match Intel's policy %.64q", policy.at("id").text())
	}
	r.intelGPUs(token.at("nvgpu"))
}
