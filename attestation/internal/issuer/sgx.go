package issuer

import "encoding/hex"

// sgxDebug is DEBUG, in the first byte of an enclave's ATTRIBUTES.
const sgxDebug = 1 << 1

// readIntelSGX reads the SGX claims of Intel's profile.
func (r *reader) readIntelSGX(claims node) {
	r.Env.TEEType = typeSGX
	r.Env.Measurement = claims.at("sgx_mrenclave").digest("measurement")
	r.Env.ReportData = claims.at("sgx_report_data").digest("report_data")
	r.readDebugFlag(claims.at("sgx_is_debuggable"))
}

// readTrusteeSGX reads the flat claims of Trustee's SGX verifier.
func (r *reader) readTrusteeSGX(claims node) {
	r.Env.Measurement = claims.at("body.mr_enclave").digest("measurement")
	flags, err := hex.DecodeString(claims.at("body.attributes.flags").text())
	if err == nil && len(flags) > 0 {
		r.addDebug(flags[0]&sgxDebug != 0)
	}
}
