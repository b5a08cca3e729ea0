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

type minimums = map[string]attestation.SNPTCB

var allMinimums = minimums{
	"Milan": {SNP: 24, Microcode: 219},
	"Genoa": {SNP: 23, Microcode: 84},
	"Turin": {SNP: 4, Microcode: 81},
}

// A minimumCase is a token, and the operator's settings that apply to it.
type minimumCase struct {
	minimum   minimums
	product   string
	token     string
	status    string
	unchecked string // the cause of that risk
}

func testMinimums(t *testing.T, profile string, cases map[string]minimumCase) {
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			issuer := attestation.Issuer{Name: "as", Profile: profile, Keys: service.KeySet(), Product: c.product}
			config := attestation.Config{VerifyAt: noon, MinimumTCB: c.minimum, Issuers: []attestation.Issuer{issuer}}
			result, err := newVerifier(config).Verify(t.Context(), c.token, ourNonce)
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

func TestAnSNPTokenMustReachItsOwnProductsMinimum(t *testing.T) {
	all := allMinimums
	onlyMilan := minimums{"Milan": all["Milan"]}
	onlyTurin := minimums{"Turin": all["Turin"]}
	withFMC := minimums{"Turin": {SNP: 4, FMC: 1}}
	withTCB := func(snpVersion, microcode int) string {
		return snpToken(object{"reported_tcb_snp": snpVersion, "reported_tcb_microcode": fmt.Sprint(microcode)})
	}
	oldMilan := withTCB(8, 115)
	patchedGenoa := withTCB(23, 84)
	tdxToken := changed("trustee-ear", nil)
	const noProduct = "set `product`"
	const noMinimum = "configured for Genoa"
	testMinimums(t, "trustee-ear", map[string]minimumCase{
		"an old Milan":             {minimum: all, product: "Milan", token: oldMilan, status: env.OutOfDate},
		"a patched Genoa":          {minimum: all, product: "Genoa", token: patchedGenoa, status: env.UpToDate},
		"an old Milan, unnamed":    {minimum: all, token: oldMilan, unchecked: noProduct},
		"a patched Genoa, unnamed": {minimum: onlyMilan, token: patchedGenoa, unchecked: noProduct},
		"above the only minimum":   {minimum: onlyMilan, token: withTCB(24, 219), unchecked: noProduct},
		"a Milan as a Turin":       {minimum: onlyTurin, token: oldMilan, unchecked: noProduct},
		"above all three":          {minimum: all, token: withTCB(24, 219), status: env.UpToDate},
		"below all three":          {minimum: all, token: withTCB(3, 219), status: env.OutOfDate},
		"no minimum for it":        {minimum: onlyMilan, product: "Genoa", token: patchedGenoa, unchecked: noMinimum},
		"only a product":           {product: "Genoa", token: patchedGenoa, unchecked: noMinimum},
		"nothing configured":       {token: oldMilan},
		"a version is missing":     {minimum: withFMC, product: "Turin", token: withTCB(4, 81), unchecked: "sets fmc"},
		"and another is too low":   {minimum: withFMC, product: "Turin", token: withTCB(3, 81), status: env.OutOfDate},
		"a TDX guest":              {minimum: all, product: "Genoa", token: tdxToken, status: env.UpToDate},
	})
}

func TestAzuresChipFamilySelectsTheMinimum(t *testing.T) {
	on := func(family string) string {
		return azureSNPToken(object{"chip-family": family, "snpfw-svn": 23, "microcode-svn": 84})
	}
	testMinimums(t, "azure", map[string]minimumCase{
		"with no product set":  {minimum: allMinimums, token: on("Genoa"), status: env.UpToDate},
		"over the product set": {minimum: allMinimums, product: "Genoa", token: on("Milan"), status: env.OutOfDate},
		"an unknown family": {
			minimum:   allMinimums,
			product:   "Genoa",
			token:     on("Venice"),
			unchecked: "does not name its AMD product",
		},
	})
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
