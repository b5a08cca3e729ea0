package simulator

import (
	"cmp"
	"context"
	"crypto/sha512"
	"fmt"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/mint"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/snp"
)

const defaultVersion = 4

// Bits of a TDX guest's attributes.
const (
	tdDebug         = 1 << 0
	tdSEPTVEDisable = 1 << 28
)

// A Spec describes a guest and its machine. With only TEE set, both are healthy.
type Spec struct {
	TEE         string // envelope.TDX or envelope.SNP
	Measurement [48]byte
	InitData    [32]byte
	Machine     string // guests on machines of one name share a platform ID
	Version     int    // of the quote or report; 4 by default

	Debug    bool // the host can read the guest's memory
	Outdated bool // the machine's firmware is behind
	Revoked  bool // the vendor has revoked the machine's certificate

	RTMRs   [4][48]byte // TDX only
	Product string      // SNP only: Milan (the default), Genoa or Turin
	VLEK    bool        // SNP only: a cloud provider's key signs, not the chip's
}

// A Guest makes evidence. It is safe for concurrent use.
type Guest struct {
	tee      string
	evidence func(reportData [64]byte) any
}

// Launch starts a guest.
func (s *Simulator) Launch(spec Spec) (*Guest, error) {
	spec.Version = cmp.Or(spec.Version, defaultVersion)
	spec.Product = cmp.Or(spec.Product, collateral.Milan)
	machineID := sha512.Sum512([]byte("simulated machine " + spec.Machine))
	switch spec.TEE {
	case envelope.TDX:
		if spec.Version == 4 || spec.Version == 5 {
			return s.launchTDX(spec, machineID), nil
		}
	case envelope.SNP:
		if !slices.Contains(products, spec.Product) {
			return nil, fmt.Errorf("unknown SNP product %q; expected one of %v", spec.Product, products)
		}
		if spec.Version >= 2 && spec.Version <= 5 {
			return s.launchSNP(spec, machineID), nil
		}
	}
	return nil, fmt.Errorf("cannot simulate %q of version %d; there are tdx (4 and 5) and snp (2 to 5)",
		spec.TEE, spec.Version)
}

// Attest returns evidence that carries the binding's report data.
func (g *Guest) Attest(_ context.Context, binding envelope.Binding) (envelope.Envelope, error) {
	return g.Evidence(binding.ReportData())
}

// Evidence returns evidence that carries any report data.
func (g *Guest) Evidence(reportData [64]byte) (envelope.Envelope, error) {
	return envelope.New(g.tee, g.evidence(reportData))
}

func (s *Simulator) launchTDX(spec Spec, machineID [64]byte) *Guest {
	host := mint.HealthyTDXHost()
	host.PPID = [16]byte(machineID[:])
	td := mint.TD{Version: uint16(spec.Version), Attributes: tdSEPTVEDisable, MRTD: spec.Measurement, RTMRs: spec.RTMRs}
	copy(td.ConfigID[:], spec.InitData[:])
	if spec.Debug {
		td.Attributes |= tdDebug
	}
	if spec.Outdated {
		host.PlatformSVN = mint.OutdatedSVN
	}
	if spec.Revoked {
		host.Serial = revokedPCK
	}
	quote := s.intel.Quoter(host)
	evidence := func(reportData [64]byte) any { return envelope.TDXEvidence{Quote: quote(td, reportData)} }
	return &Guest{tee: envelope.TDX, evidence: evidence}
}

func (s *Simulator) launchSNP(spec Spec, machineID [64]byte) *Guest {
	guest := mint.SNPGuest{
		Version:     uint32(spec.Version),
		Policy:      mint.SNPPolicy,
		Measurement: spec.Measurement,
		HostData:    spec.InitData,
	}
	if spec.Debug {
		guest.Policy |= snp.PolicyDebug
	}
	chip := newChip(spec, machineID)
	signer := s.intermediate(amdCA{product: spec.Product, vlek: spec.VLEK, revoked: spec.Revoked}).Certify(chip)
	evidence := func(reportData [64]byte) any {
		report := signer.Report(chip, guest, reportData)
		if spec.VLEK {
			return envelope.SNPEvidence{Report: report, VLEK: signer.Cert.Raw}
		}
		return envelope.SNPEvidence{Report: report, VCEK: signer.Cert.Raw}
	}
	return &Guest{tee: envelope.SNP, evidence: evidence}
}

func newChip(spec Spec, machineID [64]byte) mint.Chip {
	chip := mint.Chip{Product: spec.Product, ID: machineID, TCB: snp.SimulatorMinimum}
	clear(chip.ID[collateral.HardwareIDSize(spec.Product):])
	if spec.Product == collateral.Turin {
		chip.TCB.FMC = 1
	}
	if spec.VLEK {
		chip.CloudProvider = "CN=cloud.simulator.invalid"
		chip.ID = [64]byte{}
	}
	if spec.Outdated {
		chip.TCB.SNP--
	}
	return chip
}
