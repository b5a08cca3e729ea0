package attestation_test

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func devVerifier() *attestation.Verifier {
	return Must(attestation.NewVerifier(attestation.Config{Simulator: Simulator(), Now: NewClock().Now}))
}

// attest returns a token whose evidence binds one runtime data, and which carries another.
func attest(spec simulator.Spec, bound, sent string) string {
	var reportData [64]byte
	if bound != "" {
		reportData = Must(envelope.Bind([]byte(bound))).ReportData()
	}
	e := Must(Must(Simulator().Launch(spec)).Evidence(reportData))
	if sent != "" {
		e.RuntimeData = []byte(sent)
	}
	return Must(e.Token())
}

var anyNonce = attestation.Caller{Redeem: func(context.Context, string) error { return nil }}

func TestSimulatedGuests(t *testing.T) {
	const runtimeData = `{"nonce":"n"}`
	specs := []simulator.Spec{{TEE: "tdx", Version: 4}, {TEE: "tdx", Version: 5}}
	for i, product := range []string{"Milan", "Milan", "Genoa", "Turin"} {
		specs = append(specs, simulator.Spec{TEE: "snp", Product: product, Version: 2 + i}, simulator.Spec{TEE: "snp", Product: product, Version: 2 + i, VLEK: true})
	}
	v, production := devVerifier(), Must(attestation.NewVerifier(attestation.Config{}))
	for _, healthy := range specs {
		healthy.Measurement[0], healthy.InitData[0] = 0xab, 0xcd
		t.Run(fmt.Sprint(healthy.TEE, healthy.Version, healthy.Product, healthy.VLEK), func(t *testing.T) {
			verify := func(change func(*simulator.Spec)) (*attestation.Result, error) {
				spec := healthy
				change(&spec)
				return v.Verify(t.Context(), attest(spec, runtimeData, runtimeData), anyNonce)
			}
			result, err := verify(func(*simulator.Spec) {})
			wantRisks(t, result, err, env.RiskSimulated)
			if e := result.Env; e.Measurement != "ab"+strings.Repeat("00", 47) || !strings.HasPrefix(e.InitData, "cd00") || *e.Debug ||
				e.TCBStatus != env.UpToDate || e.SNP.Product != healthy.Product || e.Source != env.SourceEvidence ||
				(e.Owner != "") != healthy.VLEK || (e.PlatformID == "") != healthy.VLEK || !e.AttestedAt.Equal(NewClock().Now()) {
				t.Errorf("claims: %+v", e)
			}
			result, err = verify(func(s *simulator.Spec) { s.Debug = true })
			wantRisks(t, result, err, env.RiskSimulated, env.RiskDebug)
			result, err = verify(func(s *simulator.Spec) { s.Outdated = true })
			wantRisks(t, result, err, env.RiskSimulated, env.RiskTCBOutdated)
			_, err = verify(func(s *simulator.Spec) { s.Revoked = true })
			WantError(t, err, "revocation:", "is revoked")
			_, err = production.Verify(t.Context(), attest(healthy, "", ""), anyNonce)
			WantError(t, err, "root (simulated evidence needs --dev")
		})
	}
}

func TestSimulatorIsKeptInItsFolder(t *testing.T) {
	dir := t.TempDir()
	_, err := simulator.Open(dir)
	WantError(t, err, "serve --dev")
	v := Must(attestation.NewVerifier(attestation.Config{Simulator: Must(simulator.Create(dir))}))
	for _, tee := range []string{"tdx", "snp"} {
		guest := Must(Must(simulator.Create(dir)).Launch(simulator.Spec{TEE: tee}))
		result, err := v.Verify(t.Context(), Must(Must(guest.Evidence([64]byte{})).Token()), anyNonce)
		wantRisks(t, result, err, env.RiskSimulated, env.RiskUnfresh)
		_, err = v.Verify(t.Context(), attest(simulator.Spec{TEE: tee}, "", ""), anyNonce)
		WantError(t, err, "that server's simulator")
	}
}

func TestRuntimeData(t *testing.T) {
	v, spec := devVerifier(), simulator.Spec{TEE: "tdx"}
	key := Must(jose.GenerateKey(jose.ES256)).Public
	withKey := fmt.Sprintf(`{"tee-pubkey":%s,"nonce":"n1","additional-evidence":""}`, key.JWK())
	var redeemed []string
	caller := attestation.Caller{Redeem: func(_ context.Context, nonce string) error {
		redeemed = append(redeemed, nonce)
		return nil
	}}

	result, err := v.Verify(t.Context(), attest(spec, withKey, withKey), caller)
	wantRisks(t, result, err, env.RiskSimulated)
	if result.KeyThumbprint != key.Thumbprint() || string(result.Key) != string(key.JWK()) {
		t.Errorf("key %s", result.Key)
	}

	asText := Must(Must(Simulator().Launch(spec)).Evidence(Must(envelope.Bind([]byte(withKey))).TextReportData()))
	asText.RuntimeData = []byte(withKey)
	result, err = v.Verify(t.Context(), Must(asText.Token()), caller)
	wantRisks(t, result, err, env.RiskSimulated)

	for _, unfresh := range []string{"", "null", `{"tee-pubkey":` + string(key.JWK()) + `}`} {
		result, err = v.Verify(t.Context(), attest(spec, unfresh, unfresh), caller)
		wantRisks(t, result, err, env.RiskSimulated, env.RiskUnfresh)
	}
	result, err = v.Verify(t.Context(), attest(spec, withKey, withKey), attestation.Caller{})
	wantRisks(t, result, err, env.RiskSimulated, env.RiskUnfresh)

	private := strings.Replace(withKey, `"kty"`, `"d":"AQ","kty"`, 1)
	for _, c := range [][3]string{
		{withKey, strings.Replace(withKey, "n1", "n2", 1), "does not match"},
		{`{"nonce":"n1"}`, withKey, "does not match"},
		{"", withKey, "does not match"},
		{private, private, "private or symmetric"},
		{`{"nonce":1}`, `{"nonce":1}`, "nonce must be a string"},
	} {
		_, err := v.Verify(t.Context(), attest(spec, c[0], c[1]), caller)
		WantError(t, err, c[2])
	}
	_, err = v.Verify(t.Context(), attest(simulator.Spec{TEE: "tdx", Revoked: true}, withKey, withKey), caller)
	WantError(t, err, "revoked")
	if fmt.Sprint(redeemed) != "[n1 n1]" {
		t.Errorf("redeemed %v; refused evidence must spend no nonce", redeemed)
	}

	spent := errors.New("spent")
	_, err = v.Verify(t.Context(), attest(spec, withKey, withKey), attestation.Caller{Redeem: func(context.Context, string) error { return spent }})
	if !errors.Is(err, spent) {
		t.Errorf("a refused nonce: %v", err)
	}
}

func b64(text string) string { return base64.StdEncoding.EncodeToString([]byte(text)) }

func TestBareClaims(t *testing.T) {
	v, trusted := devVerifier(), attestation.Caller{MayAssert: func() error { return nil }}
	result, err := v.Verify(t.Context(), b64(`{"tee_type":"sev-snp","measurement":"0x12AB","rack":"r7"}`), trusted)
	wantRisks(t, result, err, env.RiskAsserted)
	if e := result.Env; e.TEEType != "SNP" || e.Measurement != "12ab" || e.Claims["rack"] != "r7" || e.Source != env.SourceAsserted || e.Debug != nil {
		t.Errorf("claims: %+v", e)
	}
	result, err = v.Verify(t.Context(), b64(`{"debug":true,"tcb_status":"OutOfDate"}`), trusted)
	wantRisks(t, result, err, env.RiskAsserted, env.RiskDebug, env.RiskTCBOutdated)

	for claims, want := range map[string]string{
		`{"source":"evidence"}`: "source cannot be asserted", `{"risks":[]}`: "risks cannot be asserted",
		`{"issuer":"x"}`: "issuer cannot be asserted", `{"attested_at":null}`: "attested_at cannot be asserted",
		`{"tcb_status":"Revoked"}`: "revoked", `{"debug":"no"}`: "true or false",
	} {
		_, err := v.Verify(t.Context(), b64(claims), trusted)
		WantError(t, err, want)
	}
	_, err = v.Verify(t.Context(), b64(`{"tee_type":"TDX"}`), attestation.Caller{})
	WantError(t, err, "bare claims prove nothing")
	_, err = v.Verify(t.Context(), b64(`{"tee_type":"TDX"}`), attestation.Caller{MayAssert: func() error { return errors.New("no right") }})
	WantError(t, err, "no right")
}

func TestMalformedTokens(t *testing.T) {
	v := devVerifier()
	for _, c := range []struct {
		token string
		kind  error
		says  string
	}{
		{"not base64!", attestation.ErrMalformed, "neither a JWT nor base64"},
		{b64("text"), attestation.ErrMalformed, "invalid JSON"},
		{b64("null"), attestation.ErrMalformed, "must be an object"},
		{b64("[]"), attestation.ErrMalformed, "must be an object"},
		{b64(`{"tee":"tdx","tee":"snp","evidence":{}}`), attestation.ErrMalformed, "duplicate"},
		{"e30.e30.e30", attestation.ErrInvalid, "JWT"},
		{b64(`{"evidence":{}}`), attestation.ErrInvalid, `needs a "tee"`},
		{b64(`{"tee":"sgx","evidence":{}}`), attestation.ErrInvalid, `"sgx" is not supported`},
		{b64(`{"tee":"tdx","evidence":null}`), attestation.ErrInvalid, "cut short"},
		{b64(`{"tee":"tdx","evidence":{"quote":"!"}}`), attestation.ErrInvalid, "quote must be a base64 string"},
		{b64(`{"tee":"snp","evidence":{}}`), attestation.ErrInvalid, `either "report" or "attestation_report"`},
		{b64(`{"tee":"snp","evidence":{"report":"AAAA"}}`), attestation.ErrInvalid, "3 bytes, not 1184"},
		{b64(`{"tee":"snp","evidence":{"attestation_report":{}}}`), attestation.ErrInvalid, "family_id has 0 bytes"},
		{b64(`{"tee":"snp","evidence":{"attestation_report":{"chip_id":[256]}}}`), attestation.ErrInvalid, "from 0 to 255"},
	} {
		_, err := v.Verify(t.Context(), c.token, anyNonce)
		if WantError(t, err, c.says); !errors.Is(err, c.kind) {
			t.Errorf("%s: got %v, want %v", c.token, err, c.kind)
		}
	}
}

func TestBadMinimumTCB(t *testing.T) {
	for product, want := range map[string]string{"milan": `did you mean "Milan"`, "Genoa": "fmc only for Turin"} {
		_, err := attestation.NewVerifier(attestation.Config{MinimumTCB: map[string]attestation.SNPTCB{product: {FMC: 1}}})
		WantError(t, err, want)
	}
}

// The libraries' own options are written to by each call, and refuse good evidence when shared.
func TestConcurrentUse(t *testing.T) {
	v := devVerifier()
	tokens := []string{attest(simulator.Spec{TEE: "tdx"}, "", ""), attest(simulator.Spec{TEE: "snp"}, "", "")}
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for i := range 20 {
				if _, err := v.Verify(t.Context(), tokens[i%2], anyNonce); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
}

func TestOwners(t *testing.T) {
	for _, spec := range []simulator.Spec{{TEE: envelope.TDX}, {TEE: envelope.SNP}} {
		id := Must(devVerifier().Verify(t.Context(), attest(spec, "", ""), anyNonce)).Env.PlatformID
		v := Must(attestation.NewVerifier(attestation.Config{Simulator: Simulator(), Owners: map[string][]string{"ours": {"0x" + strings.ToUpper(id)}}}))
		for spec.Machine = range map[string]bool{"": true, "another": true} {
			if owner := Must(v.Verify(t.Context(), attest(spec, "", ""), anyNonce)).Env.Owner; (owner == "ours") != (spec.Machine == "") {
				t.Errorf("%+v has the owner %q", spec, owner)
			}
		}
		_, err := attestation.NewVerifier(attestation.Config{Owners: map[string][]string{"a": {id}, "b": {id}}})
		WantError(t, err, "has two owners")
	}
	_, err := attestation.NewVerifier(attestation.Config{Owners: map[string][]string{"a": {"abcd"}}})
	WantError(t, err, `owner "a"`, "impossible length")
}
