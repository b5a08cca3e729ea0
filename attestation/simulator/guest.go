package simulator

import (
	"cmp"
	"context"
	"crypto/sha512"
	"fmt"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/mint"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/snp"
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
	spec.Version, spec.Product = cmp.Or(spec.Version, 4), cmp.Or(spec.Product, products[0])
	machineID := sha512.Sum512([]byte("simulated machine " + spec.Machine))
	switch {
	case spec.TEE == envelope.TDX && (spec.Version == 4 || spec.Version == 5):
		return s.launchTDX(spec, machineID), nil
	case spec.TEE == envelope.SNP && !slices.Contains(products, spec.Product):
		return nil, fmt.Errorf("unknown SNP product %q; expected one of %v", spec.Product, products)
	case spec.TEE == envelope.SNP && spec.Version >= 2 && spec.Version <= 5:
		return s.launchSNP(spec, machineID), nil
	default:
		return nil, fmt.Errorf("cannot simulate %q of version %d; there are tdx (4 and 5) and snp (2 to 5)", spec.TEE, spec.Version)
	}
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
	const septVEDisable, debug = 1 << 28, 1
	host := mint.HealthyTDXHost()
	host.PPID = [16]byte(machineID[:])
	td := mint.TD{Version: uint16(spec.Version), Attributes: septVEDisable, MRTD: spec.Measurement, RTMRs: spec.RTMRs}
	copy(td.ConfigID[:], spec.InitData[:])
	if spec.Debug {
		td.Attributes |= debug
	}
	if spec.Outdated {
		host.PlatformSVN = mint.OutdatedSVN
	}
	if spec.Revoked {
		host.Serial = revokedPCK
	}
	quote := s.intel.Quoter(host)
	return &Guest{envelope.TDX, func(reportData [64]byte) any { return envelope.TDXEvidence{Quote: quote(td, reportData)} }}
}

func (s *Simulator) launchSNP(spec Spec, machineID [64]byte) *Guest {
	const debug = 1 << 19
	chip := mint.Chip{Product: spec.Product, ID: machineID, TCB: snp.SimulatorMinimum}
	guest := mint.SNPGuest{Version: uint32(spec.Version), Policy: mint.SNPPolicy, Measurement: spec.Measurement, HostData: spec.InitData}
	if spec.Product == collateral.Turin {
		chip.TCB.FMC = 1
		clear(chip.ID[8:])
	}
	if spec.VLEK {
		chip.CloudProvider, chip.ID = "CN=cloud.simulator.invalid", [64]byte{}
	}
	if spec.Debug {
		guest.Policy |= debug
	}
	if spec.Outdated {
		chip.TCB.SNP--
	}
	signer := s.intermediate(spec.Product, spec.VLEK, spec.Revoked).Certify(chip)
	return &Guest{envelope.SNP, func(reportData [64]byte) any {
		e := envelope.SNPEvidence{Report: signer.Report(chip, guest, reportData), VCEK: signer.Cert.Raw}
		if spec.VLEK {
			e.VCEK, e.VLEK = nil, e.VCEK
		}
		return e
	}}
}
