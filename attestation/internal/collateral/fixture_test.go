package collateral_test

import (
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
		return map[string]mint.Identity{
			"Milan": ark().Intermediate("Milan", false, key),
			"Turin": ark().Intermediate("Turin", false, key),
		}
	})
	pckSerial = big.NewInt(7)
	tcb       = collateral.TCB{Bootloader: 3, TEE: 1, SNP: 20, Microcode: 200}
)

// A fixture has stand-ins for a PCCS and for AMD's KDS, a cache, and verifiers that use them.
type fixture struct {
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

func newFixture(t *testing.T) *fixture {
	fx := &fixture{
		T:          t,
		clock:      NewClock(),
		intel:      mint.NewIntel(),
		timeout:    time.Minute,
		cached:     map[string][]byte{},
		vceks:      map[string][]byte{},
		evaluation: 18,
	}
	server := httptest.NewServer(fx)
	t.Cleanup(server.Close)
	host := mint.HealthyTDXHost()
	host.Serial = pckSerial
	fx.url = server.URL
	fx.quote = fx.intel.Quoter(host)(mint.TD{Version: 4}, [64]byte{})
	fx.restart(true)
	return fx
}

// restart makes new verifiers, which have only the cache from before.
func (fx *fixture) restart(online bool) {
	options := collateral.Options{
		Cache:   fx,
		Now:     fx.clock.Now,
		Log:     slog.New(slog.DiscardHandler),
		Vendors: Must(collateral.Vendors{PCS: fx.url, KDS: fx.url}.Complete()),
	}
	if online {
		options.Client = fetch.New(nil, fx.timeout, fx.clock.Now)
	}
	roots := Must(collateral.Roots{}.With(mint.PEM(fx.intel.Root), mint.PEM(ask()["Milan"], ask()["Turin"], ark())))
	fx.refresher = collateral.NewRefresher(collateral.NewStore(roots), options)
	fx.tdx = tdx.NewVerifier(fx.refresher, 0)
	fx.snp = snp.NewVerifier(fx.refresher, map[string]collateral.TCB{"Milan": tcb, "Turin": tcb})
}

// endOutage makes the vendors answer again, and forgets the calls so far.
func (fx *fixture) endOutage() {
	fx.locked(func() {
		fx.calls = nil
		fx.fault = nil
	})
}

func (fx *fixture) locked(do func()) {
	fx.mu.Lock()
	defer fx.mu.Unlock()
	do()
}

func (fx *fixture) ServeHTTP(out http.ResponseWriter, r *http.Request) {
	var fault http.HandlerFunc
	fx.locked(func() {
		fx.calls = append(fx.calls, r.RequestURI)
		fault = fx.fault
	})
	if fault != nil {
		fault(out, r) // without the lock, because it may block
		return
	}
	fx.locked(func() { fx.serveCollateral(out, r.RequestURI) })
}

func (fx *fixture) serveCollateral(out http.ResponseWriter, uri string) {
	from := fx.issued
	if from.IsZero() {
		from = fx.clock.Now()
	}
	until := from.Add(30 * day)
	c := mint.Collateral{From: from, Until: until, Evaluation: fx.evaluation, OutdatedStatus: env.OutOfDate}
	answer := func(body []byte, header string, issuer mint.Identity) {
		out.Header().Set(header, url.PathEscape(string(mint.PEM(issuer, fx.intel.Root))))
		_, _ = out.Write(body)
	}
	switch {
	case strings.HasPrefix(uri, "/tdx/certification/v4/tcb?fmspc="):
		answer(fx.intel.TCBInfo(c), "TCB-Info-Issuer-Chain", fx.intel.TCBSigner)
	case uri == "/tdx/certification/v4/qe/identity":
		answer(fx.intel.QEIdentity(c), "SGX-Enclave-Identity-Issuer-Chain", fx.intel.TCBSigner)
	case uri == "/sgx/certification/v4/pckcrl?ca=platform&encoding=der":
		answer(fx.intel.CA.CRL(from, until, fx.revoked...), "SGX-PCK-CRL-Issuer-Chain", fx.intel.CA)
	case uri == "/sgx/certification/v4/rootcacrl":
		fmt.Fprint(out, hex.EncodeToString(fx.intel.Root.CRL(from, until)))
	case uri == "/vcek/v1/Milan/crl", uri == "/vcek/v1/Turin/crl":
		_, _ = out.Write(ark().CRL(from, until))
	case fx.vceks[uri] != nil:
		_, _ = out.Write(fx.vceks[uri])
	default:
		out.WriteHeader(http.StatusNotFound)
	}
}

func (fx *fixture) Names(_ context.Context, prefix string) (names []string, _ error) {
	fx.locked(func() { names = slices.Collect(maps.Keys(fx.cached)) })
	return slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, prefix) }), nil
}

func (fx *fixture) Get(_ context.Context, name string) (data []byte, _ error) {
	fx.locked(func() { data = fx.cached[name] })
	return data, nil
}

func (fx *fixture) Update(_ context.Context, name string, change func([]byte) []byte) error {
	fx.locked(func() { fx.cached[name] = change(fx.cached[name]) })
	return nil
}

// wantCalls checks the calls since it was last called.
func (fx *fixture) wantCalls(want int) {
	fx.Helper()
	fx.mu.Lock()
	defer fx.mu.Unlock()
	if len(fx.calls) != want {
		fx.Errorf("%d calls, want %d: %.400s", len(fx.calls), want, fmt.Sprint(fx.calls))
	}
	fx.calls = nil
}

func (fx *fixture) verifyTDX() (*finding.Finding, error) {
	return fx.tdx.Verify(fx.Context(), envelope.TDXEvidence{Quote: fx.quote}, fx.clock.Now())
}

func (fx *fixture) wantUpToDate() {
	fx.Helper()
	f, err := fx.verifyTDX()
	if err != nil {
		fx.Error(err) // not fatal, because goroutines call this
		return
	}
	if f.Env.TCBStatus != env.UpToDate || f.Env.Risks != nil {
		fx.Errorf("the status is %q, with the risks %v; want UpToDate and none", f.Env.TCBStatus, f.Causes)
	}
}

func (fx *fixture) wantUnchecked(says string) {
	fx.Helper()
	f, err := fx.verifyTDX()
	NoError(fx, err)
	cause := f.Causes[env.RiskTCBUnchecked]
	if f.Env.TCBStatus != "" || !strings.Contains(cause, says) {
		fx.Errorf("status %q, because %q; want none, because %q", f.Env.TCBStatus, cause, says)
	}
	if strings.Contains(cause, "127.0.0.1") {
		fx.Errorf("the cause reveals the address of the service: %q", cause)
	}
}

// report returns that of a chip, without its VCEK, which AMD has if the chip is known.
func (fx *fixture) report(product string, id byte, known bool) envelope.SNPEvidence {
	chip := mint.Chip{Product: product, ID: [64]byte{0: id, 63: 1}, TCB: tcb}
	query := "blSPL=3&teeSPL=1&snpSPL=20&ucodeSPL=200"
	if product == collateral.Turin {
		chip.ID[63] = 0
		query = "fmcSPL=0&" + query
	}
	signer := ask()[product].Certify(chip)
	if known {
		uri := fmt.Sprintf("/vcek/v1/%s/%x?%s", product, chip.ID[:collateral.HardwareIDSize(product)], query)
		fx.locked(func() { fx.vceks[uri] = signer.Cert.Raw })
	}
	guest := mint.SNPGuest{Version: 3, Policy: mint.SNPPolicy}
	return envelope.SNPEvidence{Report: signer.Report(chip, guest, [64]byte{})}
}

func (fx *fixture) verifySNP(e envelope.SNPEvidence, peer string) error {
	f, err := fx.snp.Verify(fx.Context(), e, peer, fx.clock.Now())
	if err == nil && f.Env.Risks != nil {
		return fmt.Errorf("risks: %v", f.Causes)
	}
	return err
}
