package tdx_test

import (
	"context"
	"math/big"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/mint"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/tdx"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

var (
	now                      = NewClock().Now()
	lastMonth, lastWeek      = now.AddDate(0, -1, 0), now.AddDate(0, 0, -7)
	nextWeek, inTwoCenturies = now.AddDate(0, 0, 7), now.AddDate(200, 0, 0)
)

// A world is a healthy guest under a vendor of our own. Each test spoils one thing.
type world struct {
	intel          *mint.Intel
	host           mint.TDXHost
	td             mint.TD
	info, identity mint.Collateral
	files          map[string][]byte // replace or add to the collateral; nil removes
	minEvaluation  int
}

func newWorld() *world {
	current := mint.Collateral{From: lastWeek, Until: nextWeek, Evaluation: 18, OutdatedStatus: env.OutOfDate}
	return &world{intel: mint.NewIntel(), host: mint.HealthyTDXHost(), td: mint.TD{Version: 4}, info: current, identity: current, files: map[string][]byte{}}
}

func (w *world) store() *collateral.Store {
	store := collateral.NewStore(Must(collateral.Roots{}.With(mint.PEM(w.intel.Root))))
	files := map[string][]byte{
		"info": w.intel.TCBInfo(w.info), "identity": w.intel.QEIdentity(w.identity),
		"chain":   []byte(url.PathEscape(string(mint.PEM(w.intel.TCBSigner, w.intel.Root)))),
		"pck crl": w.intel.CA.CRL(lastWeek, nextWeek), "root crl": []byte(finding.Hex(w.intel.Root.CRL(lastWeek, nextWeek))),
	}
	for name, data := range w.files {
		files[name] = data
	}
	var all []collateral.File
	for name, data := range files {
		all = append(all, collateral.File{Name: name, Data: data})
	}
	store.Add(all...)
	return store
}

func (w *world) quote() []byte { return w.intel.Quoter(w.host)(w.td, [64]byte{}) }

func (w *world) verify() (*finding.Finding, error) {
	return tdx.NewVerifier(collateral.NewRefresher(w.store(), collateral.Options{}), w.minEvaluation).Verify(context.Background(), envelope.TDXEvidence{Quote: w.quote()}, now)
}

func TestRefusals(t *testing.T) {
	for name, c := range map[string]struct {
		spoil func(*world)
		says  string
	}{
		"a revoked platform under a sound module": {func(w *world) { w.host.PlatformSVN, w.info.OutdatedStatus = mint.OutdatedSVN, env.Revoked }, `status "Revoked"`},
		"a status that we do not know":            {func(w *world) { w.host.ModuleSVN, w.info.OutdatedStatus = mint.OutdatedSVN, "Fine" }, `status "Fine"`},
		"revoked by expired TCB info": {func(w *world) {
			w.host.PlatformSVN, w.info = mint.OutdatedSVN, mint.Collateral{From: lastMonth, Until: lastWeek, OutdatedStatus: env.Revoked}
		}, `status "Revoked"`},
		"an ancient platform":        {func(w *world) { w.host.PlatformSVN = 1 }, "no TCB level matches the platform"},
		"an ancient module":          {func(w *world) { w.host.ModuleSVN = 1 }, "no TCB level matches the TDX module"},
		"an ancient module 0":        {func(w *world) { w.host.ModuleSVN, w.host.ModuleMajor = 1, 0 }, "no TCB level matches the platform"},
		"an unknown module":          {func(w *world) { w.host.ModuleMajor = 0x1a }, "does not know TDX_1A"},
		"an ancient quoting enclave": {func(w *world) { w.host.QESVN = 1 }, "no TCB level matches the quoting enclave"},
		"someone else's module":      {func(w *world) { w.host.ModuleSigner[0] = 1 }, "not Intel's production module"},
		"that without collateral":    {func(w *world) { w.host.ModuleSigner[0], w.files["info"] = 1, nil }, "not Intel's production module"},
		"someone else's enclave":     {func(w *world) { w.host.QESigner[0], w.files["identity"] = 1, nil }, "not Intel's quoting enclave"},
		"a debug enclave":            {func(w *world) { w.host.QEAttributes, w.files["identity"] = 0x17, nil }, "not Intel's quoting enclave"},
		"an enclave unlike Intel's":  {func(w *world) { w.host.QEAttributes = 0x35 }, "does not match Intel's QE identity"},
		"a revoked PCK": {func(w *world) {
			w.host.Serial = big.NewInt(7)
			w.files["expired crl"] = w.intel.CA.CRL(lastMonth, lastWeek, w.host.Serial)
		}, `"Intel SGX PCK Certificate" with serial number 7 is revoked`},
		"a revoked CA": {func(w *world) {
			w.files["root crl"] = w.intel.Root.CRL(lastWeek, nextWeek, w.intel.CA.Cert.SerialNumber)
		}, "Platform CA\" with serial"},
		"a revoked TCB signer": {func(w *world) {
			w.files["root crl"] = w.intel.Root.CRL(lastWeek, nextWeek, w.intel.TCBSigner.Cert.SerialNumber)
		}, "signer of the TCB info"},
		"a CA for something else":    {func(w *world) { w.intel.CA = w.intel.NewCA("Other CA") }, "is not a PCK CA"},
		"a CA under another root":    {func(w *world) { w.intel.CA = mint.NewIntel().CA }, `not signed by "Intel SGX Root CA"`},
		"a version that we know not": {func(w *world) { w.td.Version = 6 }, "quote version 6 is not supported"},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld()
			c.spoil(w)
			_, err := w.verify()
			WantError(t, err, c.says)
		})
	}
}

func TestRisks(t *testing.T) {
	const unchecked, outdated = env.RiskTCBUnchecked, env.RiskTCBOutdated
	expired := mint.Collateral{From: lastMonth, Until: lastWeek, Evaluation: 18, OutdatedStatus: env.OutOfDate}
	for name, c := range map[string]struct {
		spoil  func(*world)
		risks  []env.Risk
		status string
		says   string // in a cause or an advisory
	}{
		"healthy":                     {func(*world) {}, nil, env.UpToDate, ""},
		"under the Processor CA":      {func(w *world) { w.intel.CA = w.intel.NewCA("Intel SGX PCK Processor CA") }, nil, env.UpToDate, ""},
		"an outdated platform":        {func(w *world) { w.host.PlatformSVN = mint.OutdatedSVN }, []env.Risk{outdated}, env.OutOfDate, "SIM-SA-00001"},
		"an outdated module":          {func(w *world) { w.host.ModuleSVN = mint.OutdatedSVN }, []env.Risk{outdated}, env.OutOfDate, "SIM-SA-00002"},
		"an outdated quoting enclave": {func(w *world) { w.host.QESVN = mint.OutdatedSVN }, []env.Risk{outdated}, env.OutOfDate, "SIM-SA-00003"},
		"the worst part counts": {func(w *world) {
			w.host.PlatformSVN, w.host.QESVN, w.identity.OutdatedStatus = mint.OutdatedSVN, mint.OutdatedSVN, "SWHardeningNeeded"
		}, []env.Risk{outdated}, env.OutOfDate, "SIM-SA-00001 SIM-SA-00003"},
		"expired TCB info":         {func(w *world) { w.info = expired }, []env.Risk{unchecked}, "", "TCB info for FMSPC 51ab00000000 expired"},
		"expired QE identity":      {func(w *world) { w.identity = expired }, []env.Risk{unchecked}, "", "QE identity expired"},
		"bad news does not lapse":  {func(w *world) { w.info, w.host.PlatformSVN = expired, mint.OutdatedSVN }, []env.Risk{outdated, unchecked}, env.OutOfDate, "expired"},
		"TCB info from the future": {func(w *world) { w.info.From, w.info.Until = nextWeek, inTwoCenturies }, []env.Risk{unchecked}, "", "there is no TCB info"},
		"an older evaluation beside an expired newer one": {func(w *world) {
			w.files["newer"], w.info.Evaluation = w.intel.TCBInfo(expired), 17
		}, []env.Risk{unchecked}, "", "expired"},
		"an evaluation below the floor": {func(w *world) { w.minEvaluation = 19 }, []env.Risk{unchecked}, "", "configured minimum is 19"},
		"TCB info signed by the PCK CA": {func(w *world) { w.intel.TCBSigner = w.intel.CA }, []env.Risk{unchecked}, "", "there is no TCB info"},
		"TCB info under another root":   {func(w *world) { w.intel.TCBSigner = mint.NewIntel().TCBSigner }, []env.Risk{unchecked}, "", "there is no TCB info"},
		"no PCK CRL":                    {func(w *world) { w.files["pck crl"] = nil }, []env.Risk{unchecked}, "", "no revocation list of Intel SGX PCK Platform CA"},
		"a forged PCK CRL":              {func(w *world) { w.files["pck crl"] = mint.NewIntel().CA.CRL(lastWeek, nextWeek) }, []env.Risk{unchecked}, "", "no revocation list"},
		"an expired root CRL":           {func(w *world) { w.files["root crl"] = w.intel.Root.CRL(lastMonth, lastWeek) }, []env.Risk{unchecked}, "", "Root CA expired"},
		"a debug TD":                    {func(w *world) { w.td.Attributes = 1 }, []env.Risk{env.RiskDebug}, env.UpToDate, "debugging on"},
		"a profiled TD":                 {func(w *world) { w.td.Attributes = 1 << 4 }, []env.Risk{env.RiskDebug}, env.UpToDate, "debugging on"},
		"a migratable TD":               {func(w *world) { w.td.Attributes = 1 << 29 }, []env.Risk{env.RiskDebug}, env.UpToDate, "migratable"},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld()
			c.spoil(w)
			f, err := w.verify()
			NoError(t, err)
			said := strings.Join(f.Env.AdvisoryIDs, " ")
			for _, cause := range f.Causes {
				said += " " + cause
			}
			if !slices.Equal(f.Env.Risks, c.risks) || f.Env.TCBStatus != c.status || !strings.Contains(said, c.says) {
				t.Errorf("risks %v, status %q: %s", f.Env.Risks, f.Env.TCBStatus, said)
			}
		})
	}
}

func TestACachedPlatformIsJudgedAfresh(t *testing.T) {
	w := newWorld()
	w.host.Serial = big.NewInt(7)
	store, quote := w.store(), w.quote()
	v := tdx.NewVerifier(collateral.NewRefresher(store, collateral.Options{}), 0)
	_, err := v.Verify(context.Background(), envelope.TDXEvidence{Quote: quote}, now)
	NoError(t, err)

	if f, err := v.Verify(t.Context(), envelope.TDXEvidence{Quote: quote}, nextWeek.Add(time.Second)); err != nil || f.Env.TCBStatus != "" {
		t.Errorf("after the collateral expired: %v, %v", f, err)
	}
	_, err = v.Verify(context.Background(), envelope.TDXEvidence{Quote: quote}, inTwoCenturies)
	WantError(t, err, "PCK certificate chain:", "expired")

	forged := slices.Clone(quote)
	forged[48+136] ^= 1 // MRTD
	_, err = v.Verify(context.Background(), envelope.TDXEvidence{Quote: forged}, now)
	WantError(t, err, "quote signature:")

	store.Add(collateral.File{Data: w.intel.CA.CRL(now, nextWeek, w.host.Serial)})
	_, err = v.Verify(context.Background(), envelope.TDXEvidence{Quote: quote}, now)
	WantError(t, err, "is revoked")
}

func TestAForeignAttestationKeyIsRefused(t *testing.T) {
	w := newWorld()
	genuine, foreign := w.quote(), newWorld().quote()
	const signatureAt, keyEnd = 48 + 584 + 4, 48 + 584 + 4 + 128
	copy(genuine[signatureAt:keyEnd], foreign[signatureAt:keyEnd]) // both have the same body, so the signature holds
	_, err := tdx.NewVerifier(collateral.NewRefresher(w.store(), collateral.Options{}), 0).Verify(context.Background(), envelope.TDXEvidence{Quote: genuine}, now)
	WantError(t, err, "does not vouch for the attestation key")
}

func TestPaddingIsBounded(t *testing.T) {
	w := newWorld()
	v := tdx.NewVerifier(collateral.NewRefresher(w.store(), collateral.Options{}), 0)
	_, err := v.Verify(context.Background(), envelope.TDXEvidence{Quote: append(w.quote(), make([]byte, 3065)...)}, now)
	NoError(t, err)
	_, err = v.Verify(context.Background(), envelope.TDXEvidence{Quote: append(w.quote(), make([]byte, tdx.MaxQuoteSize)...)}, now)
	WantError(t, err, "the limit is 16384")
}
