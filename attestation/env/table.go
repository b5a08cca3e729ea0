package env

import (
	"fmt"
	"slices"
	"time"
)

// claims is the table of all claims, in the order in which people read them. To add one, add a field to [Env]
// and a row here. Policies, revocations and bare claims find it through this table, and a test
// checks that the two agree.
var claims = slices.Concat(commonClaims, tdxClaims, snpClaims, pcrClaims(), bootClaims, otherClaims)

var commonClaims = []*Claim{
	text("tee_type", teeType{}, func(e *Env) *string { return &e.TEEType }),
	text("measurement", digest{48, 32}, func(e *Env) *string { return &e.Measurement }),
	text("init_data", digest{48, 32}, func(e *Env) *string { return &e.InitData }),
	text("report_data", digest{64, 48, 32}, func(e *Env) *string { return &e.ReportData }),
	text("image_digest", imageDigest{}, func(e *Env) *string { return &e.ImageDigest }),
	boolean("debug", func(e *Env) **bool { return &e.Debug }),
	text("tcb_status", oneOf(tcbStatuses), func(e *Env) *string { return &e.TCBStatus }),
	list("advisory_ids", Strings, upperCase{}, func(e *Env) *[]string { return &e.AdvisoryIDs }),
	text("platform_id", digest{16, 64}, func(e *Env) *string { return &e.PlatformID }),
	freeText("owner", func(e *Env) *string { return &e.Owner }),
	text("source", oneOf{SourceEvidence, SourceIssuer, SourceAsserted}, func(e *Env) *string { return &e.Source }),
	freeText("issuer", func(e *Env) *string { return &e.Issuer }),
	boolean("shared_firmware", func(e *Env) **bool { return &e.SharedFirmware }),
	timestamp("attested_at", func(e *Env) *time.Time { return &e.AttestedAt }),
	risksClaim(),
}

var tdxClaims = []*Claim{
	number("tdx.version", func(e *Env) **int64 { return &e.TDX.Version }),
	text("tdx.rtmr0", digest{48}, func(e *Env) *string { return &e.TDX.RTMR0 }),
	text("tdx.rtmr1", digest{48}, func(e *Env) *string { return &e.TDX.RTMR1 }),
	text("tdx.rtmr2", digest{48}, func(e *Env) *string { return &e.TDX.RTMR2 }),
	text("tdx.rtmr3", digest{48}, func(e *Env) *string { return &e.TDX.RTMR3 }),
	text("tdx.mr_config_id", digest{48}, func(e *Env) *string { return &e.TDX.MRConfigID }),
	text("tdx.mr_owner", digest{48}, func(e *Env) *string { return &e.TDX.MROwner }),
	text("tdx.mr_owner_config", digest{48}, func(e *Env) *string { return &e.TDX.MROwnerConfig }),
	text("tdx.mr_seam", digest{48}, func(e *Env) *string { return &e.TDX.MRSeam }),
	text("tdx.td_attributes", digest{8}, func(e *Env) *string { return &e.TDX.TDAttributes }),
	text("tdx.xfam", digest{8}, func(e *Env) *string { return &e.TDX.XFAM }),
	text("tdx.tee_tcb_svn", digest{16}, func(e *Env) *string { return &e.TDX.TEETCBSVN }),
	text("tdx.fmspc", digest{6}, func(e *Env) *string { return &e.TDX.FMSPC }),
}

var snpClaims = []*Claim{
	number("snp.version", func(e *Env) **int64 { return &e.SNP.Version }),
	text("snp.host_data", digest{32}, func(e *Env) *string { return &e.SNP.HostData }),
	text("snp.chip_id", digest{64}, func(e *Env) *string { return &e.SNP.ChipID }),
	number("snp.guest_svn", func(e *Env) **int64 { return &e.SNP.GuestSVN }),
	number("snp.vmpl", func(e *Env) **int64 { return &e.SNP.VMPL }),
	text("snp.policy", hexNumber{}, func(e *Env) *string { return &e.SNP.Policy }),
	text("snp.product", oneOf{"Milan", "Genoa", "Turin"}, func(e *Env) *string { return &e.SNP.Product }),
	text("snp.signer", oneOf{"vcek", "vlek"}, func(e *Env) *string { return &e.SNP.Signer }),
	number("snp.reported_tcb.bootloader", func(e *Env) **int64 { return &e.SNP.ReportedTCB.Bootloader }),
	number("snp.reported_tcb.tee", func(e *Env) **int64 { return &e.SNP.ReportedTCB.TEE }),
	number("snp.reported_tcb.snp", func(e *Env) **int64 { return &e.SNP.ReportedTCB.SNP }),
	number("snp.reported_tcb.microcode", func(e *Env) **int64 { return &e.SNP.ReportedTCB.Microcode }),
	number("snp.reported_tcb.fmc", func(e *Env) **int64 { return &e.SNP.ReportedTCB.FMC }),
}

const pcrCount = 24

func pcrClaims() []*Claim {
	var all []*Claim
	for i := range pcrCount {
		all = append(all, pcr(fmt.Sprint("pcr", i), digest{32, 48}))
	}
	return all
}

var bootClaims = []*Claim{
	text("boot.kernel", digest{48}, func(e *Env) *string { return &e.Boot.Kernel }),
	text("boot.initrd", digest{48}, func(e *Env) *string { return &e.Boot.Initrd }),
	freeText("boot.cmdline", func(e *Env) *string { return &e.Boot.Cmdline }),
}

var otherClaims = []*Claim{
	list("devices", Objects, nil, func(e *Env) *[]map[string]any { return &e.Devices }),
	object("claims", func(e *Env) *map[string]any { return &e.Claims }),
}

// teeTypes has every value of "tee_type".
var teeTypes = oneOf{
	TypeTDX, TypeSNP, "SGX", "SEV", "SEV-ES", "CCA", "CSV", "SE", "TPM", "HYGONTPM", "SYSTEM", "SAMPLE",
}
