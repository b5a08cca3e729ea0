package attestation_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// snpToken returns Trustee's verdict on an SNP guest that has these claims.
func snpToken(claims object) string {
	return changed("trustee-ear", object{
		evidence + "tdx": nil,
		evidence + "snp": Set(claims, "policy_debug_allowed", false),
	})
}

// azureSNPToken returns Azure's verdict on an SNP VM whose claims have these names after "x-ms-sevsnpvm-".
func azureSNPToken(claims object) string {
	tee := object{
		"x-ms-attestation-type":       "sevsnpvm",
		"x-ms-compliance-status":      "azure-compliant-cvm",
		"x-ms-sevsnpvm-is-debuggable": false,
	}
	for name, value := range claims {
		tee["x-ms-sevsnpvm-"+name] = value
	}
	return changed("azure", object{"x-ms-isolation-tee": tee})
}

func TestAnSNPTokenIsHeldToItsOwnProductsMinimum(t *testing.T) {
	type minimums = map[string]attestation.SNPTCB
	all := minimums{
		"Milan": {SNP: 24, Microcode: 219},
		"Genoa": {SNP: 23, Microcode: 84},
		"Turin": {SNP: 4, Microcode: 81},
	}
	onlyMilan := minimums{"Milan": all["Milan"]}
	onlyTurin := minimums{"Turin": all["Turin"]}
	withFMC := minimums{"Turin": {SNP: 4, FMC: 1}}
	trustee := func(snp, microcode int) string {
		return snpToken(object{"reported_tcb_snp": snp, "reported_tcb_microcode": fmt.Sprint(microcode)})
	}
	azure := func(family string) string {
		return azureSNPToken(object{"chip-family": family, "snpfw-svn": 23, "microcode-svn": 84})
	}
	oldMilan, patchedGenoa := trustee(8, 115), trustee(23, 84)
	for name, c := range map[string]struct {
		minimum          minimums
		profile, product string
		token            string
		status           string
		unchecked        string // the cause of that risk
	}{
		"an old Milan":             {all, "trustee-ear", "Milan", oldMilan, env.OutOfDate, ""},
		"a patched Genoa":          {all, "trustee-ear", "Genoa", patchedGenoa, env.UpToDate, ""},
		"an old Milan, unnamed":    {all, "trustee-ear", "", oldMilan, "", "set `product`"},
		"a patched Genoa, unnamed": {onlyMilan, "trustee-ear", "", patchedGenoa, "", "set `product`"},
		"above the only minimum":   {onlyMilan, "trustee-ear", "", trustee(24, 219), "", "set `product`"},
		"a Milan as a Turin":       {onlyTurin, "trustee-ear", "", oldMilan, "", "set `product`"},
		"above all three":          {all, "trustee-ear", "", trustee(24, 219), env.UpToDate, ""},
		"below all three":          {all, "trustee-ear", "", trustee(3, 219), env.OutOfDate, ""},
		"no minimum for it":        {onlyMilan, "trustee-ear", "Genoa", patchedGenoa, "", "configured for Genoa"},
		"only a product":           {nil, "trustee-ear", "Genoa", patchedGenoa, "", "configured for Genoa"},
		"nothing configured":       {nil, "trustee-ear", "", oldMilan, "", ""},
		"a version is missing":     {withFMC, "trustee-ear", "Turin", trustee(4, 81), "", "sets fmc"},
		"and another is too low":   {withFMC, "trustee-ear", "Turin", trustee(3, 81), env.OutOfDate, ""},
		"Azure names it":           {all, "azure", "", azure("Genoa"), env.UpToDate, ""},
		"Azure knows better":       {all, "azure", "Genoa", azure("Milan"), env.OutOfDate, ""},
		"Azure names a new one":    {all, "azure", "Genoa", azure("Venice"), "", "does not name its AMD product"},
		"a TDX guest":              {all, "trustee-ear", "Genoa", changed("trustee-ear", nil), env.UpToDate, ""},
	} {
		t.Run(name, func(t *testing.T) {
			issuer := attestation.Issuer{Name: "as", Profile: c.profile, Keys: service.KeySet(), Product: c.product}
			config := attestation.Config{VerifyAt: noon, MinimumTCB: c.minimum, Issuers: []attestation.Issuer{issuer}}
			result, err := Must(attestation.NewVerifier(config)).Verify(t.Context(), c.token, ourNonce)
			var risks []env.Risk
			if c.status == env.OutOfDate {
				risks = append(risks, env.RiskTCBOutdated)
			}
			if c.unchecked != "" {
				risks = append(risks, env.RiskTCBUnchecked)
			}
			wantRisks(t, result, err, risks...)
			if result.Env.TCBStatus != c.status || !strings.Contains(result.Causes[env.RiskTCBUnchecked], c.unchecked) {
				t.Errorf("the status is %q, with the risks %v", result.Env.TCBStatus, result.Causes)
			}
		})
	}
}

func TestAnIssuersProduct(t *testing.T) {
	issuer := attestation.Issuer{Profile: "trustee-ear", Product: "Genoa"}
	for token, want := range map[string]any{snpToken(object{}): "Genoa", changed("trustee-ear", nil): nil} {
		result, err := verifyIssued(t, issuer, noon, token, ourNonce)
		NoError(t, err)
		wantClaims(t, result.Env, "", object{"snp.product": want})
	}

	issuer = attestation.Issuer{Name: "as", Profile: "trustee-ear", Keys: service.KeySet(), Product: "Genua"}
	_, err := attestation.NewVerifier(attestation.Config{Issuers: []attestation.Issuer{issuer}})
	WantError(t, err, `issuer "as": product`, `did you mean "Genoa"`)
}
