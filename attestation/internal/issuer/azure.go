package issuer

import (
	"encoding/base64"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

var amdProducts = map[string]string{"milan": "Milan", "genoa": "Genoa", "turin": "Turin"}

// azure reads a token of Microsoft Azure Attestation.
func (r *reading) azure(token node) {
	// The measurement is of Microsoft's paravisor for a VM, and of its utility VM for a container.
	r.SetSharedFirmware()
	claims := token
	if token.at("x-ms-attestation-type").text() == "azurevm" {
		if claims = token.at("x-ms-isolation-tee"); !claims.present() {
			r.fail("it shows no TEE: the VM is not a confidential one")
		}
		r.azureVM(token)
	} else {
		runtime := token.at("x-ms-runtime")
		r.runtimeData(runtime) // the top-level nonce is not known to be bound to the hardware
		if r.Key == nil && !isParavisorData(runtime) {
			r.encryptionKey(runtime.member("keys"))
		}
	}
	switch kind := claims.at("x-ms-attestation-type").text(); kind {
	case "sevsnpvm":
		r.azureSNP(claims)
	case "tdxvm":
		r.intelTDX(claims)
		r.debugStatus(claims.at("dbgstat"))
	default:
		r.fail("it shows no TEE that is known: x-ms-attestation-type is %.32q", kind)
	}
	r.tcb(claims.at("attester_tcb_status"), claims.at("attester_advisory_ids").texts())
	if status := claims.at("x-ms-compliance-status").text(); status != "azure-compliant-cvm" && status != "azure-compliant-uvm" {
		r.warn("Azure does not call the guest compliant")
	}
	r.checkPolicies(token.at("x-ms-policy-hash").text())
}

func (r *reading) azureVM(token node) {
	runtime := token.at("x-ms-runtime")
	if nonce, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(runtime.at("client-payload", "nonce").text(), "=")); err == nil && len(nonce) > 0 {
		r.Nonces = append(r.Nonces, string(nonce))
	}
	for _, key := range runtime.at("keys").each() {
		if key.at("kid").text() == "TpmEphemeralEncryptionKey" {
			r.key(key)
		}
	}
	for _, debugger := range []string{"bootdebug", "hypervisordebug", "kerneldebug"} {
		if token.at("x-ms-azurevm-" + debugger + "-enabled").isTrue() {
			r.debug(true)
		}
	}
	if disabled := token.at("x-ms-azurevm-debuggersdisabled"); disabled.present() && !disabled.isTrue() {
		r.debug(true)
	}
}

func (r *reading) azureSNP(claims node) {
	e, at := &r.Env, func(name string) node { return claims.at("x-ms-sevsnpvm-" + name) }
	e.TEEType, e.Measurement, e.ReportData = env.TypeSNP, at("launchmeasurement").digest("measurement"), at("reportdata").digest("report_data")
	e.SNP = env.SNP{
		HostData: at("hostdata").digest("snp.host_data"), GuestSVN: at("guestsvn").number(), VMPL: at("vmpl").number(),
		ReportedTCB: env.SNPTCB{
			Bootloader: at("bootloader-svn").number(), TEE: at("tee-svn").number(), SNP: at("snpfw-svn").number(), Microcode: at("microcode-svn").number(),
		},
	}
	e.InitData = e.SNP.HostData
	if family := at("chip-family"); family.present() {
		r.product = amdProducts[strings.ToLower(family.text())] // none, if it is newer than this release
	}
	r.chipID(at("chipid"))
	r.debugFlags(at("is-debuggable"))
	if at("migration-allowed").isTrue() {
		r.RaiseMigrationAgent()
	}
}

// isParavisorData reports whether runtime data is that of Azure's paravisor, which names its vTPM's key there.
func isParavisorData(runtimeData node) bool {
	return slices.ContainsFunc(runtimeData.member("keys").each(), func(key node) bool {
		return key.member("kid").value == "HCLAkPub"
	})
}
