package attestation_test

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

type object = map[string]any

// Paths in an EAR.
const (
	cpu      = "submods/cpu0/"
	evidence = cpu + "ear.veraison.annotated-evidence/"
)

var (
	noon        = NewClock().Now()
	service     = NewIssuer()
	measurement = strings.Repeat("12", 48)

	// anyNonce redeems every nonce.
	anyNonce = attestation.Caller{Redeem: func(context.Context, string) error { return nil }}
	// ourNonce takes every nonce that begins with "ours" for one of this server's.
	ourNonce = attestation.Caller{
		Redeem: anyNonce.Redeem,
		Issued: func(nonce string) bool { return strings.HasPrefix(nonce, "ours") },
	}
)

func b64(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }

func jwkObject(key *jose.PublicKey) object {
	var jwk object
	err := json.Unmarshal(key.JWK(), &jwk)
	return Must(jwk, err)
}

func newVerifier(config attestation.Config) *attestation.Verifier {
	return Must(attestation.NewVerifier(config))
}

func devVerifier() *attestation.Verifier {
	return newVerifier(attestation.Config{Simulator: Simulator(), Now: NewClock().Now})
}

// attest returns a token whose evidence binds one runtime data, and which carries another.
func attest(spec simulator.Spec, bound, sent string) string {
	var reportData [64]byte
	if bound != "" {
		reportData = Must(envelope.Bind([]byte(bound))).ReportData()
	}
	guest := Must(Simulator().Launch(spec))
	e := Must(guest.Evidence(reportData))
	if sent != "" {
		e.RuntimeData = []byte(sent)
	}
	return Must(e.Token())
}

// verifyIssued trusts one issuer, named "as", which by default has the keys of service.
func verifyIssued(
	tb testing.TB, issuer attestation.Issuer, at time.Time, token string, caller attestation.Caller,
) (*attestation.Result, error) {
	issuer.Name = "as"
	if issuer.Keys == nil {
		issuer.Keys = service.KeySet()
	}
	v := newVerifier(attestation.Config{Issuers: []attestation.Issuer{issuer}, VerifyAt: at})
	return v.Verify(tb.Context(), token, caller)
}

// healthy returns a profile's claims about one TDX guest, with a nonce of ours.
func healthy(profile string) object {
	bound := object{"nonce": "ours"}
	intel := object{
		"attester_type":           "TDX",
		"tdx_mrtd":                measurement,
		"tdx_td_attributes_debug": false,
		"attester_tcb_status":     "UpToDate",
		"attester_runtime_data":   bound,
	}
	var claims object
	switch profile {
	case "trustee-ear":
		claims = EAR(noon, bound)
	case "trustee-simple":
		claims = object{
			"tee":                "tdx",
			"customized_claims":  object{"runtime_data": bound},
			"evaluation-reports": []any{object{"policy-id": "default"}},
			"tcb-status": string(Must(json.Marshal(object{
				"tdx.quote.body.mr_td":            measurement,
				"tdx.quote.body.td_attributes":    "0000001000000000",
				"tdx.tcb_verification.tcb_status": "UpToDate",
			}))),
		}
	case "intel":
		claims = object{"tdx": intel, "appraisal": object{}}
	case "azure":
		intel["x-ms-attestation-type"] = "tdxvm"
		intel["x-ms-compliance-status"] = "azure-compliant-cvm"
		claims = object{
			"x-ms-attestation-type": "azurevm",
			"x-ms-runtime":          object{"client-payload": object{"nonce": b64("ours")}},
			"x-ms-isolation-tee":    intel,
		}
	case "google":
		claims = object{
			"hwmodel":   "GCP_INTEL_TDX",
			"swname":    "CONFIDENTIAL_SPACE",
			"dbgstat":   "disabled-since-boot",
			"eat_nonce": []any{"theirs", "ours"},
			"tdx":       object{"gcp_attester_tcb_status": "UpToDate"},
			"submods":   object{"container": object{"image_digest": "sha256:" + measurement[:64]}},
		}
	}
	claims["iat"] = noon.Unix()
	claims["exp"] = noon.Add(time.Hour).Unix()
	return claims
}

// changed returns a profile's healthy token, with values set or removed at some paths.
func changed(profile string, changes object) string {
	claims := healthy(profile)
	for path, value := range changes {
		Set(claims, path, value)
	}
	return service.Sign(claims)
}

func verifyChanged(tb testing.TB, profile string, changes object) (*attestation.Result, error) {
	return verifyIssued(tb, attestation.Issuer{Profile: profile}, noon, changed(profile, changes), ourNonce)
}

// wantRisks requires exactly these risks, each with a cause.
func wantRisks(tb testing.TB, result *attestation.Result, err error, want ...env.Risk) {
	tb.Helper()
	NoError(tb, err)
	slices.Sort(want)
	if !slices.Equal(result.Env.Risks, want) || len(result.Causes) != len(want) {
		tb.Errorf("risks %v because %v, want %v", result.Env.Risks, result.Causes, want)
	}
}

// wantRisk requires exactly one risk, with a cause that says something.
func wantRisk(tb testing.TB, result *attestation.Result, err error, risk env.Risk, says string) {
	tb.Helper()
	wantRisks(tb, result, err, risk)
	if !strings.Contains(result.Causes[risk], says) {
		tb.Errorf("the cause is %q, want %q", result.Causes[risk], says)
	}
}

// wantClaims looks for each name under prefix, and then at the top. A nil value means that the claim is absent.
func wantClaims(tb testing.TB, e *env.Env, prefix string, want object) {
	tb.Helper()
	for name, value := range want {
		if group, isGroup := value.(object); isGroup {
			wantClaims(tb, e, prefix+name+".", group)
			continue
		}
		claim := env.Lookup(prefix + name)
		if claim == nil {
			claim = env.Lookup(name)
		}
		if got := claim.Value(e); !reflect.DeepEqual(got, value) {
			tb.Errorf("%s = %v, want %v", claim.Path(), got, value)
		}
	}
}
