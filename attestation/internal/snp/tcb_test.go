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
			"an older bootloader": {change: func(tcb *collateral.TCB) { tcb.Bootloader-- }, want: env.OutOfDate},
			"an older TEE":        {change: func(tcb *collateral.TCB) { tcb.TEE-- }, want: env.OutOfDate},
			"older SNP firmware":  {change: func(tcb *collateral.TCB) { tcb.SNP-- }, want: env.OutOfDate},
			"older microcode":     {change: func(tcb *collateral.TCB) { tcb.Microcode-- }, want: env.OutOfDate},
			"newer microcode":     {change: func(tcb *collateral.TCB) { tcb.Microcode++ }, want: env.UpToDate},
		} {
			t.Run(name+" on "+product, func(t *testing.T) {
				fx := newFixture(product)
				fx.guest.LaunchTCB = new(fx.reported.TCB)
				c.change(fx.guest.LaunchTCB)
				f, err := fx.verify()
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
	fx := newFixture("Milan")
	fx.guest.LaunchTCB = new(fx.reported.TCB)
	fx.guest.LaunchTCB.SNP--
	fx.minimum["Milan"] = *fx.guest.LaunchTCB
	f, err := fx.verify()
	NoError(t, err)
	if f.Env.TCBStatus != env.UpToDate || len(f.Env.Risks) > 0 {
		t.Errorf("the status is %q, with the risks %v", f.Env.TCBStatus, f.Causes)
	}
}
