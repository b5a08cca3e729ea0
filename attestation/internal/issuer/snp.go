package issuer

import (
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

// azureProducts maps Azure's chip families, in lower case, to AMD's products.
var azureProducts = map[string]string{"milan": "Milan", "genoa": "Genoa", "turin": "Turin"}

// readAzureSNP reads the SNP claims of Azure's profile.
func (r *reader) readAzureSNP(claims node) {
	e := &r.Env
	e.TEEType = env.TypeSNP
	e.Measurement = claims.at("x-ms-sevsnpvm-launchmeasurement").digest("measurement")
	e.ReportData = claims.at("x-ms-sevsnpvm-reportdata").digest("report_data")
	e.SNP = env.SNP{
		HostData: claims.at("x-ms-sevsnpvm-hostdata").digest("snp.host_data"),
		GuestSVN: claims.at("x-ms-sevsnpvm-guestsvn").number(),
		VMPL:     claims.at("x-ms-sevsnpvm-vmpl").number(),
		ReportedTCB: env.SNPTCB{
			Bootloader: claims.at("x-ms-sevsnpvm-bootloader-svn").number(),
			TEE:        claims.at("x-ms-sevsnpvm-tee-svn").number(),
			SNP:        claims.at("x-ms-sevsnpvm-snpfw-svn").number(),
			Microcode:  claims.at("x-ms-sevsnpvm-microcode-svn").number(),
		},
	}
	e.InitData = e.SNP.HostData
	if family := claims.at("x-ms-sevsnpvm-chip-family"); family.present() {
		r.product = azureProducts[strings.ToLower(family.text())] // none, if it is newer than this release
	}
	r.readChipID(claims.at("x-ms-sevsnpvm-chipid"))
	r.readDebugFlag(claims.at("x-ms-sevsnpvm-is-debuggable"))
	if claims.at("x-ms-sevsnpvm-migration-allowed").isTrue() {
		r.RaiseMigrationAgent()
	}
}

// readTrusteeSNP reads the flat claims of Trustee's SNP verifier.
func (r *reader) readTrusteeSNP(claims node) {
	e := &r.Env
	e.Measurement = claims.at("measurement").digest("measurement")
	e.SNP.HostData = e.InitData
	e.SNP.ReportedTCB = env.SNPTCB{
		Bootloader: claims.at("reported_tcb_bootloader").number(),
		TEE:        claims.at("reported_tcb_tee").number(),
		SNP:        claims.at("reported_tcb_snp").number(),
		Microcode:  claims.at("reported_tcb_microcode").number(),
		FMC:        claims.at("reported_tcb_fmc").number(),
	}
	r.readChipID(claims.at("chip_id"))
	r.readDebugFlag(claims.at("policy_debug_allowed"))
	if claims.at("policy_migrate_ma").isTrue() {
		r.RaiseMigrationAgent()
	}
}
