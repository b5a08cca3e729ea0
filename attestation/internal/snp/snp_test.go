package snp_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/google/go-sev-guest/abi"
	spb "github.com/google/go-sev-guest/proto/sevsnp"
	"github.com/google/go-sev-guest/verify"
	"github.com/google/go-sev-guest/verify/testdata"
	"github.com/google/go-sev-guest/verify/trust"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/finding"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/mint"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/snp"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

var (
	now                = NewClock().Now()
	lastWeek, nextWeek = now.AddDate(0, 0, -7), now.AddDate(0, 0, 7)
	ark, caKey         = sync.OnceValue(mint.NewARK), sync.OnceValue(mint.NewRSAKey)
)

// A world is a healthy guest under a vendor of our own. Each test spoils one thing.
type world struct {
	ask, asvk, issuer   mint.Identity
	certified, reported mint.Chip
	guest               mint.SNPGuest
	crl                 []byte
	minimum             map[string]collateral.TCB
}

func newWorld(product string) *world {
	chip := mint.Chip{Product: product, ID: [64]byte{1, 2, 3}, TCB: collateral.TCB{Bootloader: 3, TEE: 1, SNP: 20, Microcode: 200}}
	w := &world{
		ask: ark().Intermediate(product, false, caKey()), asvk: ark().Intermediate(product, true, caKey()),
		certified: chip, reported: chip, guest: mint.SNPGuest{Version: 3, Policy: mint.SNPPolicy},
		crl: ark().CRL(lastWeek, nextWeek), minimum: map[string]collateral.TCB{product: chip.TCB},
	}
	w.issuer = w.ask
	return w
}

func (w *world) useVLEK() {
	w.issuer, w.certified.CloudProvider, w.reported.CloudProvider = w.asvk, "cloud", "cloud"
}

func (w *world) build() (*snp.Verifier, *collateral.Store, envelope.SNPEvidence) {
	store := collateral.NewStore(Must(collateral.Roots{}.With(mint.PEM(w.ask, w.asvk, ark()))))
	store.Add(collateral.File{Data: w.crl})
	signer := w.issuer.Certify(w.certified)
	return snp.NewVerifier(collateral.NewRefresher(store, collateral.Options{}), w.minimum), store, envelope.SNPEvidence{Report: signer.Report(w.reported, w.guest, [64]byte{}), VCEK: signer.Cert.Raw}
}

func (w *world) verify() (*finding.Finding, error) {
	v, _, evidence := w.build()
	return v.Verify(context.Background(), evidence, "", now)
}

func TestRefusals(t *testing.T) {
	for name, c := range map[string]struct {
		spoil func(*world)
		says  string
	}{
		"a newer bootloader than certified": {func(w *world) { w.reported.TCB.Bootloader++ }, "claims the TCB"},
		"a newer TEE":                       {func(w *world) { w.reported.TCB.TEE++ }, "claims the TCB"},
		"newer SNP firmware":                {func(w *world) { w.reported.TCB.SNP++ }, "claims the TCB"},
		"newer microcode, under a VLEK":     {func(w *world) { w.useVLEK(); w.reported.TCB.Microcode++ }, "claims the TCB"},
		"another chip":                      {func(w *world) { w.reported.ID[0]++ }, "another chip"},
		"a chip ID with another tail":       {func(w *world) { w.reported.ID[63]++ }, "another chip"},
		"a VCEK that poses as a VLEK":       {func(w *world) { w.reported.CloudProvider = "cloud" }, "a vlek signed it, but the certificate is a vcek"},
		"a VLEK that poses as a VCEK":       {func(w *world) { w.useVLEK(); w.reported.CloudProvider = "" }, "a vcek signed it, but the certificate is a vlek"},
		"a VLEK's form under the ASK":       {func(w *world) { w.certified.CloudProvider = "cloud" }, "hardware ID has 0 bytes"},
		"a certificate from the root":       {func(w *world) { w.issuer = ark() }, "does not chain to an AMD root"},
		"a report that the host asked for":  {func(w *world) { w.guest.VMPL = 0xffffffff }, "the host asked for it"},
		"version 1":                         {func(w *world) { w.guest.Version = 1 }, "report version 1 is not supported"},
		"version 6":                         {func(w *world) { w.guest.Version = 6 }, "report version 6 is not supported"},
		"a revoked ASK":                     {func(w *world) { w.crl = ark().CRL(lastWeek, nextWeek, w.ask.Cert.SerialNumber) }, "is revoked"},
		"a revoked ASVK":                    {func(w *world) { w.useVLEK(); w.crl = ark().CRL(lastWeek, nextWeek, w.asvk.Cert.SerialNumber) }, "is revoked"},
	} {
		for _, product := range []string{"Genoa", "Turin"} {
			t.Run(name+" on "+product, func(t *testing.T) {
				w := newWorld(product)
				c.spoil(w)
				_, err := w.verify()
				WantError(t, err, c.says)
			})
		}
	}
	w := newWorld("Turin")
	w.reported.TCB.FMC++
	_, err := w.verify()
	WantError(t, err, "claims the TCB")
}

func TestRisks(t *testing.T) {
	for name, c := range map[string]struct {
		spoil func(*world)
		risk  env.Risk
		says  string
	}{
		"healthy":           {func(*world) {}, "", ""},
		"a VLEK":            {(*world).useVLEK, "", ""},
		"a masked chip ID":  {func(w *world) { w.reported.ID = [64]byte{} }, "", ""},
		"no minimum":        {func(w *world) { w.minimum = map[string]collateral.TCB{"Genoa": {SNP: 1}} }, env.RiskTCBUnchecked, "no minimum TCB is configured for Milan"},
		"below the minimum": {func(w *world) { w.minimum["Milan"] = collateral.TCB{SNP: 21} }, env.RiskTCBOutdated, "OutOfDate"},
		"no CRL":            {func(w *world) { w.crl = nil }, env.RiskTCBUnchecked, "there is no revocation list"},
		"an expired CRL":    {func(w *world) { w.crl = ark().CRL(lastWeek, now.AddDate(0, 0, -1)) }, env.RiskTCBUnchecked, "expired"},
		"debug":             {func(w *world) { w.guest.Policy |= 1 << 19 }, env.RiskDebug, "debugging on"},
		"a migration agent": {func(w *world) { w.guest.Policy |= 1 << 18 }, env.RiskDebug, "migration agent"},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld("Milan")
			c.spoil(w)
			f, err := w.verify()
			NoError(t, err)
			if fmt.Sprint(f.Env.Risks) != "["+string(c.risk)+"]" || !strings.Contains(f.Causes[c.risk], c.says) {
				t.Errorf("risks %v", f.Causes)
			}
			if masked := w.reported.ID == [64]byte{}; masked != (f.Env.PlatformID == "") {
				t.Errorf("platform ID %q", f.Env.PlatformID)
			}
		})
	}
}

func TestACachedSignerIsJudgedAfresh(t *testing.T) {
	w := newWorld("Milan")
	v, store, evidence := w.build()
	_, err := v.Verify(context.Background(), evidence, "", now)
	NoError(t, err)

	_, err = v.Verify(context.Background(), evidence, "", now.AddDate(200, 0, 0))
	WantError(t, err, "signing certificate:", "expired")

	forged := envelope.SNPEvidence{Report: slices.Clone(evidence.Report), VCEK: evidence.VCEK}
	forged.Report[0x90] ^= 1 // the measurement
	_, err = v.Verify(context.Background(), forged, "", now)
	WantError(t, err, "report signature:")

	_, err = v.Verify(t.Context(), envelope.SNPEvidence{Report: append(evidence.Report, 0), VCEK: evidence.VCEK}, "", now)
	WantError(t, err, "1185 bytes")

	store.Add(collateral.File{Data: ark().CRL(now, nextWeek, w.ask.Cert.SerialNumber)})
	_, err = v.Verify(context.Background(), evidence, "", now)
	WantError(t, err, "is revoked")
}

// noNetwork keeps go-sev-guest from its default getter.
type noNetwork struct{}

func (noNetwork) Get(string) ([]byte, error) { return nil, errors.New("no network in tests") }

func BenchmarkVerify(b *testing.B) {
	evidence := envelope.SNPEvidence{Report: testdata.AttestationBytes, VCEK: testdata.VcekBytes}
	b.Run("vouchsafe", func(b *testing.B) {
		v := snp.NewVerifier(collateral.NewRefresher(collateral.NewStore(Must(collateral.VendorRoots())), collateral.Options{}), nil)
		for b.Loop() {
			if _, err := v.Verify(context.Background(), evidence, "", now); err != nil {
				b.Fatal(err)
			}
		}
	})
	b.Run("go-sev-guest", func(b *testing.B) {
		chain := Must(collateral.ParseChain(trust.AskArkMilanVcekBytes))
		roots := map[string][]*trust.AMDRootCerts{"Milan": {trust.DefaultRootCerts["Milan"]}}
		for b.Loop() {
			if err := verify.SnpAttestation(
				&spb.Attestation{
					Report:           Must(abi.ReportToProto(evidence.Report)),
					CertificateChain: &spb.CertificateChain{VcekCert: evidence.VCEK, AskCert: chain[0].Raw, ArkCert: chain[1].Raw},
				},
				&verify.Options{DisableCertFetching: true, Getter: noNetwork{}, Now: now, TrustedRoots: roots, Product: &spb.SevProduct{Name: spb.SevProduct_SEV_PRODUCT_MILAN}},
			); err != nil {
				b.Fatal(err)
			}
		}
	})
}
