package snp

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"math"

	"github.com/google/go-sev-guest/abi"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// ParseEvidence reads SNP evidence in our raw form or in guest-components' JSON.
func ParseEvidence(data json.RawMessage) (envelope.SNPEvidence, error) {
	var e struct {
		envelope.SNPEvidence

		Parsed *jsonReport `json:"attestation_report"`
		Chain  []struct {
			Type any      `json:"cert_type"`
			Data ByteList `json:"data"`
		} `json:"cert_chain"`
	}
	if err := strictjson.Unmarshal(data, &e); err != nil {
		return envelope.SNPEvidence{}, err
	}
	if (e.Parsed == nil) == (e.Report == nil) {
		return envelope.SNPEvidence{}, errors.New(`it needs either "report" or "attestation_report"`)
	}
	// Roots and revocation lists that come with the evidence are the sender's choice, and ignored.
	for _, cert := range e.Chain {
		switch cert.Type {
		case "VCEK":
			e.VCEK = cert.Data
		case "VLEK":
			e.VLEK = cert.Data
		}
	}
	if e.Parsed == nil {
		return e.SNPEvidence, nil
	}
	raw, err := e.Parsed.encode()
	if err != nil {
		return envelope.SNPEvidence{}, err
	}
	e.Report = raw
	return e.SNPEvidence, nil
}

// Split reads a bare report, which the host's certificate table may follow.
func Split(raw []byte) (envelope.SNPEvidence, error) {
	if len(raw) <= abi.ReportSize {
		return envelope.SNPEvidence{Report: raw}, nil
	}
	vcek, vlek, err := envelope.SNPCertificates(raw[abi.ReportSize:])
	if err != nil {
		return envelope.SNPEvidence{}, err
	}
	return envelope.SNPEvidence{Report: raw[:abi.ReportSize], VCEK: vcek, VLEK: vlek}, nil
}

// A ByteList is bytes written as a JSON array of numbers, as Rust's serde does.
type ByteList []byte

// UnmarshalJSON decodes the array.
func (b *ByteList) UnmarshalJSON(data []byte) error {
	var numbers []uint16
	if strictjson.Unmarshal(data, &numbers) != nil {
		return errNotBytes
	}
	*b = make([]byte, len(numbers))
	for i, n := range numbers {
		if n > math.MaxUint8 {
			return errNotBytes
		}
		(*b)[i] = byte(n)
	}
	return nil
}

var errNotBytes = errors.New("not a list of numbers from 0 to 255")

// jsonReport is a report as guest-components sends it, in the layout of any
// of its releases. Nothing is read from it but the bytes that the chip signed.
type jsonReport struct {
	Version         uint32   `json:"version"`
	GuestSVN        uint32   `json:"guest_svn"`
	Policy          uint64   `json:"policy"`
	FamilyID        ByteList `json:"family_id"`
	ImageID         ByteList `json:"image_id"`
	VMPL            uint32   `json:"vmpl"`
	SigAlgo         uint32   `json:"sig_algo"`
	PlatformInfo    uint64   `json:"plat_info"`
	ReportData      ByteList `json:"report_data"`
	Measurement     ByteList `json:"measurement"`
	HostData        ByteList `json:"host_data"`
	IDKeyDigest     ByteList `json:"id_key_digest"`
	AuthorKeyDigest ByteList `json:"author_key_digest"`
	ReportID        ByteList `json:"report_id"`
	ReportIDMA      ByteList `json:"report_id_ma"`
	ChipID          ByteList `json:"chip_id"`
	CurrentTCB      jsonTCB  `json:"current_tcb"`
	ReportedTCB     jsonTCB  `json:"reported_tcb"`
	CommittedTCB    jsonTCB  `json:"committed_tcb"`
	LaunchTCB       jsonTCB  `json:"launch_tcb"`
	Signature       struct {
		R ByteList `json:"r"`
		S ByteList `json:"s"`
	} `json:"signature"`

	// From guest-components 0.14 on.
	KeyInfo           uint32          `json:"key_info"`
	Family            uint8           `json:"cpuid_fam_id"`
	Model             uint8           `json:"cpuid_mod_id"`
	Stepping          uint8           `json:"cpuid_step"`
	Current           firmwareVersion `json:"current"`
	Committed         firmwareVersion `json:"committed"`
	LaunchMitigation  uint64          `json:"launch_mit_vector"`
	CurrentMitigation uint64          `json:"current_mit_vector"`

	// Earlier, and in OpenAnolis. What newer firmware added lies in the reserved bytes.
	AuthorKeyEn    uint32   `json:"_author_key_en"`
	CPUID          ByteList `json:"_reserved_1"`
	Mitigations    ByteList `json:"_reserved_4"`
	CurrentBuild   uint8    `json:"current_build"`
	CurrentMinor   uint8    `json:"current_minor"`
	CurrentMajor   uint8    `json:"current_major"`
	CommittedBuild uint8    `json:"committed_build"`
	CommittedMinor uint8    `json:"committed_minor"`
	CommittedMajor uint8    `json:"committed_major"`
}

type firmwareVersion struct {
	Major uint8 `json:"major"`
	Minor uint8 `json:"minor"`
	Build uint8 `json:"build"`
}

type jsonTCB struct {
	Bootloader uint8    `json:"bootloader"`
	TEE        uint8    `json:"tee"`
	SNP        uint8    `json:"snp"`
	Microcode  uint8    `json:"microcode"`
	FMC        *uint8   `json:"fmc"`
	Reserved   ByteList `json:"_reserved"`
}

func (p jsonTCB) encode() []byte {
	// Where TCB_VERSION has reserved bytes before Turin.
	const reservedStart, reservedEnd = 2, 6
	tcb := collateral.TCB{Bootloader: p.Bootloader, TEE: p.TEE, SNP: p.SNP, Microcode: p.Microcode}
	layout := collateral.Milan
	if p.FMC != nil {
		tcb.FMC = *p.FMC
		layout = collateral.Turin
	}
	encoded := tcb.Encode(layout)
	copy(encoded[reservedStart:reservedEnd], p.Reserved)
	return encoded[:]
}

// encode rebuilds the bytes that the chip signed. A mistake here can only make the signature fail.
func (p *jsonReport) encode() ([]byte, error) {
	raw := make([]byte, abi.ReportSize)
	if err := p.putByteFields(raw); err != nil {
		return nil, err
	}
	le := binary.LittleEndian
	le.PutUint32(raw[OffsetVersion:], p.Version)
	le.PutUint32(raw[OffsetGuestSVN:], p.GuestSVN)
	le.PutUint64(raw[OffsetPolicy:], p.Policy)
	le.PutUint32(raw[OffsetVMPL:], p.VMPL)
	le.PutUint32(raw[OffsetSignatureAlgo:], p.SigAlgo)
	le.PutUint64(raw[OffsetPlatformInfo:], p.PlatformInfo)
	copy(raw[OffsetCurrentTCB:], p.CurrentTCB.encode())
	copy(raw[OffsetReportedTCB:], p.ReportedTCB.encode())
	copy(raw[OffsetCommittedTCB:], p.CommittedTCB.encode())
	copy(raw[OffsetLaunchTCB:], p.LaunchTCB.encode())

	// The rest has one name in the newer layout and another in the older. The one that was not sent is zero or empty.
	le.PutUint32(raw[OffsetKeyInfo:], p.KeyInfo|p.AuthorKeyEn)
	copy(raw[OffsetCPUIDFamID:], []byte{p.Family, p.Model, p.Stepping})
	copy(raw[OffsetCPUIDFamID:OffsetChipID], p.CPUID)
	copy(raw[OffsetCurrentBuild:], []byte{
		p.Current.Build | p.CurrentBuild,
		p.Current.Minor | p.CurrentMinor,
		p.Current.Major | p.CurrentMajor,
	})
	copy(raw[OffsetCommittedBuild:], []byte{
		p.Committed.Build | p.CommittedBuild,
		p.Committed.Minor | p.CommittedMinor,
		p.Committed.Major | p.CommittedMajor,
	})
	le.PutUint64(raw[OffsetLaunchMitVector:], p.LaunchMitigation)
	le.PutUint64(raw[OffsetCurrentMitVector:], p.CurrentMitigation)
	copy(raw[OffsetLaunchMitVector:OffsetSignatureR], p.Mitigations)
	return raw, nil
}

// putByteFields copies the fields that are byte strings of a fixed size.
func (p *jsonReport) putByteFields(raw []byte) error {
	fields := []struct {
		name         string
		offset, size int
		value        ByteList
	}{
		{name: "family_id", offset: OffsetFamilyID, size: 16, value: p.FamilyID},
		{name: "image_id", offset: OffsetImageID, size: 16, value: p.ImageID},
		{name: "report_data", offset: OffsetReportData, size: 64, value: p.ReportData},
		{name: "measurement", offset: OffsetMeasurement, size: 48, value: p.Measurement},
		{name: "host_data", offset: OffsetHostData, size: 32, value: p.HostData},
		{name: "id_key_digest", offset: OffsetIDKeyDigest, size: 48, value: p.IDKeyDigest},
		{name: "author_key_digest", offset: OffsetAuthorKeyDigest, size: 48, value: p.AuthorKeyDigest},
		{name: "report_id", offset: OffsetReportID, size: 32, value: p.ReportID},
		{name: "report_id_ma", offset: OffsetReportIDMA, size: 32, value: p.ReportIDMA},
		{name: "chip_id", offset: OffsetChipID, size: 64, value: p.ChipID},
		{name: "signature.r", offset: OffsetSignatureR, size: 72, value: p.Signature.R},
		{name: "signature.s", offset: OffsetSignatureS, size: 72, value: p.Signature.S},
	}
	for _, field := range fields {
		if len(field.value) != field.size {
			return fmt.Errorf("attestation_report.%s has %d bytes, not %d", field.name, len(field.value), field.size)
		}
		copy(raw[field.offset:], field.value)
	}
	return nil
}
