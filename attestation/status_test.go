package attestation_test

import (
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestFlagsThatRaiseARisk(t *testing.T) {
	const tdx = evidence + "tdx/"
	for _, c := range []struct {
		profile, path   string
		healthy, unsafe any
		risk            env.Risk
		says            string
	}{
		{
			profile: "trustee-ear",
			path:    tdx + "tcb_verification/collateral_expired",
			healthy: false,
			unsafe:  true,
			risk:    env.RiskTCBUnchecked,
			says:    "has expired",
		},
		{
			profile: "trustee-ear",
			path:    tdx + "collateral_expiration_status",
			healthy: "0",
			unsafe:  "1",
			risk:    env.RiskTCBUnchecked,
			says:    "has expired",
		},
		{
			profile: "trustee-ear",
			path:    tdx + "tcb_status_current",
			healthy: "UpToDate",
			unsafe:  "OutOfDate",
			risk:    env.RiskTCBOutdated,
			says:    "OutOfDate",
		},
		{
			profile: "trustee-simple",
			path:    "tcb-status",
			healthy: `{"tdx.td_attributes.debug": false, "tdx.tcb_verification.collateral_expired": false}`,
			unsafe:  `{"tdx.td_attributes.debug": false, "tdx.tcb_verification.collateral_expired": true}`,
			risk:    env.RiskTCBUnchecked,
			says:    "has expired",
		},
		{
			profile: "intel",
			path:    "tdx/tdx_is_migratable",
			healthy: false,
			unsafe:  true,
			risk:    env.RiskDebug,
			says:    "migratable",
		},
		{
			profile: "azure",
			path:    "x-ms-isolation-tee/tdx_td_attributes_migratable",
			healthy: false,
			unsafe:  true,
			risk:    env.RiskDebug,
			says:    "migratable",
		},
		{
			profile: "azure",
			path:    "x-ms-azurevm-debuggersdisabled",
			healthy: true,
			unsafe:  false,
			risk:    env.RiskDebug,
			says:    "debugging on",
		},
		{
			profile: "google",
			path:    "secboot",
			healthy: true,
			unsafe:  false,
			risk:    env.RiskIssuerWarning,
			says:    "secure boot",
		},
	} {
		t.Run(c.profile+" "+c.path, func(t *testing.T) {
			result, err := verifyChanged(t, c.profile, object{c.path: c.healthy})
			wantRisks(t, result, err)
			result, err = verifyChanged(t, c.profile, object{c.path: c.unsafe})
			wantRisk(t, result, err, c.risk, c.says)
		})
	}
}

func TestTheWorstStatusAndEveryAdvisoryCount(t *testing.T) {
	const tdx = evidence + "tdx/"
	both := object{"advisory_ids": []any{"INTEL-SA-00001", "INTEL-SA-00002"}}
	result, err := verifyChanged(t, "trustee-ear", object{
		tdx + "tcb_status":           "OutOfDate",
		tdx + "tcb_status_current":   "UpToDate",
		tdx + "advisory_ids":         []any{"INTEL-SA-00002"},
		tdx + "advisory_ids_current": []any{"INTEL-SA-00002", "INTEL-SA-00001"},
	})
	wantRisk(t, result, err, env.RiskTCBOutdated, "OutOfDate")
	wantClaims(t, result.Env, "", both)
	wantClaims(t, result.Env, "", object{"tcb_status": "OutOfDate"})

	_, err = verifyChanged(t, "trustee-ear", object{tdx + "tcb_status_current": "TerminalStatus"})
	WantError(t, err, `the TCB status is "TerminalStatus"`)

	for profile, path := range map[string]string{
		"trustee-ear": tdx + "tcb_verification/advisory_ids",
		"intel":       "tdx/attester_advisory_ids",
		"azure":       "x-ms-isolation-tee/attester_advisory_ids",
	} {
		result, err := verifyChanged(t, profile, object{path: "INTEL-SA-00002, intel-sa-00001"})
		wantRisks(t, result, err)
		wantClaims(t, result.Env, "", both)

		result, err = verifyChanged(t, profile, object{path: ""})
		wantRisks(t, result, err)
		wantClaims(t, result.Env, "", object{"advisory_ids": nil})
	}
}

func TestATokensChipGivesThePlatformAndOwner(t *testing.T) {
	ppid := strings.Repeat("ab", 16)
	chip := strings.Repeat("cd", 64)
	masked := strings.Repeat("00", 64)
	turin := chip[:16] + masked[16:]
	dcap := func(kind string) string {
		return changed("trustee-ear", object{
			evidence + "tdx": nil,
			evidence + kind:  object{"platform_provider_id": ppid},
		})
	}
	simple := changed("trustee-simple", object{"tee": "snp", "tcb-status": object{"snp.chip_id": chip}})
	type claims struct{ platform, chipID, owner any }
	ourChip := claims{platform: chip, chipID: chip, owner: "us"}
	for name, c := range map[string]struct {
		profile, token string
		want           claims
	}{
		"Trustee's SNP":  {profile: "trustee-ear", token: snpToken(object{"chip_id": chip}), want: ourChip},
		"no chip":        {profile: "trustee-ear", token: snpToken(object{})},
		"a simple token": {profile: "trustee-simple", token: simple, want: ourChip},
		"Trustee's SGX":  {profile: "trustee-ear", token: dcap("sgx"), want: claims{platform: ppid}},
		"TDX on Azure":   {profile: "trustee-ear", token: dcap("az-tdx-vtpm"), want: claims{platform: ppid}},
		"a masked chip": {
			profile: "trustee-ear",
			token:   snpToken(object{"chip_id": masked}),
			want:    claims{chipID: masked},
		},
		"Azure's SNP": {
			profile: "azure",
			token:   azureSNPToken(object{"chipid": strings.ToUpper(chip)}),
			want:    ourChip,
		},
		"a short Turin ID": {
			profile: "azure",
			token:   azureSNPToken(object{"chipid": chip[:16]}),
			want:    claims{platform: turin, chipID: turin},
		},
	} {
		t.Run(name, func(t *testing.T) {
			v := Must(attestation.NewVerifier(attestation.Config{
				VerifyAt: noon,
				Owners:   map[string][]string{"us": {chip}},
				Issuers:  []attestation.Issuer{{Name: "as", Profile: c.profile, Keys: service.KeySet()}},
			}))
			result, err := v.Verify(t.Context(), c.token, ourNonce)
			NoError(t, err)
			wantClaims(t, result.Env, "", object{
				"platform_id": c.want.platform,
				"snp.chip_id": c.want.chipID,
				"owner":       c.want.owner,
			})
		})
	}
	cutShort := snpToken(object{"chip_id": "cd"})
	_, err := verifyIssued(t, attestation.Issuer{Profile: "trustee-ear"}, noon, cutShort, ourNonce)
	WantError(t, err, "chip_id", "impossible length")
}
