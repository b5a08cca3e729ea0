package attestation_test

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// An outcome is a refusal, if refusal is set, and otherwise exactly these risks.
type outcome struct {
	risks   []env.Risk
	refusal string // what the error says
}

func risks(list ...env.Risk) outcome { return outcome{risks: list} }

func refusal(says string) outcome { return outcome{refusal: says} }

var (
	noRisk     = risks()
	warned     = risks(env.RiskIssuerWarning)
	debuggable = risks(env.RiskDebug)
	outdated   = risks(env.RiskTCBOutdated)
	unfresh    = risks(env.RiskUnfresh)
)

func wantOutcome(t *testing.T, result *attestation.Result, err error, want outcome) {
	t.Helper()
	if want.refusal != "" {
		WantError(t, err, want.refusal)
		return
	}
	wantRisks(t, result, err, want.risks...)
}

// A realToken is a sample from an attestation service, with the claims that an independent parser read from it.
type realToken struct {
	Input, Trust string // file names
	Signed       bool
	VerifyAt     time.Time `json:"verify_at"`
	Expected     object

	issuer attestation.Issuer
	token  string
}

// loadRealToken signs a sample that has no key again, with ours.
func loadRealToken(t *testing.T, name, profile string) realToken {
	read := func(file string) []byte { return Must(os.ReadFile(filepath.Join(Shared(t, "tokens", name), file))) }
	var c realToken
	NoError(t, json.Unmarshal(read("case.json"), &c))
	c.issuer.Profile = profile
	c.issuer.Audience, _ = c.Expected["aud"].(string)
	c.token = strings.TrimSpace(string(read(c.Input)))
	if c.Signed {
		c.issuer.Keys = read(c.Trust)
		return c
	}
	payload := []byte(c.token)
	if parsed, err := jose.ParseJWS(c.token); err == nil {
		payload = parsed.UnverifiedPayload()
	}
	c.token = service.Sign(json.RawMessage(payload))
	return c
}

func TestRealTokens(t *testing.T) {
	for name, sample := range map[string]struct {
		profile string
		want    outcome
	}{
		"openanolis-1": {profile: "trustee-ear", want: unfresh},
		"openanolis-2": {profile: "trustee-simple", want: unfresh},
		"openanolis-3": {profile: "trustee-ear", want: refusal("is contraindicated")},
		"openanolis-4": {
			profile: "trustee-ear",
			want:    risks(env.RiskIssuerWarning, env.RiskSimulated, env.RiskUnfresh),
		},
		"openanolis-5": {profile: "trustee-ear", want: refusal("shows no TEE")},
		"trustee-1":    {profile: "trustee-ear", want: refusal("is contraindicated")},
		"trustee-2":    {profile: "trustee-simple", want: risks(env.RiskDebug, env.RiskUnfresh)},
		"intel-1":      {profile: "intel", want: risks(env.RiskTCBOutdated, env.RiskUnfresh)},
		"intel-2":      {profile: "intel", want: risks(env.RiskTCBOutdated, env.RiskUnfresh)},
		"azure-1":      {profile: "azure", want: unfresh},
		"azure-2":      {profile: "azure", want: risks(env.RiskIssuerWarning, env.RiskUnfresh)},
		"azure-3":      {profile: "azure", want: refusal("shows no TEE")},
		"azure-4":      {profile: "azure", want: unfresh},
		"google-1":     {profile: "google", want: unfresh},
		"google-2":     {profile: "google", want: risks(env.RiskDebug, env.RiskUnfresh)},
	} {
		t.Run(name, func(t *testing.T) {
			c := loadRealToken(t, name, sample.profile)
			result, err := verifyIssued(t, c.issuer, c.VerifyAt, c.token, ourNonce)
			wantOutcome(t, result, err, sample.want)
			if err != nil {
				return
			}
			if result.Env.TEEType == "SAMPLE" {
				c.Expected["measurement"] = nil // a constant, and no digest
			}
			wantClaims(t, result.Env, "", object{
				"tee_type":     strings.ToUpper(c.Expected["tee_type"].(string)),
				"measurement":  c.Expected["measurement"],
				"image_digest": c.Expected["image_digest"],
				"debug":        c.Expected["debug"],
			})
			_, err = verifyIssued(t, c.issuer, c.VerifyAt.Add(9*time.Hour), c.token, ourNonce)
			WantError(t, err, "expired")
			otherSignature := c.token[:len(c.token)-12] + "AAAAAAAAAA" + c.token[len(c.token)-2:]
			_, err = verifyIssued(t, c.issuer, c.VerifyAt, otherSignature, ourNonce)
			WantError(t, err, "unknown issuer")
		})
	}
}

// A profileCase changes a healthy token. A nil value removes what is at its path.
type profileCase struct {
	set  object
	want outcome
}

// testProfile checks the claims of a profile's healthy token, and the outcome of each change to it.
func testProfile(t *testing.T, profile string, cases []profileCase) {
	issuer := attestation.Issuer{Profile: profile, Owner: "cloud"}
	result, err := verifyIssued(t, issuer, noon, changed(profile, nil), ourNonce)
	wantRisks(t, result, err)
	wantClaims(t, result.Env, "", object{
		"tee_type":    "TDX",
		"debug":       false,
		"tcb_status":  "UpToDate",
		"source":      "issuer",
		"issuer":      "as",
		"owner":       "cloud",
		"attested_at": noon,
	})
	if result.Env.Measurement != measurement && result.Env.ImageDigest != "sha256:"+measurement[:64] {
		t.Errorf("neither the measurement nor the image digest names the workload: %+v", result.Env)
	}
	for _, c := range cases {
		t.Run(fmt.Sprint(c.set), func(t *testing.T) {
			result, err := verifyIssued(t, issuer, noon, changed(profile, c.set), ourNonce)
			wantOutcome(t, result, err, c.want)
		})
	}
}

func TestTrusteeEARProfile(t *testing.T) {
	// instead replaces the CPU's TDX evidence with that of another kind.
	instead := func(kind string, claims object) object { return object{evidence + "tdx": nil, evidence + kind: claims} }
	snpClaims := func(debug any) object {
		return object{
			"measurement":          base64.StdEncoding.EncodeToString(slices.Repeat([]byte{0x12}, 48)),
			"policy_debug_allowed": debug,
			"reported_tcb_snp":     "24",
		}
	}
	testProfile(t, "trustee-ear", []profileCase{
		{set: object{cpu + "ear.status": "warning"}, want: warned},
		{set: object{cpu + "ear.status": "none"}, want: warned},
		{set: object{cpu + "ear.status": nil}, want: refusal("unknown status")},
		{set: object{cpu + "ear.trustworthiness-vector/hardware": 97}, want: refusal("is contraindicated")},
		{set: object{cpu + "ear.trustworthiness-vector/executables": 33}, want: warned},
		{set: object{cpu + "ear.appraisal-policy-id": "allow-all"}, want: refusal(`the policy "allow-all"`)},
		{set: object{"submods/cpu1": object{}}, want: refusal("one CPU, and has 2")},
		{set: object{evidence + "tdx/nvidia_gpu.0": object{"measres": "fail"}}, want: warned},
		{set: object{evidence + "tdx/quote/body/td_attributes": "0100001000000000"}, want: debuggable},
		{set: object{evidence + "tdx/quote/body/td_attributes": nil}, want: debuggable},
		{set: object{evidence + "tdx/td_attributes/debug": true}, want: debuggable},
		{set: object{evidence + "tdx/quote/body/mr_td": "12"}, want: refusal("impossible length")},
		{set: object{evidence + "tdx/tcb_status": "SWHardeningNeeded"}, want: outdated},
		{
			set:  object{evidence + "tdx/tcb_status": "TerminalStatus"},
			want: refusal(`the TCB status is "TerminalStatus"`),
		},
		{set: object{evidence + "tdx/collateral_expiration_status": "1"}, want: risks(env.RiskTCBUnchecked)},
		{set: instead("az-snp-vtpm", snpClaims("false")), want: noRisk},
		{set: instead("snp", snpClaims("1")), want: debuggable},
		{set: instead("snp", snpClaims("maybe")), want: refusal("is not true or false")},
		{set: instead("tpm", object{}), want: refusal("shows no TEE")},
		{set: object{evidence + "sample": object{}}, want: refusal("one kind of evidence, and has 2")},
		{
			set:  object{evidence + "runtime_data_claims/tee-pubkey": object{"kty": "oct", "k": "AA"}},
			want: refusal("private or symmetric"),
		},
		{set: object{evidence + "runtime_data_claims/nonce": "the KBS's"}, want: unfresh},
		{set: object{"exp": nil}, want: refusal(`no "exp"`)},
		{set: object{"exp": noon.Unix()}, want: refusal("expired")},
		{set: object{"nbf": noon.Unix() + 61}, want: refusal("not valid until")},
		{set: object{"iat": noon.Unix() + 61}, want: refusal("in the future")},
		{set: object{"aud": "sigstore"}, want: refusal("no audience is configured")},
	})
}

func TestDevicesInAnEAR(t *testing.T) {
	device := func(name, status, kind string, claims, bound object) object {
		return object{"submods/" + name: object{
			"ear.status":                      status,
			"ear.veraison.annotated-evidence": object{kind: claims, "runtime_data_claims": bound},
		}}
	}
	passing := object{"measres": "success", "dbgstat": "disabled", "secboot": true}
	testProfile(t, "trustee-ear", []profileCase{
		{set: device("gpu0", "affirming", "nvidia", passing, object{"nonce": "ours"}), want: noRisk},
		{set: device("gpu0", "contraindicated", "nvidia", object{}, nil), want: refusal(`"gpu0" is contraindicated`)},
		{set: device("switch3", "warning", "nvidia", object{}, nil), want: warned},
		{set: device("gpu0", "affirming", "nvidia", object{"dbgstat": "enabled"}, nil), want: debuggable},
		{set: device("gpu0", "affirming", "sampledevice", object{}, nil), want: risks(env.RiskSimulated)},
		{
			set:  device("gpu0", "affirming", "nvidia", object{}, object{"nonce": "another guest's"}),
			want: refusal("another nonce than the CPU"),
		},
	})
}

func TestTrusteeSimpleProfile(t *testing.T) {
	testProfile(t, "trustee-simple", []profileCase{
		{set: object{"tee": "sample"}, want: refusal("one CPU, and has 2")},
		{set: object{"tcb-status": "UpToDate"}, want: refusal("does not hold JSON")},
		{set: object{"tcb-status": nil}, want: debuggable},
		{set: object{"evaluation-reports": []any{object{"policy-id": "lax"}}}, want: refusal(`the policy "lax"`)},
		{set: object{"submods": object{}}, want: refusal("it is an EAR")},
	})
}

func TestIntelProfile(t *testing.T) {
	testProfile(t, "intel", []profileCase{
		{set: object{"tdx/attester_tcb_status": "OUT_OF_DATE_CONFIG_NEEDED"}, want: outdated},
		{set: object{"tdx/attester_tcb_status": "Revoked"}, want: refusal(`"Revoked"`)},
		{set: object{"tdx/tdx_is_debuggable": true}, want: debuggable},
		{set: object{"policy_ids_unmatched": []any{object{"id": "p"}}}, want: warned},
		{set: object{"nvgpu/x-nvidia-overall-att-result": false}, want: warned},
		{set: object{"tdx/attester_type": "NVGPU"}, want: refusal("shows no TEE")},
	})
}

func TestAzureProfile(t *testing.T) {
	testProfile(t, "azure", []profileCase{
		{set: object{"x-ms-isolation-tee": nil}, want: refusal("shows no TEE")},
		{set: object{"x-ms-isolation-tee/x-ms-compliance-status": nil}, want: warned},
		{set: object{"x-ms-azurevm-kerneldebug-enabled": true}, want: debuggable},
		{set: object{"x-ms-runtime": nil, "nonce": "ours"}, want: unfresh},
	})
}

func TestGoogleProfile(t *testing.T) {
	testProfile(t, "google", []profileCase{
		{set: object{"hwmodel": "GCP_SHIELDED_VM"}, want: refusal("shows no TEE")},
		{set: object{"swname": "GCE"}, want: warned},
		{set: object{"eat_nonce": "ours"}, want: noRisk},
		{set: object{"submods/confidential_space/support_attributes": []any{"USABLE"}}, want: warned},
		{set: object{"submods/confidential_space": object{}}, want: warned},
		{set: object{"submods/nvidia_gpu/cc_mode": "DEVTOOLS"}, want: debuggable},
	})
}
