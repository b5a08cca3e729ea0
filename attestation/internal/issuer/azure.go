package issuer

import (
	"encoding/base64"
	"slices"
	"strings"
)

// readAzure reads a token of Microsoft Azure Attestation.
func (r *reader) readAzure(token node) {
	// The measurement is of Microsoft's paravisor for a VM, and of its utility VM for a container.
	r.SetSharedFirmware()
	claims := token
	if token.at("x-ms-attestation-type").text() == "azurevm" {
		claims = token.at("x-ms-isolation-tee")
		if !claims.present() {
			r.fail("it shows no TEE: the VM is not a confidential one")
		}
		r.readAzureVMBinding(token.at("x-ms-runtime"))
		r.readAzureVMDebuggers(token)
	} else {
		r.readAzureRuntimeData(token.at("x-ms-runtime"))
	}
	r.readAzureTEE(claims)
	r.readIntelTCB(claims)
	compliance := claims.at("x-ms-compliance-status").text()
	if compliance != "azure-compliant-cvm" && compliance != "azure-compliant-uvm" {
		r.warn("Azure does not call the guest compliant")
	}
	r.checkPolicies(token.at("x-ms-policy-hash").text())
}

func (r *reader) readAzureTEE(claims node) {
	kind := claims.at("x-ms-attestation-type").text()
	switch kind {
	case "sevsnpvm":
		r.readAzureSNP(claims)
	case "tdxvm":
		r.readIntelTDX(claims)
		r.readDebugStatus(claims.at("dbgstat"))
	default:
		r.fail("it shows no TEE that is known: x-ms-attestation-type is %.32q", kind)
	}
}

// readAzureRuntimeData takes the nonce and key of a guest that sent a bare report. The token's
// top-level nonce is ignored, because it is not known to be bound to the hardware.
func (r *reader) readAzureRuntimeData(runtime node) {
	r.readRuntimeData(runtime)
	if r.Key == nil && !isParavisorData(runtime) {
		r.readEncryptionKey(runtime.guestField("keys"))
	}
}

// readAzureVMBinding takes the nonce and key of a VM that attested through its vTPM.
func (r *reader) readAzureVMBinding(runtime node) {
	encoded := runtime.at("client-payload", "nonce").text()
	nonce, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(encoded, "="))
	if err == nil && len(nonce) > 0 {
		r.Nonces = append(r.Nonces, string(nonce))
	}
	for _, key := range runtime.at("keys").elements() {
		if key.at("kid").text() == "TpmEphemeralEncryptionKey" {
			r.readKey(key)
		}
	}
}

// readAzureVMDebuggers records only a yes, because a VM without debuggers can still be on a TEE that allows debugging.
func (r *reader) readAzureVMDebuggers(token node) {
	for _, debugger := range []string{"bootdebug", "hypervisordebug", "kerneldebug"} {
		if token.at("x-ms-azurevm-" + debugger + "-enabled").isTrue() {
			r.addDebug(true)
		}
	}
	if token.at("x-ms-azurevm-debuggersdisabled").isFalse() {
		r.addDebug(true)
	}
}

// isParavisorData reports whether runtime data is that of Azure's paravisor, which names its vTPM's key there.
func isParavisorData(runtimeData node) bool {
	return slices.ContainsFunc(runtimeData.guestField("keys").elements(), func(key node) bool {
		return key.guestField("kid").value == "HCLAkPub"
	})
}
