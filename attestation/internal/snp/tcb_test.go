package snp_test

import (
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestTheLaunchTCBMustReachTheMinimum(t *testing.T) {
	for _, product := range []string{"Milan", "Genoa", "Turin"} {
		for name, c := range map[string]struct {
			change func(*collateral.TCB)
			want   string
		}{
			"an older bootloader": {func(tcb *collateral.TCB) { tcb.Bootloader-- }, env.OutOfDate},
			"an older TEE":        {func(tcb *collateral.TCB) { tcb.TEE-- }, env.OutOfDate},
			"older SNP firmware":  {func(tcb *collateral.TCB) { tcb.SNP-- }, env.OutOfDate},
			"older microcode":     {func(tcb *collateral.TCB) { tcb.Microcode-- }, env.OutOfDate},
			"newer microcode":     {func(tcb *collateral.TCB) { tcb.Microcode++ }, env.UpToDate},
		} {
			t.Run(name+" on "+product, func(t *testing.T) {
				w := newWorld(product)
				w.guest.LaunchTCB = new(w.reported.TCB)
				c.change(w.guest.LaunchTCB)
				f, err := w.verify()
				NoError(t, err)
				blamesLaunch := strings.Contains(f.Causes[env.RiskTCBOutdated], "was launched on firmware below")
				if f.Env.TCBStatus != c.want || blamesLaunch != (c.want == env.OutOfDate) {
					t.Errorf("the status is %q, with the risks %v", f.Env.TCBStatus, f.Causes)
				}
			})
		}
	}
}

func TestALaunchTCBMayLagTheReportedOne(t *testing.T) {
	w := newWorld("Milan")
	w.guest.LaunchTCB = new(w.reported.TCB)
	w.guest.LaunchTCB.SNP--
	w.minimum["Milan"] = *w.guest.LaunchTCB
	f, err := w.verify()
	NoError(t, err)
	if f.Env.TCBStatus != env.UpToDate || len(f.Env.Risks) > 0 {
		t.Errorf("the status is %q, with the risks %v", f.Env.TCBStatus, f.Causes)
	}
}
