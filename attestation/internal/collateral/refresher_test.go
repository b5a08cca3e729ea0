package collateral_test

import (
	"bytes"
	"fmt"
	"maps"
	"math/big"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/mint"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/snp"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestAThousandGuestsCauseOneFetchOfEachItem(t *testing.T) {
	Slow(t)
	t.Parallel()
	fx := newFixture(t)
	report := fx.report("Milan", 1, true)
	var guests sync.WaitGroup
	for i := range 1000 {
		guests.Go(func() {
			fx.wantUpToDate()
			if err := fx.verifySNP(report, fmt.Sprint(i%3)); err != nil {
				t.Error(err)
			}
		})
	}
	guests.Wait()
	fx.wantCalls(4 + 2) // Intel's four items; the VCEK and AMD's list

	for _, online := range []bool{true, false} {
		fx.restart(online)
		fx.wantUpToDate()
		NoError(t, fx.verifySNP(report, ""))
		fx.wantCalls(0)
	}
}

func TestTurinHasItsOwnURL(t *testing.T) {
	fx := newFixture(t)
	NoError(t, fx.verifySNP(fx.report("Turin", 1, true), ""))
}

func TestCollateralOutlastsAnOutageUntilItExpires(t *testing.T) {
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
			chain := mint.PEM(forger.TCBSigner, forger.Root)
			out.Header().Set("TCB-Info-Issuer-Chain", url.PathEscape(string(chain)))
			_, _ = out.Write(forger.TCBInfo(mint.LastingCollateral))
		},
	} {
		t.Run(says, func(t *testing.T) {
			t.Parallel()
			fx := newFixture(t)
			fx.wantUpToDate()
			if strings.Contains(says, "in time") {
				fx.timeout = 50 * time.Millisecond
			}
			fx.restart(true)
			fx.locked(func() { fx.fault = fault })
			fx.clock.Advance(29 * day)
			WantError(t, fx.refresher.Refresh(t.Context(), fx.clock.Now()), says)
			fx.wantUpToDate()

			fx.clock.Advance(2 * day)
			fx.wantUnchecked(says)
			fx.endOutage()
			fx.wantUnchecked("expired on") // the failure is remembered
			if fx.timeout < time.Second {
				return // so short a limit could also cut off a good answer
			}
			fx.wantCalls(0)
			fx.clock.Advance(time.Minute)
			NoError(t, fx.refresher.Refresh(t.Context(), fx.clock.Now()))
			fx.wantUpToDate()
		})
	}
}

func TestRetryAfterIsObeyed(t *testing.T) {
	for _, value := range []string{"3600", NewClock().Now().Add(time.Hour).Format(http.TimeFormat)} {
		fx := newFixture(t)
		fx.fault = func(out http.ResponseWriter, _ *http.Request) {
			out.Header().Set("Retry-After", value)
			out.WriteHeader(http.StatusTooManyRequests)
		}
		fx.wantUnchecked("there is no TCB info")
		fx.endOutage()
		fx.clock.Advance(59 * time.Minute)
		fx.wantUnchecked("there is no TCB info")
		WantError(t, fx.verifySNP(fx.report("Milan", 1, true), ""), "asked for a pause")
		fx.wantCalls(0)
		fx.clock.Advance(time.Minute)
		NoError(t, fx.refresher.Refresh(t.Context(), fx.clock.Now()))
		fx.wantUpToDate()
	}
}

func TestRefreshFetchesNewerCollateralAndNeverRollsBack(t *testing.T) {
	fx := newFixture(t)
	start := fx.clock.Now()
	refresh := func(after time.Duration, calls int) {
		t.Helper()
		fx.clock.Advance(after)
		NoError(t, fx.refresher.Refresh(t.Context(), fx.clock.Now()))
		fx.wantCalls(calls)
	}
	refresh(0, 0) // nothing is fetched before it is needed
	fx.wantUpToDate()
	refresh(time.Hour, 4)
	fx.locked(func() {
		fx.evaluation = 19
		fx.revoked = []*big.Int{pckSerial}
	})
	refresh(day, 4)
	refresh(time.Minute, 0)

	// The service replays what it served at the start.
	fx.locked(func() {
		fx.evaluation = 18
		fx.revoked = nil
		fx.issued = start
	})
	refresh(day, 4)
	for range 2 {
		_, err := fx.verifyTDX()
		WantError(t, err, "is revoked")
		for _, item := range Must(fx.refresher.Items(t.Context())) {
			if !item.From.After(start) || item.Evaluation == 18 {
				t.Errorf("%s was rolled back", item.Name)
			}
		}
		fx.restart(false)
	}
}

func TestForgedEvidenceCausesFewFetchesAndCachesNothing(t *testing.T) {
	Slow(t)
	fx := newFixture(t)
	fx.quote = mint.NewIntel().Quoter(mint.HealthyTDXHost())(mint.TD{Version: 4}, [64]byte{})
	_, err := fx.verifyTDX()
	WantError(t, err, "does not end at Intel's root")
	fx.wantCalls(0)

	for id := range byte(20) {
		WantError(t, fx.verifySNP(fx.report("Milan", id, false), "mallory"), "there is no VCEK")
	}
	fx.wantCalls(3)
	forged := fx.report("Milan", 30, true)
	forged.Report[snp.OffsetMeasurement]++
	for range 5 {
		WantError(t, fx.verifySNP(forged, "eve"), "did not sign the report")
	}
	fx.wantCalls(1)
	if len(fx.cached) > 0 {
		t.Errorf("forged evidence left %v in the cache", slices.Collect(maps.Keys(fx.cached)))
	}

	// A fleet of genuine chips is not held back, and all senders of forged reports share one limit.
	for id := range byte(20) {
		NoError(t, fx.verifySNP(fx.report("Milan", 100+id, true), "gateway"))
	}
	fx.wantCalls(20 + 1) // the VCEKs, and AMD's list
	for id := range byte(20) {
		WantError(t, fx.verifySNP(fx.report("Milan", 200+id, false), fmt.Sprint(id)), "there is no VCEK")
	}
	fx.wantCalls(10 - 4) // the limit for all, less what mallory and eve have wasted
}

func TestImportIsAllOrNothing(t *testing.T) {
	online := newFixture(t)
	online.wantUpToDate()
	var bundle []byte
	for _, item := range Must(online.refresher.Items(t.Context())) {
		bundle = append(bundle, item.PEM()...)
	}
	fx := newFixture(t)
	fx.intel = online.intel
	fx.quote = online.quote
	fx.restart(false)
	for says, bad := range map[string][]byte{
		"damaged or cut short":       bundle[:len(bundle)-40],
		"no TCB signing certificate": mint.NewIntel().TCBInfo(mint.LastingCollateral),
		"is not signed by":           mint.NewIntel().CA.CRL(fx.clock.Now(), fx.clock.Now().Add(day)),
	} {
		files := []collateral.File{{Name: "good", Data: bundle}, {Name: "bad", Data: bad}}
		_, err := fx.refresher.Import(t.Context(), files...)
		WantError(t, err, "nothing was imported", "bad: ", says)
		fx.wantUnchecked("there is no TCB info")
	}
	if names := Must(fx.refresher.Import(t.Context(), collateral.File{Data: bundle})); len(names) != 4 {
		t.Errorf("imported %v, want Intel's four items", names)
	}
	fx.restart(false)
	fx.wantUpToDate()
	fx.wantCalls(0)
}
