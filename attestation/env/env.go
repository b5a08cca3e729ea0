// Package env defines what attestation tells about a workload: the claims that
// policies read as env.*, and the risks that come with them.
//
// The claims have one shape and one spelling whatever their source. A claim
// that the source did not give is absent: an empty string, or a nil pointer,
// slice or map. The package is a leaf that anything may import.
package env

import "time"

// Env holds the claims about one workload. Digests are lower-case hex.
// Each field has a row in the table in table.go.
type Env struct {
	TEEType     string    `json:"tee_type,omitzero"`
	Measurement string    `json:"measurement,omitzero"` // MRTD, or SNP's launch digest
	InitData    string    `json:"init_data,omitzero"`   // MRCONFIGID or HOST_DATA
	ReportData  string    `json:"report_data,omitzero"`
	ImageDigest string    `json:"image_digest,omitzero"` // "sha256:" and hex
	Debug       *bool     `json:"debug,omitzero"`
	TCBStatus   string    `json:"tcb_status,omitzero"`
	AdvisoryIDs []string  `json:"advisory_ids,omitzero"`
	PlatformID  string    `json:"platform_id,omitzero"` // PPID or chip ID
	Owner       string    `json:"owner,omitzero"`       // who runs the machine
	Source      string    `json:"source,omitzero"`
	Issuer      string    `json:"issuer,omitzero"`
	AttestedAt  time.Time `json:"attested_at,omitzero"`
	Risks       []Risk    `json:"risks,omitzero"` // sorted
	// SharedFirmware is true where Measurement is known to be a cloud's firmware, which all its customers share.
	SharedFirmware *bool `json:"shared_firmware,omitzero"`

	TDX     TDX               `json:"tdx,omitzero"`
	SNP     SNP               `json:"snp,omitzero"`
	TPM     map[string]string `json:"tpm,omitzero"` // "pcr0" to "pcr23"
	Boot    Boot              `json:"boot,omitzero"`
	Devices []map[string]any  `json:"devices,omitzero"`
	Claims  map[string]any    `json:"claims,omitzero"` // whatever has no field above
}

// TDX holds the claims of an Intel TDX quote, in the quote's byte order.
type TDX struct {
	Version       *int64 `json:"version,omitzero"`
	RTMR0         string `json:"rtmr0,omitzero"`
	RTMR1         string `json:"rtmr1,omitzero"`
	RTMR2         string `json:"rtmr2,omitzero"`
	RTMR3         string `json:"rtmr3,omitzero"`
	MRConfigID    string `json:"mr_config_id,omitzero"`
	MROwner       string `json:"mr_owner,omitzero"`
	MROwnerConfig string `json:"mr_owner_config,omitzero"`
	MRSeam        string `json:"mr_seam,omitzero"`
	TDAttributes  string `json:"td_attributes,omitzero"`
	XFAM          string `json:"xfam,omitzero"`
	TEETCBSVN     string `json:"tee_tcb_svn,omitzero"`
	FMSPC         string `json:"fmspc,omitzero"`
}

// SNP holds the claims of an AMD SEV-SNP report.
type SNP struct {
	Version     *int64 `json:"version,omitzero"`
	HostData    string `json:"host_data,omitzero"`
	ChipID      string `json:"chip_id,omitzero"`
	GuestSVN    *int64 `json:"guest_svn,omitzero"`
	VMPL        *int64 `json:"vmpl,omitzero"`
	Policy      string `json:"policy,omitzero"` // a 64-bit number in 16 hex digits
	Product     string `json:"product,omitzero"`
	Signer      string `json:"signer,omitzero"` // "vcek" or "vlek"
	ReportedTCB SNPTCB `json:"reported_tcb,omitzero"`
}

// SNPTCB holds the security versions of an AMD platform's firmware.
type SNPTCB struct {
	Bootloader *int64 `json:"bootloader,omitzero"`
	TEE        *int64 `json:"tee,omitzero"`
	SNP        *int64 `json:"snp,omitzero"`
	Microcode  *int64 `json:"microcode,omitzero"`
	FMC        *int64 `json:"fmc,omitzero"` // from Turin on
}

// Boot holds what a replayed event log proves.
type Boot struct {
	Kernel  string `json:"kernel,omitzero"`
	Initrd  string `json:"initrd,omitzero"`
	Cmdline string `json:"cmdline,omitzero"`
}

// The values of [Env.TEEType] that Vouchsafe verifies itself.
const (
	TypeTDX = "TDX"
	TypeSNP = "SNP"
)

// The values of [Env.Source].
const (
	SourceEvidence = "evidence"
	SourceIssuer   = "issuer"
	SourceAsserted = "asserted"
)

// The values of [Env.TCBStatus] that code needs by name.
const (
	UpToDate  = "UpToDate"
	OutOfDate = "OutOfDate"
	Revoked   = "Revoked"
)
