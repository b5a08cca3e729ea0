package snp

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"

	"github.com/google/go-sev-guest/abi"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// ParseEvidence reads SNP evidence in our raw form or in guest-components' JSON.
func ParseEvidence(data json.RawMessage) (envelope.SNPEvidence, error) {
	var e struct {
		envelope.SNPEvidence

		Parsed *parsedReport `json:"attestation_report"`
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
	var err error
	if e.Parsed != nil {
		e.Report, err = e.Parsed.signedForm()
	}
	return e.SNPEvidence, err
}

// IsReport reports whether raw begins like an SNP report.
func IsReport(raw []byte) bool {
	return len(raw) >= 4 && binary.LittleEndian.Uint32(raw)-1 < 0xff
}

// Split reads a bare report, which the host's certificate table may follow.
func Split(raw []byte) (envelope.SNPEvidence, error) {
	if len(raw) <= abi.ReportSize {
		return envelope.SNPEvidence{Report: raw}, nil
	}
	e := envelope.SNPEvidence{Report: raw[:abi.ReportSize]}
	var err error
	e.VCEK, e.VLEK, err = envelope.SNPCertificates(raw[abi.ReportSize:])
	return e, err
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
		if n > 0xff {
			return errNotBytes
		}
		(*b)[i] = byte(n)
	}
	return nil
}

var errNotBytes = errors.New("not a list of numbers from 0 to 255")

// parsedReport is a report as guest-components sends it, in the layout of any
// of its releases. Nothing is read from it but the bytes that the chip signed.
type parsedReport struct {
	Version         uint32    `json:"version"`
	GuestSVN        uint32    `json:"guest_svn"`
	Policy          uint64    `json:"policy"`
	FamilyID        ByteList  `json:"family_id"`
	ImageID         ByteList  `json:"image_id"`
	VMPL            uint32    `json:"vmpl"`
	SigAlgo         uint32    `json:"sig_algo"`
	PlatformInfo    uint64    `json:"plat_info"`
	ReportData      ByteList  `json:"report_data"`
	Measurement     ByteList  `json:"measurement"`
	HostData        ByteList  `json:"host_data"`
	IDKeyDigest     ByteList  `json:"id_key_digest"`
	AuthorKeyDigest ByteList  `json:"author_key_digest"`
	ReportID        ByteList  `json:"report_id"`
	ReportIDMA      ByteList  `json:"report_id_ma"`
	ChipID          ByteList  `json:"chip_id"`
	CurrentTCB      parsedTCB `json:"current_tcb"`
	ReportedTCB     parsedTCB `json:"reported_tcb"`
	CommittedTCB    parsedTCB `json:"committed_tcb"`
	LaunchTCB       parsedTCB `json:"launch_tcb"`
	Signature       struct {
		R ByteList `json:"r"`
		S ByteList `json:"s"`
	} `json:"signature"`

	// From guest-components 0.14 on.
	KeyInfo           uint32   `json:"key_info"`
	Family            uint8    `json:"cpuid_fam_id"`
	Model             uint8    `json:"cpuid_mod_id"`
	Stepping          uint8    `json:"cpuid_step"`
	Current           firmware `json:"current"`
	Committed         firmware `json:"committed"`
	LaunchMitigation  uint64   `json:"launch_mit_vector"`
	CurrentMitigation uint64   `json:"current_mit_vector"`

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

type firmware struct {
	Major uint8 `json:"major"`
	Minor uint8 `json:"minor"`
	Build uint8 `json:"build"`
}

type parsedTCB struct {
	Bootloader uint8    `json:"bootloader"`
	TEE        uint8    `json:"tee"`
	SNP        uint8    `json:"snp"`
	Microcode  uint8    `json:"microcode"`
	FMC        *uint8   `json:"fmc"`
	Reserved   ByteList `json:"_reserved"`
}

func (p parsedTCB) encode() []byte {
	t, product := collateral.TCB{Bootloader: p.Bootloader, TEE: p.TEE, SNP: p.SNP, Microcode: p.Microcode}, ""
	if p.FMC != nil {
		t.FMC, product = *p.FMC, collateral.Turin
	}
	b := t.Encode(product)
	copy(b[2:6], p.Reserved)
	return b[:]
}

// signedForm rebuilds the report. The offsets are those of AMD's firmware ABI.
func (p *parsedReport) signedForm() ([]byte, error) {
	r, le := make([]byte, abi.ReportSize), binary.LittleEndian
	for _, field := range []struct {
		name         string
		offset, size int
		value        ByteList
	}{
		{"family_id", 0x10, 16, p.FamilyID}, {"image_id", 0x20, 16, p.ImageID},
		{"report_data", 0x50, 64, p.ReportData}, {"measurement", 0x90, 48, p.Measurement},
		{"host_data", 0xc0, 32, p.HostData}, {"id_key_digest", 0xe0, 48, p.IDKeyDigest},
		{"author_key_digest", 0x110, 48, p.AuthorKeyDigest}, {"report_id", 0x140, 32, p.ReportID},
		{"report_id_ma", 0x160, 32, p.ReportIDMA}, {"chip_id", 0x1a0, 64, p.ChipID},
		{"signature.r", 0x2a0, 72, p.Signature.R}, {"signature.s", 0x2e8, 72, p.Signature.S},
	} {
		if len(field.value) != field.size {
			return nil, fmt.Errorf("attestation_report.%s has %d bytes, not %d", field.name, len(field.value), field.size)
		}
		copy(r[field.offset:], field.value)
	}
	le.PutUint32(r[0x00:], p.Version)
	le.PutUint32(r[0x04:], p.GuestSVN)
	le.PutUint64(r[0x08:], p.Policy)
	le.PutUint32(r[0x30:], p.VMPL)
	le.PutUint32(r[0x34:], p.SigAlgo)
	copy(r[0x38:], p.CurrentTCB.encode())
	le.PutUint64(r[0x40:], p.PlatformInfo)
	le.PutUint32(r[0x48:], p.KeyInfo|p.AuthorKeyEn)
	copy(r[0x180:], p.ReportedTCB.encode())
	copy(r[0x188:], []byte{p.Family, p.Model, p.Stepping})
	copy(r[0x188:0x1a0], p.CPUID)
	copy(r[0x1e0:], p.CommittedTCB.encode())
	copy(r[0x1e8:], []byte{p.Current.Build | p.CurrentBuild, p.Current.Minor | p.CurrentMinor, p.Current.Major | p.CurrentMajor})
	copy(r[0x1ec:], []byte{p.Committed.Build | p.CommittedBuild, p.Committed.Minor | p.CommittedMinor, p.Committed.Major | p.CommittedMajor})
	copy(r[0x1f0:], p.LaunchTCB.encode())
	le.PutUint64(r[0x1f8:], p.LaunchMitigation)
	le.PutUint64(r[0x200:], p.CurrentMitigation)
	copy(r[0x1f8:0x2a0], p.Mitigations)
	return r, nil
}
