package snp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"github.com/google/go-sev-guest/abi"
	spb "github.com/google/go-sev-guest/proto/sevsnp"

	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
)

// Offsets in ATTESTATION_REPORT, named as in AMD's "SEV Secure Nested Paging Firmware ABI Specification".
const (
	OffsetVersion          = 0x000
	OffsetGuestSVN         = 0x004
	OffsetPolicy           = 0x008
	OffsetFamilyID         = 0x010
	OffsetImageID          = 0x020
	OffsetVMPL             = 0x030
	OffsetSignatureAlgo    = 0x034
	OffsetCurrentTCB       = 0x038
	OffsetPlatformInfo     = 0x040
	OffsetKeyInfo          = 0x048 // AUTHOR_KEY_EN, MASK_CHIP_KEY and SIGNING_KEY
	OffsetReportData       = 0x050
	OffsetMeasurement      = 0x090
	OffsetHostData         = 0x0c0
	OffsetIDKeyDigest      = 0x0e0
	OffsetAuthorKeyDigest  = 0x110
	OffsetReportID         = 0x140
	OffsetReportIDMA       = 0x160
	OffsetReportedTCB      = 0x180
	OffsetCPUIDFamID       = 0x188 // then CPUID_MOD_ID and CPUID_STEP
	OffsetChipID           = 0x1a0
	OffsetCommittedTCB     = 0x1e0
	OffsetCurrentBuild     = 0x1e8 // then CURRENT_MINOR and CURRENT_MAJOR
	OffsetCommittedBuild   = 0x1ec // then COMMITTED_MINOR and COMMITTED_MAJOR
	OffsetLaunchTCB        = 0x1f0
	OffsetLaunchMitVector  = 0x1f8
	OffsetCurrentMitVector = 0x200
	OffsetSignatureR       = 0x2a0
	OffsetSignatureS       = 0x2e8
)

// Bits of the guest policy.
const (
	PolicyMigrateMA = 1 << 18
	PolicyDebug     = 1 << 19
)

// A report is parsed, and not yet verified.
type report struct {
	*spb.Report

	raw []byte
	// signerKind is the kind of key that the report says signed it: [collateral.SignerVCEK] or [collateral.SignerVLEK].
	signerKind string
}

// IsReport reports whether raw begins like an SNP report: with a small version number, which no text does.
func IsReport(raw []byte) bool {
	if len(raw) < OffsetGuestSVN {
		return false
	}
	version := binary.LittleEndian.Uint32(raw[OffsetVersion:])
	return version >= 1 && version <= math.MaxUint8
}

func parseReport(raw []byte) (report, error) {
	if len(raw) != abi.ReportSize {
		return report{}, fmt.Errorf("it has %d bytes, not %d", len(raw), abi.ReportSize)
	}
	parsed, err := abi.ReportToProto(raw)
	if err != nil {
		return report{}, err
	}
	version := parsed.GetVersion()
	if version < 2 || version > 5 {
		return report{}, fmt.Errorf("report version %d is not supported; 2 to 5 are", version)
	}
	if parsed.GetVmpl() > finding.MaxGuestVMPL {
		return report{}, errors.New("its VMPL shows that the host asked for it, not the guest")
	}
	info, err := abi.ParseSignerInfo(parsed.GetSignerInfo())
	if err != nil {
		return report{}, err
	}
	switch info.SigningKey {
	case abi.VcekReportSigner:
		return report{Report: parsed, raw: raw, signerKind: collateral.SignerVCEK}, nil
	case abi.VlekReportSigner:
		return report{Report: parsed, raw: raw, signerKind: collateral.SignerVLEK}, nil
	default:
		return report{}, errors.New("it is not signed")
	}
}

// chipIDMasked reports whether the host has replaced the chip's ID with zeros.
func (r report) chipIDMasked() bool { return finding.AllZero(r.GetChipId()) }
