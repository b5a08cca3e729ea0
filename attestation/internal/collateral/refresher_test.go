package collateral_test

import (
	"bytes"
	"context"
	"encoding/hex"
	"fmt"
	"log/slog"
	"maps"
	"math/big"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/mint"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/snp"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/tdx"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/fetch"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

const day = 24 * time.Hour

var (
	ark = sync.OnceValue(mint.NewARK)
	ask = sync.OnceValue(func() map[string]mint.Identity {
		key := mint.NewRSAKey()
		return map[string]mint.Identity{"Milan": ark().Intermediate("Milan", false, key), "Turin": ark().Intermediate("Turin", false, key)}
	})
	pckSerial = big.NewInt(7)
	tcb       = collateral.TCB{Bootloader: 3, TEE: 1, SNP: 20, Microcode: 200}
)

// A world has stand-ins for a PCCS and for AMD's KDS, a cache, and verifiers that use them.
type world struct {
	*testing.T
	clock     *Clock
	intel     *mint.Intel
	url       string
	timeout   time.Duration
	refresher *collateral.Refresher
	tdx       *tdx.Verifier
	snp       *snp.Verifier
	quote     []byte

	mu         sync.Mutex
	calls      []string
	cached     map[string][]byte
	vceks      map[string][]byte // by request
	issued     time.Time         // of what is served; zero for the present
	evaluation int
	revoked    []*big.Int
	fault      http.HandlerFunc
}

func newWorld(t *testing.T) *world {
	w := &world{T: t, clock: NewClock(), intel: mint.NewIntel(), cached: map[string][]byte{}, vceks: map[string][]byte{}, evaluation: 18, timeout: time.Minute}
	server := httptest.NewServer(w)
	t.Cleanup(server.Close)
	host := mint.HealthyTDXHost()
	host.Serial = pckSerial
	w.url, w.quote = server.URL, w.intel.Quoter(host)(mint.TD{Version: 4}, [64]byte{})
	w.restart(true)
	return w
}

func (w *world) restart(online bool) {
	options := collateral.Options{Cache: w, Now: w.clock.Now, Log: slog.New(slog.DiscardHandler), Vendors: Must(collateral.Vendors{PCS: w.url, KDS: w.url}.Complete())}
	if online {
		options.Client = fetch.New(nil, w.timeout, w.clock.Now)
	}
	roots := Must(collateral.Roots{}.With(mint.PEM(w.intel.Root), mint.PEM(ask()["Milan"], ask()["Turin"], ark())))
	w.refresher = collateral.NewRefresher(collateral.NewStore(roots), options)
	w.tdx, w.snp = tdx.NewVerifier(w.refresher, 0), snp.NewVerifier(w.refresher, map[string]collateral.TCB{"Milan": tcb, "Turin": tcb})
}

func (w *world) locked(do func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	do()
}

func (w *world) ServeHTTP(out http.ResponseWriter, r *http.Request) {
	w.mu.Lock()
	w.calls = append(w.calls, r.RequestURI)
	if fault := w.fault; fault != nil {
		w.mu.Unlock()
		fault(out, r)
		return
	}
	defer w.mu.Unlock()
	from := w.issued
	if from.IsZero() {
		from = w.clock.Now()
	}
	until := from.Add(30 * day)
	c := mint.Collateral{From: from, Until: until, Evaluation: w.evaluation, OutdatedStatus: env.OutOfDate}
	answer := func(body []byte, header string, issuer mint.Identity) {
		if header != "" {
			out.Header().Set(header, url.PathEscape(string(mint.PEM(issuer, w.intel.Root))))
		}
		_, _ = out.Write(body)
	}
	switch uri := r.RequestURI; {
	case strings.HasPrefix(uri, "/tdx/certification/v4/tcb?fmspc="):
		answer(w.intel.TCBInfo(c), "TCB-Info-Issuer-Chain", w.intel.TCBSigner)
	case uri == "/tdx/certification/v4/qe/identity":
		answer(w.intel.QEIdentity(c), "SGX-Enclave-Identity-Issuer-Chain", w.intel.TCBSigner)
	case uri == "/sgx/certification/v4/pckcrl?ca=platform&encoding=der":
		answer(w.intel.CA.CRL(from, until, w.revoked...), "SGX-PCK-CRL-Issuer-Chain", w.intel.CA)
	case uri == "/sgx/certification/v4/rootcacrl":
		fmt.Fprint(out, hex.EncodeToString(w.intel.Root.CRL(from, until)))
	case uri == "/vcek/v1/Milan/crl", uri == "/vcek/v1/Turin/crl":
		_, _ = out.Write(ark().CRL(from, until))
	case w.vceks[uri] != nil:
		_, _ = out.Write(w.vceks[uri])
	default:
		out.WriteHeader(http.StatusNotFound)
	}
}

func (w *world) Names(_ context.Context, prefix string) (names []string, _ error) {
	w.locked(func() { names = slices.Collect(maps.Keys(w.cached)) })
	return slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, prefix) }), nil
}

func (w *world) Get(_ context.Context, name string) (data []byte, _ error) {
	w.locked(func() { data = w.cached[name] })
	return data, nil
}

func (w *world) Update(_ context.Context, name string, change func([]byte) []byte) error {
	w.locked(func() { w.cached[name] = change(w.cached[name]) })
	return nil
}

// wantCalls checks the calls since it was last called.
func (w *world) wantCalls(want int) {
	w.Helper()
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.calls) != want {
		w.Errorf("%d calls, want %d: %.400s", len(w.calls), want, fmt.Sprint(w.calls))
	}
	w.calls = nil
}

func (w *world) verifyTDX() (*finding.Finding, error) {
	return w.tdx.Verify(w.Context(), envelope.TDXEvidence{Quote: w.quote}, w.clock.Now())
}

func (w *world) wantUpToDate() {
	w.Helper()
	if f, err := w.verifyTDX(); err != nil || f.Env.TCBStatus != env.UpToDate || f.Env.Risks != nil {
		w.Errorf("got %v, %+v", err, f)
	}
}

func (w *world) wantUnchecked(says string) {
	w.Helper()
	f, err := w.verifyTDX()
	NoError(w, err)
	if cause := f.Causes[env.RiskTCBUnchecked]; f.Env.TCBStatus != "" || !strings.Contains(cause, says) || strings.Contains(cause, "127.0.0.1") {
		w.Errorf("status %q, because %q; want %q", f.Env.TCBStatus, cause, says)
	}
}

// report returns that of a chip, without its VCEK, which AMD has if the chip is known.
func (w *world) report(product string, id byte, known bool) envelope.SNPEvidence {
	chip, query := mint.Chip{Product: product, ID: [64]byte{0: id, 63: 1}, TCB: tcb}, "blSPL=3&teeSPL=1&snpSPL=20&ucodeSPL=200"
	if product == collateral.Turin {
		chip.ID[63], query = 0, "fmcSPL=0&"+query
	}
	signer := ask()[product].Certify(chip)
	if known {
		w.locked(func() {
			w.vceks[fmt.Sprintf("/vcek/v1/%s/%x?%s", product, chip.ID[:collateral.HardwareIDSize(product)], query)] = signer.Cert.Raw
		})
	}
	return envelope.SNPEvidence{Report: signer.Report(chip, mint.SNPGuest{Version: 3, Policy: mint.SNPPolicy}, [64]byte{})}
}

func (w *world) verifySNP(e envelope.SNPEvidence, peer string) error {
	f, err := w.snp.Verify(w.Context(), e, peer, w.clock.Now())
	if err == nil && f.Env.Risks != nil {
		return fmt.Errorf("risks: %v", f.Causes)
	}
	return err
}

func TestAThousandGuestsCauseOneFetchOfEachItem(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	report := w.report("Milan", 1, true)
	var guests sync.WaitGroup
	for i := range 1000 {
		guests.Go(func() {
			w.wantUpToDate()
			if err := w.verifySNP(report, fmt.Sprint(i%3)); err != nil {
				t.Error(err)
			}
		})
	}
	guests.Wait()
	w.wantCalls(4 + 2) // Intel's four items; the VCEK and AMD's list

	for _, online := range []bool{true, false} {
		w.restart(online)
		w.wantUpToDate()
		NoError(t, w.verifySNP(report, ""))
		w.wantCalls(0)
	}
}

func TestTurinHasItsOwnURL(t *testing.T) {
	w := newWorld(t)
	NoError(t, w.verifySNP(w.report("Turin", 1, true), ""))
}

func TestAnOutage(t *testing.T) {
	status := func(code int) http.HandlerFunc {
		return func(out http.ResponseWriter, _ *http.Request) { out.WriteHeader(code) }
	}
	body := func(data []byte) http.HandlerFunc {
		return func(out http.ResponseWriter, _ *http.Request) { _, _ = out.Write(data) }
	}
	forger := mint.NewIntel()
	for says, fault := range map[string]http.HandlerFunc{
		"answered 500":           status(500),
		"answered 429":           status(429),
		"answered 302":           http.RedirectHandler("/elsewhere", http.StatusFound).ServeHTTP,
		"did not answer in time": func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() },
		"does not hold it":       body([]byte("<html>Sign in to the hotel's Wi-Fi</html>")),
		"larger than 1 MiB":      body(bytes.Repeat([]byte{'{'}, 2<<20)),
		"no TCB signing certificate": func(out http.ResponseWriter, _ *http.Request) {
			out.Header().Set("TCB-Info-Issuer-Chain", url.PathEscape(string(mint.PEM(forger.TCBSigner, forger.Root))))
			_, _ = out.Write(forger.TCBInfo(mint.LastingCollateral))
		},
	} {
		t.Run(says, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t)
			w.wantUpToDate()
			if strings.Contains(says, "in time") {
				w.timeout = 50 * time.Millisecond
			}
			w.restart(true)
			w.locked(func() { w.fault = fault })
			w.clock.Advance(29 * day)
			WantError(t, w.refresher.Refresh(t.Context(), w.clock.Now()), says)
			w.wantUpToDate()

			w.clock.Advance(2 * day)
			w.wantUnchecked(says)
			w.locked(func() { w.calls, w.fault = nil, nil })
			w.wantUnchecked("expired on") // the failure is remembered
			if w.timeout < time.Second {
				return // so short a limit could also cut off a good answer
			}
			w.wantCalls(0)
			w.clock.Advance(time.Minute)
			NoError(t, w.refresher.Refresh(t.Context(), w.clock.Now()))
			w.wantUpToDate()
		})
	}
}

func TestRetryAfter(t *testing.T) {
	for _, value := range []string{"3600", NewClock().Now().Add(time.Hour).Format(http.TimeFormat)} {
		w := newWorld(t)
		w.fault = func(out http.ResponseWriter, _ *http.Request) {
			out.Header().Set("Retry-After", value)
			out.WriteHeader(http.StatusTooManyRequests)
		}
		w.wantUnchecked("there is no TCB info")
		w.locked(func() { w.calls, w.fault = nil, nil })
		w.clock.Advance(59 * time.Minute)
		w.wantUnchecked("there is no TCB info")
		WantError(t, w.verifySNP(w.report("Milan", 1, true), ""), "asked for a pause")
		w.wantCalls(0)
		w.clock.Advance(time.Minute)
		NoError(t, w.refresher.Refresh(t.Context(), w.clock.Now()))
		w.wantUpToDate()
	}
}

func TestRefreshBringsNewsAndNeverGoesBack(t *testing.T) {
	w := newWorld(t)
	start := w.clock.Now()
	refresh := func(after time.Duration, calls int) {
		t.Helper()
		w.clock.Advance(after)
		NoError(t, w.refresher.Refresh(t.Context(), w.clock.Now()))
		w.wantCalls(calls)
	}
	refresh(0, 0) // nothing is fetched before it is needed
	w.wantUpToDate()
	refresh(time.Hour, 4)
	w.locked(func() { w.evaluation, w.revoked = 19, []*big.Int{pckSerial} })
	refresh(day, 4)
	refresh(time.Minute, 0)

	w.locked(func() { w.evaluation, w.revoked, w.issued = 18, nil, start })
	refresh(day, 4)
	for range 2 {
		_, err := w.verifyTDX()
		WantError(t, err, "is revoked")
		for _, item := range Must(w.refresher.Items(t.Context())) {
			if !item.From.After(start) || item.Evaluation == 18 {
				t.Errorf("went back to %+v", item.Name)
			}
		}
		w.restart(false)
	}
}

func TestJunkSpendsLittleAndLeavesNothing(t *testing.T) {
	w := newWorld(t)
	w.quote = mint.NewIntel().Quoter(mint.HealthyTDXHost())(mint.TD{Version: 4}, [64]byte{})
	_, err := w.verifyTDX()
	WantError(t, err, "does not end at Intel's root")
	w.wantCalls(0)

	for id := range byte(20) {
		WantError(t, w.verifySNP(w.report("Milan", id, false), "mallory"), "there is no VCEK")
	}
	w.wantCalls(3)
	forged := w.report("Milan", 30, true)
	forged.Report[0x90]++
	for range 5 {
		WantError(t, w.verifySNP(forged, "eve"), "did not sign the report")
	}
	w.wantCalls(1)
	if len(w.cached) > 0 {
		t.Errorf("junk left %v", slices.Collect(maps.Keys(w.cached)))
	}

	// A fleet of genuine chips is not held back, and many senders of junk share one budget.
	for id := range byte(20) {
		NoError(t, w.verifySNP(w.report("Milan", 100+id, true), "gateway"))
	}
	w.wantCalls(20 + 1)
	for id := range byte(20) {
		WantError(t, w.verifySNP(w.report("Milan", 200+id, false), fmt.Sprint(id)), "there is no VCEK")
	}
	w.wantCalls(10 - 4)
}

func TestImportIsAllOrNothing(t *testing.T) {
	online := newWorld(t)
	online.wantUpToDate()
	var bundle []byte
	for _, item := range Must(online.refresher.Items(t.Context())) {
		bundle = append(bundle, item.PEM()...)
	}
	w := newWorld(t)
	w.intel, w.quote = online.intel, online.quote
	w.restart(false)
	for says, bad := range map[string][]byte{
		"damaged or cut short":       bundle[:len(bundle)-40],
		"no TCB signing certificate": mint.NewIntel().TCBInfo(mint.LastingCollateral),
		"is not signed by":           mint.NewIntel().CA.CRL(w.clock.Now(), w.clock.Now().Add(day)),
	} {
		_, err := w.refresher.Import(t.Context(), collateral.File{Name: "good", Data: bundle}, collateral.File{Name: "bad", Data: bad})
		WantError(t, err, "nothing was imported", "bad: ", says)
		w.wantUnchecked("there is no TCB info")
	}
	if names := Must(w.refresher.Import(t.Context(), collateral.File{Data: bundle})); len(names) != 4 {
		t.Errorf("imported %v", names)
	}
	w.restart(false)
	w.wantUpToDate()
	w.wantCalls(0)
}
