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
		{"trustee-ear", tdx + "tcb_verification/collateral_expired", false, true, env.RiskTCBUnchecked, "has expired"},
		{"trustee-ear", tdx + "collateral_expiration_status", "0", "1", env.RiskTCBUnchecked, "has expired"},
		{"trustee-ear", tdx + "tcb_status_current", "UpToDate", "OutOfDate", env.RiskTCBOutdated, "OutOfDate"},
		{
			"trustee-simple", "tcb-status",
			`{"tdx.td_attributes.debug": false, "tdx.tcb_verification.collateral_expired": false}`,
			`{"tdx.td_attributes.debug": false, "tdx.tcb_verification.collateral_expired": true}`,
			env.RiskTCBUnchecked, "has expired",
		},
		{"intel", "tdx/tdx_is_migratable", false, true, env.RiskDebug, "migratable"},
		{"azure", "x-ms-isolation-tee/tdx_td_attributes_migratable", false, true, env.RiskDebug, "migratable"},
		{"azure", "x-ms-azurevm-debuggersdisabled", true, false, env.RiskDebug, "debugging on"},
		{"google", "secboot", true, false, env.RiskIssuerWarning, "secure boot"},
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

func TestATokensChip(t *testing.T) {
	ppid, chip, masked := strings.Repeat("ab", 16), strings.Repeat("cd", 64), strings.Repeat("00", 64)
	turin := chip[:16] + masked[16:]
	dcap := func(kind string) string {
		return changed("trustee-ear", object{
			evidence + "tdx": nil,
			evidence + kind:  object{"platform_provider_id": ppid},
		})
	}
	simple := changed("trustee-simple", object{"tee": "snp", "tcb-status": object{"snp.chip_id": chip}})
	for name, c := range map[string]struct {
		profile, token          string
		platform, chipID, owner any
	}{
		"Trustee's SNP":    {"trustee-ear", snpToken(object{"chip_id": chip}), chip, chip, "us"},
		"a masked chip":    {"trustee-ear", snpToken(object{"chip_id": masked}), nil, masked, nil},
		"no chip":          {"trustee-ear", snpToken(object{}), nil, nil, nil},
		"a simple token":   {"trustee-simple", simple, chip, chip, "us"},
		"Trustee's SGX":    {"trustee-ear", dcap("sgx"), ppid, nil, nil},
		"TDX on Azure":     {"trustee-ear", dcap("az-tdx-vtpm"), ppid, nil, nil},
		"Azure's SNP":      {"azure", azureSNPToken(object{"chipid": strings.ToUpper(chip)}), chip, chip, "us"},
		"a short Turin ID": {"azure", azureSNPToken(object{"chipid": chip[:16]}), turin, turin, nil},
	} {
		t.Run(name, func(t *testing.T) {
			v := Must(attestation.NewVerifier(attestation.Config{
				VerifyAt: noon,
				Owners:   map[string][]string{"us": {chip}},
				Issuers:  []attestation.Issuer{{Name: "as", Profile: c.profile, Keys: service.KeySet()}},
			}))
			result, err := v.Verify(t.Context(), c.token, ourNonce)
			NoError(t, err)
			wantClaims(t, result.Env, "", object{"platform_id": c.platform, "snp.chip_id": c.chipID, "owner": c.owner})
		})
	}
	cutShort := snpToken(object{"chip_id": "cd"})
	_, err := verifyIssued(t, attestation.Issuer{Profile: "trustee-ear"}, noon, cutShort, ourNonce)
	WantError(t, err, "chip_id", "impossible length")
}
