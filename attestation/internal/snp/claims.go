package snp

import (
	"crypto/x509"
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
)

func buildClaims(r report, s *signer) *finding.Finding {
	f := &finding.Finding{
		Bound: r.GetReportData(),
		Chain: []*x509.Certificate{s.leaf, s.Intermediate, s.Cert},
		Env: env.Env{
			TEEType:     env.TypeSNP,
			Measurement: finding.Hex(r.GetMeasurement()),
			InitData:    finding.Hex(r.GetHostData()),
			ReportData:  finding.Hex(r.GetReportData()),
			Owner:       s.cloudProvider,
			SNP: env.SNP{
				Version:     new(int64(r.GetVersion())),
				HostData:    finding.Hex(r.GetHostData()),
				ChipID:      finding.Hex(r.GetChipId()),
				GuestSVN:    new(int64(r.GetGuestSvn())),
				VMPL:        new(int64(r.GetVmpl())),
				Policy:      fmt.Sprintf("%016x", r.GetPolicy()),
				Product:     s.Product,
				Signer:      s.Signer,
				ReportedTCB: tcbClaims(s.tcb, s.Product),
			},
		},
	}
	if !r.chipIDMasked() {
		f.Env.PlatformID = f.Env.SNP.ChipID
	}
	f.SetDebug(r.GetPolicy()&PolicyDebug != 0)
	if r.GetPolicy()&PolicyMigrateMA != 0 {
		f.RaiseMigrationAgent()
	}
	if s.Simulated {
		f.Raise(env.RiskSimulated, "the report chains to the simulator's root")
	}
	return f
}

func tcbClaims(tcb collateral.TCB, product string) env.SNPTCB {
	claims := env.SNPTCB{
		Bootloader: new(int64(tcb.Bootloader)),
		TEE:        new(int64(tcb.TEE)),
		SNP:        new(int64(tcb.SNP)),
		Microcode:  new(int64(tcb.Microcode)),
	}
	if product == collateral.Turin {
		claims.FMC = new(int64(tcb.FMC))
	}
	return claims
}
