package attestation_test

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestSimulatedGuests(t *testing.T) {
	specs := []simulator.Spec{
		{TEE: "tdx", Version: 4},
		{TEE: "tdx", Version: 5},
		{TEE: "snp", Version: 2, Product: "Milan"},
		{TEE: "snp", Version: 2, Product: "Milan", VLEK: true},
		{TEE: "snp", Version: 3, Product: "Milan"},
		{TEE: "snp", Version: 3, Product: "Milan", VLEK: true},
		{TEE: "snp", Version: 4, Product: "Genoa"},
		{TEE: "snp", Version: 4, Product: "Genoa", VLEK: true},
		{TEE: "snp", Version: 5, Product: "Turin"},
		{TEE: "snp", Version: 5, Product: "Turin", VLEK: true},
	}
	dev := devVerifier()
	production := newVerifier(attestation.Config{})
	for _, healthy := range specs {
		healthy.Measurement[0] = 0xab
		healthy.InitData[0] = 0xcd
		t.Run(fmt.Sprint(healthy.TEE, healthy.Version, healthy.Product, healthy.VLEK), func(t *testing.T) {
			verify := func(change func(*simulator.Spec)) (*attestation.Result, error) {
				const runtimeData = `{"nonce":"n"}`
				spec := healthy
				change(&spec)
				return dev.Verify(t.Context(), attest(spec, runtimeData, runtimeData), anyNonce)
			}
			result, err := verify(func(*simulator.Spec) {})
			wantRisks(t, result, err, env.RiskSimulated)
			wantClaimsOfSpec(t, result.Env, healthy)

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

func wantClaimsOfSpec(t *testing.T, e *env.Env, spec simulator.Spec) {
	t.Helper()
	wantClaims(t, e, "", object{
		"measurement": hex.EncodeToString(spec.Measurement[:]),
		"debug":       false,
		"tcb_status":  env.UpToDate,
		"source":      env.SourceEvidence,
		"attested_at": noon,
	})
	if !strings.HasPrefix(e.InitData, hex.EncodeToString(spec.InitData[:])) {
		t.Errorf("init_data = %s, want %x", e.InitData, spec.InitData)
	}
	if e.SNP.Product != spec.Product {
		t.Errorf("snp.product = %q, want %q", e.SNP.Product, spec.Product)
	}
	if hasOwner := e.Owner != ""; hasOwner != spec.VLEK {
		t.Errorf("owner = %q; there must be one exactly if a VLEK signs", e.Owner)
	}
	if isMasked := e.PlatformID == ""; isMasked != spec.VLEK {
		t.Errorf("platform_id = %q; it must be absent exactly if a VLEK signs", e.PlatformID)
	}
}

func TestSimulatorIsKeptInItsFolder(t *testing.T) {
	Slow(t)
	dir := t.TempDir()
	_, err := simulator.Open(dir)
	WantError(t, err, "serve --dev")
	v := newVerifier(attestation.Config{Simulator: Must(simulator.Create(dir))})
	for _, tee := range []string{"tdx", "snp"} {
		reopened := Must(simulator.Create(dir))
		guest := Must(reopened.Launch(simulator.Spec{TEE: tee}))
		token := Must(Must(guest.Evidence([64]byte{})).Token())
		result, err := v.Verify(t.Context(), token, anyNonce)
		wantRisks(t, result, err, env.RiskSimulated, env.RiskUnfresh)
		_, err = v.Verify(t.Context(), attest(simulator.Spec{TEE: tee}, "", ""), anyNonce)
		WantError(t, err, "that server's simulator")
	}
}

func TestBareClaims(t *testing.T) {
	v := devVerifier()
	trusted := attestation.Caller{MayAssert: func() error { return nil }}
	result, err := v.Verify(t.Context(), b64(`{"tee_type":"sev-snp","measurement":"0x12AB","rack":"r7"}`), trusted)
	wantRisks(t, result, err, env.RiskAsserted)
	wantClaims(t, result.Env, "", object{
		"tee_type":    "SNP",
		"measurement": "12ab",
		"source":      env.SourceAsserted,
		"debug":       nil,
	})
	if result.Env.Claims["rack"] != "r7" {
		t.Errorf("env.claims = %v, want the unknown claim in it", result.Env.Claims)
	}
	result, err = v.Verify(t.Context(), b64(`{"debug":true,"tcb_status":"OutOfDate"}`), trusted)
	wantRisks(t, result, err, env.RiskAsserted, env.RiskDebug, env.RiskTCBOutdated)

	for claims, says := range map[string]string{
		`{"source":"evidence"}`:    "source cannot be asserted",
		`{"risks":[]}`:             "risks cannot be asserted",
		`{"issuer":"x"}`:           "issuer cannot be asserted",
		`{"attested_at":null}`:     "attested_at cannot be asserted",
		`{"tcb_status":"Revoked"}`: "revoked",
		`{"debug":"no"}`:           "true or false",
	} {
		_, err := v.Verify(t.Context(), b64(claims), trusted)
		WantError(t, err, says)
	}
}

func TestBareClaimsNeedPermission(t *testing.T) {
	v := devVerifier()
	token := b64(`{"tee_type":"TDX"}`)
	_, err := v.Verify(t.Context(), token, attestation.Caller{})
	WantError(t, err, "bare claims prove nothing")
	_, err = v.Verify(t.Context(), token, attestation.Caller{MayAssert: func() error { return errors.New("no right") }})
	WantError(t, err, "no right")
}

func TestMalformedTokens(t *testing.T) {
	v := devVerifier()
	wantRefused := func(token string, kind error, says string) {
		t.Helper()
		_, err := v.Verify(t.Context(), token, anyNonce)
		WantError(t, err, says)
		if !errors.Is(err, kind) {
			t.Errorf("%s: got %v, want %v", token, err, kind)
		}
	}
	for token, says := range map[string]string{
		"not base64!": "neither a JWT nor base64",
		b64("text"):   "invalid JSON",
		b64("null"):   "must be an object",
		b64("[]"):     "must be an object",
		b64(`{"tee":"tdx","tee":"snp","evidence":{}}`): "duplicate",
	} {
		wantRefused(token, attestation.ErrMalformed, says)
	}
	wantRefused("e30.e30.e30", attestation.ErrInvalid, "JWT")
	for document, says := range map[string]string{
		`{"evidence":{}}`:                                                   `needs a "tee"`,
		`{"tee":"sgx","evidence":{}}`:                                       `"sgx" is not supported`,
		`{"tee":"","evidence":{}}`:                                          `"" is not supported`,
		`{"tee":"aztdxvtpm","evidence":{}}`:                                 `it has no "tpm_quote"`,
		`{"tee":"azsnpvtpm","evidence":{}}`:                                 `it has no "tpm_quote"`,
		`{"tee":"tdx","evidence":null}`:                                     "cut short",
		`{"tee":"tdx","evidence":{"quote":"!"}}`:                            "quote must be a base64 string",
		`{"tee":"snp","evidence":{}}`:                                       `either "report" or "attestation_report"`,
		`{"tee":"snp","evidence":{"report":"AAAA"}}`:                        "3 bytes, not 1184",
		`{"tee":"snp","evidence":{"attestation_report":{}}}`:                "family_id has 0 bytes",
		`{"tee":"snp","evidence":{"attestation_report":{"chip_id":[256]}}}`: "from 0 to 255",
	} {
		wantRefused(b64(document), attestation.ErrInvalid, says)
	}
}

func TestBadMinimumTCB(t *testing.T) {
	for product, says := range map[string]string{"milan": `did you mean "Milan"`, "Genoa": "fmc only for Turin"} {
		minimum := map[string]attestation.SNPTCB{product: {FMC: 1}}
		_, err := attestation.NewVerifier(attestation.Config{MinimumTCB: minimum})
		WantError(t, err, says)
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
	type owners = map[string][]string
	for _, tee := range []string{envelope.TDX, envelope.SNP} {
		claimsOn := func(v *attestation.Verifier, machine string) *env.Env {
			token := attest(simulator.Spec{TEE: tee, Machine: machine}, "", "")
			return Must(v.Verify(t.Context(), token, anyNonce)).Env
		}
		id := claimsOn(devVerifier(), "listed").PlatformID
		pasted := "0x" + strings.ToUpper(id)
		v := newVerifier(attestation.Config{Simulator: Simulator(), Owners: owners{"ours": {pasted}}})
		wantClaims(t, claimsOn(v, "listed"), "", object{"owner": "ours"})
		wantClaims(t, claimsOn(v, "another"), "", object{"owner": nil})

		_, err := attestation.NewVerifier(attestation.Config{Owners: owners{"a": {id}, "b": {id}}})
		WantError(t, err, "has two owners")
	}
	_, err := attestation.NewVerifier(attestation.Config{Owners: owners{"a": {"abcd"}}})
	WantError(t, err, `owner "a"`, "impossible length")
}
