package attestation_test

import (
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/mint"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

type object = map[string]any

const (
	cpu      = "submods/cpu0/"
	evidence = cpu + "ear.veraison.annotated-evidence/"
)

var (
	noon        = NewClock().Now()
	service     = NewIssuer()
	measurement = strings.Repeat("12", 48)
	// ourNonce takes every nonce that begins with "ours" for one of this server's.
	ourNonce = attestation.Caller{Redeem: anyNonce.Redeem, Issued: func(nonce string) bool { return strings.HasPrefix(nonce, "ours") }}
)

func verifyIssued(tb testing.TB, issuer attestation.Issuer, at time.Time, token string, caller attestation.Caller) (*attestation.Result, error) {
	if issuer.Name = "as"; issuer.Keys == nil {
		issuer.Keys = service.KeySet()
	}
	return Must(attestation.NewVerifier(attestation.Config{Issuers: []attestation.Issuer{issuer}, VerifyAt: at})).Verify(tb.Context(), token, caller)
}

// Samples with no key are signed again with ours.
func TestRealTokens(t *testing.T) {
	for name, want := range map[string]struct{ profile, outcome string }{
		"openanolis-1": {"trustee-ear", "[unfresh]"}, "openanolis-2": {"trustee-simple", "[unfresh]"},
		"openanolis-3": {"trustee-ear", "is contraindicated"}, "openanolis-4": {"trustee-ear", "[issuer-warning simulated unfresh]"},
		"openanolis-5": {"trustee-ear", "shows no TEE"}, "trustee-1": {"trustee-ear", "is contraindicated"},
		"trustee-2": {"trustee-simple", "[debug unfresh]"}, "intel-1": {"intel", "[tcb-outdated unfresh]"},
		"intel-2": {"intel", "[tcb-outdated unfresh]"}, "azure-1": {"azure", "[unfresh]"},
		"azure-2": {"azure", "[issuer-warning unfresh]"}, "azure-3": {"azure", "shows no TEE"}, "azure-4": {"azure", "[unfresh]"},
		"google-1": {"google", "[unfresh]"}, "google-2": {"google", "[debug unfresh]"},
	} {
		t.Run(name, func(t *testing.T) {
			read := func(file string) []byte { return Must(os.ReadFile(filepath.Join(Shared(t, "tokens", name), file))) }
			var c struct {
				Input, Trust string
				Signed       bool
				VerifyAt     time.Time `json:"verify_at"`
				Expected     object
			}
			NoError(t, json.Unmarshal(read("case.json"), &c))
			issuer, token := attestation.Issuer{Profile: want.profile}, strings.TrimSpace(string(read(c.Input)))
			issuer.Audience, _ = c.Expected["aud"].(string)
			if c.Signed {
				issuer.Keys = read(c.Trust)
			} else if parsed, err := jose.ParseJWS(token); err == nil {
				token = service.Sign(json.RawMessage(parsed.UnverifiedPayload()))
			} else {
				token = service.Sign(json.RawMessage(token))
			}
			result, err := verifyIssued(t, issuer, c.VerifyAt, token, ourNonce)
			if !strings.HasPrefix(want.outcome, "[") {
				WantError(t, err, want.outcome)
				return
			}
			NoError(t, err)
			if fmt.Sprint(result.Env.Risks) != want.outcome || !strings.EqualFold(result.Env.TEEType, c.Expected["tee_type"].(string)) {
				t.Errorf("%s, with the risks %v", result.Env.TEEType, result.Causes)
			}
			if result.Env.TEEType == "SAMPLE" {
				c.Expected["measurement"] = nil // a constant, and no digest
			}
			wantClaims(t, result.Env, "", object{"measurement": c.Expected["measurement"], "image_digest": c.Expected["image_digest"], "debug": c.Expected["debug"]})
			_, err = verifyIssued(t, issuer, c.VerifyAt.Add(9*time.Hour), token, ourNonce)
			WantError(t, err, "expired")
			_, err = verifyIssued(t, issuer, c.VerifyAt, token[:len(token)-12]+"AAAAAAAAAA"+token[len(token)-2:], ourNonce)
			WantError(t, err, "unknown issuer")
		})
	}
}

// healthy returns each profile's claims about one TDX guest, with a nonce of ours.
func healthy(profile string) object {
	bound := object{"nonce": "ours"}
	intel := object{"attester_type": "TDX", "tdx_mrtd": measurement, "tdx_td_attributes_debug": false, "attester_tcb_status": "UpToDate", "attester_runtime_data": bound}
	claims := map[string]object{
		"trustee-ear": EAR(noon, bound),
		"trustee-simple": {
			"tee": "tdx", "customized_claims": object{"runtime_data": bound}, "evaluation-reports": []any{object{"policy-id": "default"}},
			"tcb-status": fmt.Sprintf(`{"tdx.quote.body.mr_td": %q, "tdx.quote.body.td_attributes": "0000001000000000", "tdx.tcb_verification.tcb_status": "UpToDate"}`, measurement),
		},
		"intel": {"tdx": intel, "appraisal": object{}},
		"azure": {
			"x-ms-attestation-type": "azurevm", "x-ms-runtime": object{"client-payload": object{"nonce": b64("ours")}},
			"x-ms-isolation-tee": Set(Set(maps.Clone(intel), "x-ms-attestation-type", "tdxvm"), "x-ms-compliance-status", "azure-compliant-cvm"),
		},
		"google": {
			"hwmodel": "GCP_INTEL_TDX", "swname": "CONFIDENTIAL_SPACE", "dbgstat": "disabled-since-boot", "eat_nonce": []any{"theirs", "ours"},
			"tdx": object{"gcp_attester_tcb_status": "UpToDate"}, "submods": object{"container": object{"image_digest": "sha256:" + measurement[:64]}},
		},
	}[profile]
	return Set(Set(claims, "iat", noon.Unix()), "exp", noon.Add(time.Hour).Unix())
}

func TestWhatEachProfileMakesOfAToken(t *testing.T) {
	aGPU := func(status, kind string, claims, bound object) object {
		return object{"ear.status": status, "ear.veraison.annotated-evidence": object{kind: claims, "runtime_data_claims": bound}}
	}
	snp := func(debug any) object {
		return object{"measurement": base64.StdEncoding.EncodeToString(slices.Repeat([]byte{0x12}, 48)), "policy_debug_allowed": debug, "reported_tcb_snp": "24"}
	}
	for profile, cases := range map[string][]struct {
		change  object
		outcome string // the risks, or what the error says
	}{
		"trustee-ear": {
			{object{cpu + "ear.status": "warning"}, "[issuer-warning]"},
			{object{cpu + "ear.status": "none"}, "[issuer-warning]"},
			{object{cpu + "ear.status": nil}, "unknown status"},
			{object{cpu + "ear.trustworthiness-vector/hardware": 97}, "is contraindicated"},
			{object{cpu + "ear.trustworthiness-vector/executables": 33}, "[issuer-warning]"},
			{object{cpu + "ear.appraisal-policy-id": "allow-all"}, `the policy "allow-all"`},
			{object{"submods/cpu1": object{}}, "one CPU, and has 2"},
			{object{"submods/gpu0": aGPU("affirming", "nvidia", object{"measres": "success", "dbgstat": "disabled", "secboot": true}, object{"nonce": "ours"})}, "[]"},
			{object{"submods/gpu0": aGPU("contraindicated", "nvidia", object{}, nil)}, `"gpu0" is contraindicated`},
			{object{"submods/switch3": aGPU("warning", "nvidia", object{}, nil)}, "[issuer-warning]"},
			{object{"submods/gpu0": aGPU("affirming", "nvidia", object{"dbgstat": "enabled"}, nil)}, "[debug]"},
			{object{"submods/gpu0": aGPU("affirming", "sampledevice", object{}, nil)}, "[simulated]"},
			{object{"submods/gpu0": aGPU("affirming", "nvidia", object{}, object{"nonce": "another guest's"})}, "another nonce than the CPU"},
			{object{evidence + "tdx/nvidia_gpu.0": object{"measres": "fail"}}, "[issuer-warning]"},
			{object{evidence + "tdx/quote/body/td_attributes": "0100001000000000"}, "[debug]"},
			{object{evidence + "tdx/quote/body/td_attributes": nil}, "[debug]"},
			{object{evidence + "tdx/td_attributes/debug": true}, "[debug]"},
			{object{evidence + "tdx/quote/body/mr_td": "12"}, "impossible length"},
			{object{evidence + "tdx/tcb_status": "SWHardeningNeeded"}, "[tcb-outdated]"},
			{object{evidence + "tdx/tcb_status": "TerminalStatus"}, `the TCB status is "TerminalStatus"`},
			{object{evidence + "tdx/collateral_expiration_status": "1"}, "[tcb-unchecked]"},
			{object{evidence + "tdx": nil, evidence + "az-snp-vtpm": snp("false")}, "[]"},
			{object{evidence + "tdx": nil, evidence + "snp": snp("1")}, "[debug]"},
			{object{evidence + "tdx": nil, evidence + "snp": snp("maybe")}, "is not true or false"},
			{object{evidence + "tdx": nil, evidence + "tpm": object{}}, "shows no TEE"},
			{object{evidence + "sample": object{}}, "one kind of evidence, and has 2"},
			{object{evidence + "runtime_data_claims/tee-pubkey": object{"kty": "oct", "k": "AA"}}, "private or symmetric"},
			{object{evidence + "runtime_data_claims/nonce": "the KBS's"}, "[unfresh]"},
			{object{"exp": nil}, `no "exp"`},
			{object{"exp": noon.Unix()}, "expired"},
			{object{"nbf": noon.Unix() + 61}, "not valid until"},
			{object{"iat": noon.Unix() + 61}, "in the future"},
			{object{"aud": "sigstore"}, "no audience is configured"},
		},
		"trustee-simple": {
			{object{"tee": "sample"}, "one CPU, and has 2"},
			{object{"tcb-status": "UpToDate"}, "does not hold JSON"},
			{object{"tcb-status": nil}, "[debug]"},
			{object{"evaluation-reports": []any{object{"policy-id": "lax"}}}, `the policy "lax"`},
			{object{"submods": object{}}, "it is an EAR"},
		},
		"intel": {
			{object{"tdx/attester_tcb_status": "OUT_OF_DATE_CONFIG_NEEDED"}, "[tcb-outdated]"},
			{object{"tdx/attester_tcb_status": "Revoked"}, `"Revoked"`},
			{object{"tdx/tdx_is_debuggable": true}, "[debug]"},
			{object{"policy_ids_unmatched": []any{object{"id": "p"}}}, "[issuer-warning]"},
			{object{"nvgpu/x-nvidia-overall-att-result": false}, "[issuer-warning]"},
			{object{"tdx/attester_type": "NVGPU"}, "shows no TEE"},
		},
		"azure": {
			{object{"x-ms-isolation-tee": nil}, "shows no TEE"},
			{object{"x-ms-isolation-tee/x-ms-compliance-status": nil}, "[issuer-warning]"},
			{object{"x-ms-azurevm-kerneldebug-enabled": true}, "[debug]"},
			{object{"x-ms-runtime": nil, "nonce": "ours"}, "[unfresh]"},
		},
		"google": {
			{object{"hwmodel": "GCP_SHIELDED_VM"}, "shows no TEE"},
			{object{"swname": "GCE"}, "[issuer-warning]"},
			{object{"eat_nonce": "ours"}, "[]"},
			{object{"submods/confidential_space/support_attributes": []any{"USABLE"}}, "[issuer-warning]"},
			{object{"submods/confidential_space": object{}}, "[issuer-warning]"},
			{object{"submods/nvidia_gpu/cc_mode": "DEVTOOLS"}, "[debug]"},
		},
	} {
		issuer := attestation.Issuer{Profile: profile, Owner: "cloud"}
		result, err := verifyIssued(t, issuer, noon, service.Sign(healthy(profile)), ourNonce)
		wantRisks(t, result, err)
		wantClaims(t, result.Env, "", object{"tee_type": "TDX", "debug": false, "tcb_status": "UpToDate", "source": "issuer", "issuer": "as", "owner": "cloud", "attested_at": noon})
		if result.Env.Measurement != measurement && result.Env.ImageDigest != "sha256:"+measurement[:64] {
			t.Errorf("%s: %+v", profile, result.Env)
		}
		for _, c := range cases {
			claims := healthy(profile)
			for path, value := range c.change {
				Set(claims, path, value)
			}
			result, err := verifyIssued(t, issuer, noon, service.Sign(claims), ourNonce)
			if got := fmt.Sprint(err); err == nil && fmt.Sprint(result.Env.Risks) != c.outcome {
				t.Errorf("%s with %v: the risks %v, want %s", profile, c.change, result.Causes, c.outcome)
			} else if err != nil && !strings.Contains(got, c.outcome) {
				t.Errorf("%s with %v: %v, want %s", profile, c.change, err, c.outcome)
			}
		}
	}
}

func TestAnIssuersSettings(t *testing.T) {
	issuer := attestation.Issuer{Profile: "trustee-ear", Issuer: "as", Audience: "us", PolicyIDs: []string{"strict"}, KeepClaims: []string{"gce/project", "gce.zone", "absent/x"}}
	token := func(path string, value any) string {
		claims := Set(healthy("trustee-ear"), cpu+"ear.appraisal-policy-id", "strict")
		claims["iss"], claims["aud"], claims["gce"] = "as", "us", object{"project": "p", "zone": "z", "other": "o"}
		return service.Sign(Set(claims, path, value))
	}
	result, err := verifyIssued(t, issuer, noon, token("aud", []string{"them", "us"}), ourNonce)
	wantRisks(t, result, err)
	if kept := string(Must(strictjson.Marshal(result.Env.Claims))); kept != `{"gce":{"project":"p","zone":"z"}}` {
		t.Errorf("kept %s", kept)
	}
	for says, token := range map[string]string{
		`audience "them"`: token("aud", "them"), `audience "x"`: token("aud", []string{"x", "y"}), `no "aud"`: token("aud", nil),
		`"iss" is "other"`: token("iss", "other"), "not among the issuer's policy_ids": token(cpu+"ear.appraisal-policy-id", "default"),
		`unknown issuer "https://evil"`: NewIssuer().Sign(object{"iss": "https://evil"}),
	} {
		_, err := verifyIssued(t, issuer, noon, token, ourNonce)
		WantError(t, err, says)
	}
	for says, bad := range map[string]attestation.Issuer{
		`did you mean "google"`:  {Profile: "gogle"},
		"give either":            {Profile: "google"},
		"is not an https URL":    {Profile: "google", KeysURL: "http://keys.example/jwks"},
		"there is no public key": {Profile: "google", Keys: []byte("hello")},
		"private or symmetric":   {Profile: "google", Keys: []byte(`{"keys": [{"kty": "oct", "k": "AA"}]}`)},
	} {
		bad.Name = "as"
		_, err := attestation.NewVerifier(attestation.Config{Issuers: []attestation.Issuer{bad}})
		WantError(t, err, `issuer "as"`, says)
	}
}

func TestAHeaderIsNeverTrustedOnItsOwn(t *testing.T) {
	ours, theirs := mint.NewIntel(), mint.NewIntel()
	sign := func(signer mint.Identity, header object) string {
		return Must(Must(jose.NewPrivateKey(signer.Key)).SignBytes(jose.ES256, Must(json.Marshal(Set(header, "alg", jose.ES256))), Must(json.Marshal(healthy("trustee-ear")))))
	}
	issuer := attestation.Issuer{Profile: "trustee-ear", Keys: mint.PEM(ours.Root)}
	for _, encode := range []func([]byte) string{base64.StdEncoding.EncodeToString, base64.RawURLEncoding.EncodeToString, func(der []byte) string {
		return string(mint.PEM(mint.Identity{Cert: &x509.Certificate{Raw: der}}))
	}} {
		chain := func(ids ...mint.Identity) (x5c []string) {
			for _, id := range ids {
				x5c = append(x5c, encode(id.Cert.Raw))
			}
			return x5c
		}
		for _, header := range []object{{"x5c": chain(ours.TCBSigner)}, {"jwk": object{"x5c": chain(ours.TCBSigner, ours.Root)}}} {
			result, err := verifyIssued(t, issuer, noon, sign(ours.TCBSigner, header), ourNonce)
			wantRisks(t, result, err)
		}
		for _, header := range []object{
			{"x5c": chain(theirs.TCBSigner, theirs.Root)}, {"x5c": chain(theirs.TCBSigner, ours.Root)}, {"x5c": chain(ours.TCBSigner, theirs.TCBSigner)},
			{"jwk": Set(Must(decode(Must(jose.NewPublicKey(theirs.TCBSigner.Key.Public())).JWK())), "x5c", chain(ours.TCBSigner))},
		} {
			_, err := verifyIssued(t, issuer, noon, sign(theirs.TCBSigner, header), ourNonce)
			WantError(t, err, "no configured key signed")
		}
	}
}

func decode(data []byte) (o object, err error) {
	err = json.Unmarshal(data, &o)
	return o, err
}

func TestKeysFollowRotation(t *testing.T) {
	var published atomic.Pointer[TokenIssuer]
	var fetches atomic.Int32
	keys := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch current := published.Load(); {
		case current == nil:
			w.WriteHeader(http.StatusBadGateway)
		case r.URL.Path == "/jwks":
			fetches.Add(1)
			_, _ = w.Write(current.KeySet())
		default:
			fmt.Fprintf(w, `{"jwks_uri": "https://%s/jwks"}`, r.Host)
		}
	}))
	defer keys.Close()
	clock, roots, first, second := NewClock(), x509.NewCertPool(), NewIssuer(), NewIssuer()
	roots.AddCert(keys.Certificate())
	config := attestation.Config{
		Issuers: []attestation.Issuer{{Name: "as", Profile: "trustee-ear", KeysURL: keys.URL + "/.well-known/openid-configuration"}},
		Now:     clock.Now, Log: slog.New(slog.DiscardHandler),
	}
	v := Must(attestation.NewVerifier(config))
	check := func(after time.Duration, signer TokenIssuer, says string, wantFetches int32) {
		t.Helper()
		clock.Advance(after)
		if _, err := v.Verify(t.Context(), signer.Sign(EAR(clock.Now(), nil)), ourNonce); !strings.Contains(fmt.Sprint(err), says) || fetches.Load() != wantFetches {
			t.Errorf("got %v after %d fetches, want %s after %d", err, fetches.Load(), says, wantFetches)
		}
	}
	const ok = "<nil>"
	published.Store(&first)
	check(0, first, "outbound calls are off", 0)

	config.Fetching = &attestation.Fetching{Roots: roots}
	v = Must(attestation.NewVerifier(config))
	check(0, first, ok, 1)
	for range 20 {
		check(time.Second, NewIssuer(), "unknown issuer", 1)
	}
	published.Store(&second)
	check(11*time.Second, second, ok, 2)
	check(0, first, "unknown issuer", 2)

	published.Store(&first)
	check(11*time.Minute, second, "unknown issuer", 3) // a key that was withdrawn
	published.Store(nil)
	check(23*time.Hour, first, ok, 3)
	check(2*time.Hour, first, "could not be fetched: the service answered 502", 3)
}

func TestOneServiceWithTwoProfiles(t *testing.T) {
	v := Must(attestation.NewVerifier(attestation.Config{VerifyAt: noon, Issuers: []attestation.Issuer{
		{Name: "ear", Profile: "trustee-ear", Keys: service.KeySet()},
		{Name: "simple", Profile: "trustee-simple", Keys: service.KeySet()},
	}}))
	if result := Must(v.Verify(t.Context(), service.Sign(healthy("trustee-simple")), ourNonce)); result.Env.Issuer != "simple" {
		t.Errorf("the issuer is %q", result.Env.Issuer)
	}
}
