package issuer

import (
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// readTrusteeSimple reads a token that has the claims of the CPU and of all devices in "tcb-status".
func (r *reader) readTrusteeSimple(token node) {
	if token.at("submods").present() {
		r.fail("it is an EAR: %w", errOtherProfile)
	}
	claims := r.simpleClaims(token)
	var cpus []string
	if tee := token.at("tee").text(); tee != "" {
		cpus = []string{tee}
	}
	for _, kind := range claims.flatGroupNames() {
		_, isCPU := trusteeTEEs[withoutHyphens(kind)]
		switch {
		case isCPU:
			// "tee" may name the same CPU, with or without hyphens. The claims' spelling replaces it.
			isSame := func(named string) bool { return withoutHyphens(named) == withoutHyphens(kind) }
			cpus = append(slices.DeleteFunc(cpus, isSame), kind)
		case !isTrusteeDataField(kind):
			r.addDevice(device{name: kind, kind: kind, claims: claims.flatGroup(kind)})
		}
	}
	cpu, ok := r.onlyCPU(cpus)
	if !ok {
		return
	}
	r.readTrusteeTEE(cpu, claims.flatGroup(cpu), claims)
	r.readRuntimeData(token.at("customized_claims", "runtime_data"))
	r.checkSimplePolicies(token.at("evaluation-reports"))
}

// simpleClaims returns "tcb-status" as a flat object. The token has it as an object, or as JSON in a string.
func (r *reader) simpleClaims(token node) node {
	status := token.at("tcb-status")
	if text, isText := status.value.(string); isText {
		if err := strictjson.Unmarshal([]byte(text), &status.value); err != nil {
			r.fail("tcb-status does not hold JSON")
		}
	}
	return status.flatten()
}

// checkSimplePolicies needs only one trusted policy among those that ran, because a policy that fails yields no token.
func (r *reader) checkSimplePolicies(reports node) {
	var passed []string
	for _, report := range reports.elements() {
		passed = append(passed, report.at("policy-id").text())
	}
	if len(r.policyIDs) > 0 {
		r.checkPolicies(passed...)
		return
	}
	if len(passed) > 0 && !slices.Contains(passed, trusteeDefaultPolicy) {
		r.checkTrusteePolicy(passed[0])
	}
}
