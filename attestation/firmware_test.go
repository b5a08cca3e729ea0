package attestation_test

import (
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestSharedFirmwareInEvidence(t *testing.T) {
	for name, want := range map[string]any{
		"az-snp-genoa-v3":     true,
		"az-snp-milan-v3":     true,
		"az-tdx-v4-outofdate": true,
		"snp-genoa-v3-json":   nil,
	} {
		t.Run(name, func(t *testing.T) {
			c := loadCase(t, name)
			v := Must(attestation.NewVerifier(c.config()))
			result, err := verifyFile(t, v, c.file("evidence.json"), attestation.Attachments{})
			NoError(t, err)
			wantClaims(t, result.Env, "", object{"shared_firmware": want})
		})
	}
	t.Run("a real VLEK", func(t *testing.T) {
		c := loadCase(t, "snp-milan-v3-vlek")
		result, err := c.verify(t, c.config())
		NoError(t, err)
		wantClaims(t, result.Env, "", object{"shared_firmware": true, "snp.signer": "vlek"})
	})
	for _, c := range []struct {
		spec simulator.Spec
		want any
	}{
		{spec: simulator.Spec{TEE: "snp", VLEK: true}, want: true},
		{spec: simulator.Spec{TEE: "snp"}},
		{spec: simulator.Spec{TEE: "tdx"}},
	} {
		result, err := devVerifier().Verify(t.Context(), attest(c.spec, "", ""), anyNonce)
		NoError(t, err)
		wantClaims(t, result.Env, "", object{"shared_firmware": c.want})
	}
}

func TestSharedFirmwareInTokens(t *testing.T) {
	check := func(name, profile string, changes object, want any) {
		t.Run(profile+" "+name, func(t *testing.T) {
			result, err := verifyChanged(t, profile, changes)
			NoError(t, err)
			wantClaims(t, result.Env, "", object{"shared_firmware": want})
		})
	}
	for kind, want := range map[string]any{
		"az-snp-vtpm": true, "az-tdx-vtpm": true, "azsnpvtpm": true, "aztdxvtpm": true, "snp": nil,
	} {
		check(kind, "trustee-ear", object{evidence + "tdx": nil, evidence + kind: object{}}, want)
		check(kind, "trustee-simple", object{"tee": kind, "tcb-status": object{kind + ".x": "1"}}, want)
	}
	check("VM", "azure", nil, true)
	check("bare report", "azure", object{"x-ms-attestation-type": "sevsnpvm"}, true)
	check("on metal", "intel", nil, nil)
	check("on Azure", "intel", object{"tdx/attester_runtime_data/keys": []any{object{"kid": "HCLAkPub"}}}, true)
	check("container", "google", nil, nil)
}
