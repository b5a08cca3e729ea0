package guestclient

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/google/go-configfs-tsm/configfs/configfsi"
	"github.com/google/go-configfs-tsm/configfs/linuxtsm"
	"github.com/google/go-configfs-tsm/report"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
)

// ConfigFS is an [Attester] that asks Linux for TDX or SNP evidence, through /sys/kernel/config/tsm. That takes root.
type ConfigFS struct {
	// EventLog, if set, is the path of the firmware's log to send with a TDX quote,
	// usually /sys/firmware/acpi/tables/data/CCEL.
	EventLog string

	client configfsi.Client // nil for the kernel's
}

func (c ConfigFS) open() (configfsi.Client, error) {
	if c.client != nil {
		return c.client, nil
	}
	return linuxtsm.MakeClient()
}

// Attest implements [Attester].
func (c ConfigFS) Attest(_ context.Context, binding envelope.Binding) (_ envelope.Envelope, err error) {
	client, err := c.open()
	if err != nil {
		return envelope.Envelope{}, fmt.Errorf("configfs-tsm: %w", err)
	}
	r, err := report.CreateOpenReport(client)
	if err != nil {
		return envelope.Envelope{}, fmt.Errorf("configfs-tsm (it takes root): %w", err)
	}
	defer func() { err = errors.Join(err, r.Destroy()) }()
	data := binding.ReportData()
	r.InBlob = data[:]
	if err := r.WriteOption("inblob", r.InBlob); err != nil {
		return envelope.Envelope{}, err
	}
	option, err := r.ReadOption("provider")
	if err != nil {
		return envelope.Envelope{}, err
	}
	provider := strings.TrimSpace(string(option))
	switch provider {
	case "tdx_guest":
		return c.tdxEvidence(r)
	case "sev_guest":
		return snpEvidence(r)
	default:
		return envelope.Envelope{}, fmt.Errorf("the configfs-tsm provider %q is neither TDX nor SNP", provider)
	}
}

func (c ConfigFS) tdxEvidence(r *report.OpenReport) (envelope.Envelope, error) {
	answer, err := r.Get()
	if err != nil {
		return envelope.Envelope{}, err
	}
	if len(answer.OutBlob) == 0 {
		return envelope.Envelope{}, errors.New("the host gave no quote; does it run Intel's quote generation service?")
	}
	evidence := envelope.TDXEvidence{Quote: answer.OutBlob}
	if c.EventLog != "" {
		evidence.EventLog, err = os.ReadFile(c.EventLog)
		if err != nil {
			return envelope.Envelope{}, err
		}
	}
	return envelope.New(envelope.TDX, evidence)
}

func snpEvidence(r *report.OpenReport) (envelope.Envelope, error) {
	// Under an SVSM the guest may not ask for VMPL 0, which is the default.
	floor, err := r.PrivilegeLevelFloor()
	if err != nil {
		return envelope.Envelope{}, err
	}
	r.Privilege = &report.Privilege{Level: floor}
	r.GetAuxBlob = true
	answer, err := r.Get()
	if err != nil {
		return envelope.Envelope{}, err
	}
	evidence := envelope.SNPEvidence{Report: answer.OutBlob}
	// If the host gives no certificates, the server fetches the VCEK.
	evidence.VCEK, evidence.VLEK, _ = envelope.SNPCertificates(answer.AuxBlob)
	return envelope.New(envelope.SNP, evidence)
}
