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
	now      = NewClock().Now()
	lastWeek = now.AddDate(0, 0, -7)
	nextWeek = now.AddDate(0, 0, 7)
	ark      = sync.OnceValue(mint.NewARK)
	caKey    = sync.OnceValue(mint.NewRSAKey)
)

// A fixture is a healthy guest under a vendor of our own. Each test changes one thing.
type fixture struct {
	ask, asvk, issuer   mint.Identity
	certified, reported mint.Chip
	guest               mint.SNPGuest
	crl                 []byte
	minimum             map[string]collateral.TCB
}

func newFixture(product string) *fixture {
	tcb := collateral.TCB{Bootloader: 3, TEE: 1, SNP: 20, Microcode: 200}
	chip := mint.Chip{Product: product, ID: [64]byte{1, 2, 3}, TCB: tcb}
	ask := ark().Intermediate(product, false, caKey())
	return &fixture{
		ask:       ask,
		asvk:      ark().Intermediate(product, true, caKey()),
		issuer:    ask,
		certified: chip,
		reported:  chip,
		guest:     mint.SNPGuest{Version: 3, Policy: mint.SNPPolicy},
		crl:       ark().CRL(lastWeek, nextWeek),
		minimum:   map[string]collateral.TCB{product: tcb},
	}
}

func (fx *fixture) useVLEK() {
	fx.issuer = fx.asvk
	fx.certified.CloudProvider = "cloud"
	fx.reported.CloudProvider = "cloud"
}

func (fx *fixture) revokeIssuer() {
	fx.crl = ark().CRL(lastWeek, nextWeek, fx.issuer.Cert.SerialNumber)
}

func (fx *fixture) build() (*snp.Verifier, *collateral.Store, envelope.SNPEvidence) {
	store := collateral.NewStore(Must(collateral.Roots{}.With(mint.PEM(fx.ask, fx.asvk, ark()))))
	store.Add(collateral.File{Data: fx.crl})
	signer := fx.issuer.Certify(fx.certified)
	evidence := envelope.SNPEvidence{Report: signer.Report(fx.reported, fx.guest, [64]byte{}), VCEK: signer.Cert.Raw}
	return snp.NewVerifier(collateral.NewRefresher(store, collateral.Options{}), fx.minimum), store, evidence
}

func (fx *fixture) verify() (*finding.Finding, error) {
	v, _, evidence := fx.build()
	return v.Verify(context.Background(), evidence, "", now)
}

func TestRefusals(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*fixture)
		vlek   bool
		says   string
	}{
		"a newer bootloader than certified": {
			change: func(fx *fixture) { fx.reported.TCB.Bootloader++ },
			says:   "claims the TCB",
		},
		"a newer TEE": {
			change: func(fx *fixture) { fx.reported.TCB.TEE++ },
			says:   "claims the TCB",
		},
		"newer SNP firmware": {
			change: func(fx *fixture) { fx.reported.TCB.SNP++ },
			says:   "claims the TCB",
		},
		"newer microcode, under a VLEK": {
			vlek:   true,
			change: func(fx *fixture) { fx.reported.TCB.Microcode++ },
			says:   "claims the TCB",
		},
		"another chip": {
			change: func(fx *fixture) { fx.reported.ID[0]++ },
			says:   "another chip",
		},
		"a chip ID with another tail": {
			change: func(fx *fixture) { fx.reported.ID[63]++ },
			says:   "another chip",
		},
		"a VCEK that poses as a VLEK": {
			change: func(fx *fixture) { fx.reported.CloudProvider = "cloud" },
			says:   "a vlek signed it, but the certificate is a vcek",
		},
		"a VLEK that poses as a VCEK": {
			vlek:   true,
			change: func(fx *fixture) { fx.reported.CloudProvider = "" },
			says:   "a vcek signed it, but the certificate is a vlek",
		},
		"a VLEK's form under the ASK": {
			change: func(fx *fixture) { fx.certified.CloudProvider = "cloud" },
			says:   "hardware ID has 0 bytes",
		},
		"a certificate from the root": {
			change: func(fx *fixture) { fx.issuer = ark() },
			says:   "does not chain to an AMD root",
		},
		"a report that the host asked for": {
			change: func(fx *fixture) { fx.guest.VMPL = 0xffffffff },
			says:   "the host asked for it",
		},
		"version 1": {
			change: func(fx *fixture) { fx.guest.Version = 1 },
			says:   "report version 1 is not supported",
		},
		"version 6": {
			change: func(fx *fixture) { fx.guest.Version = 6 },
			says:   "report version 6 is not supported",
		},
		"a revoked ASK":  {change: (*fixture).revokeIssuer, says: "is revoked"},
		"a revoked ASVK": {vlek: true, change: (*fixture).revokeIssuer, says: "is revoked"},
	} {
		for _, product := range []string{"Genoa", "Turin"} {
			t.Run(name+" on "+product, func(t *testing.T) {
				fx := newFixture(product)
				if c.vlek {
					fx.useVLEK()
				}
				c.change(fx)
				_, err := fx.verify()
				WantError(t, err, c.says)
			})
		}
	}
}

func TestANewerFMCThanCertifiedIsRefused(t *testing.T) {
	fx := newFixture("Turin")
	fx.reported.TCB.FMC++
	_, err := fx.verify()
	WantError(t, err, "claims the TCB")
}

func TestRisks(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*fixture)
		risk   env.Risk
		says   string
	}{
		"healthy":          {change: func(*fixture) {}},
		"a VLEK":           {change: (*fixture).useVLEK},
		"a masked chip ID": {change: func(fx *fixture) { fx.reported.ID = [64]byte{} }},
		"no minimum": {
			change: func(fx *fixture) { fx.minimum = map[string]collateral.TCB{"Genoa": {SNP: 1}} },
			risk:   env.RiskTCBUnchecked,
			says:   "no minimum TCB is configured for Milan",
		},
		"below the minimum": {
			change: func(fx *fixture) { fx.minimum["Milan"] = collateral.TCB{SNP: 21} },
			risk:   env.RiskTCBOutdated,
			says:   "OutOfDate",
		},
		"no CRL": {
			change: func(fx *fixture) { fx.crl = nil },
			risk:   env.RiskTCBUnchecked,
			says:   "there is no revocation list",
		},
		"an expired CRL": {
			change: func(fx *fixture) { fx.crl = ark().CRL(lastWeek, now.AddDate(0, 0, -1)) },
			risk:   env.RiskTCBUnchecked,
			says:   "expired",
		},
		// The bits are written out, so that a wrong constant in the verifier fails the test.
		"debug": {
			change: func(fx *fixture) { fx.guest.Policy |= 1 << 19 },
			risk:   env.RiskDebug,
			says:   "debugging on",
		},
		"a migration agent": {
			change: func(fx *fixture) { fx.guest.Policy |= 1 << 18 },
			risk:   env.RiskDebug,
			says:   "migration agent",
		},
	} {
		t.Run(name, func(t *testing.T) {
			fx := newFixture("Milan")
			c.change(fx)
			f, err := fx.verify()
			NoError(t, err)
			if fmt.Sprint(f.Env.Risks) != "["+string(c.risk)+"]" || !strings.Contains(f.Causes[c.risk], c.says) {
				t.Errorf("the risks are %v, want %q because %q", f.Causes, c.risk, c.says)
			}
			masked := fx.reported.ID == [64]byte{}
			absent := f.Env.PlatformID == ""
			if absent != masked {
				t.Errorf("platform_id = %q; it must be absent exactly if the chip ID is masked", f.Env.PlatformID)
			}
		})
	}
}

func TestACachedSignerIsCheckedAgain(t *testing.T) {
	fx := newFixture("Milan")
	v, store, evidence := fx.build()
	_, err := v.Verify(t.Context(), evidence, "", now)
	NoError(t, err)

	_, err = v.Verify(t.Context(), evidence, "", now.AddDate(200, 0, 0))
	WantError(t, err, "signing certificate:", "expired")

	forged := envelope.SNPEvidence{Report: slices.Clone(evidence.Report), VCEK: evidence.VCEK}
	forged.Report[snp.OffsetMeasurement] ^= 1
	_, err = v.Verify(t.Context(), forged, "", now)
	WantError(t, err, "report signature:")

	tooLong := envelope.SNPEvidence{Report: append(evidence.Report, 0), VCEK: evidence.VCEK}
	_, err = v.Verify(t.Context(), tooLong, "", now)
	WantError(t, err, "1185 bytes")

	store.Add(collateral.File{Data: ark().CRL(now, nextWeek, fx.ask.Cert.SerialNumber)})
	_, err = v.Verify(t.Context(), evidence, "", now)
	WantError(t, err, "is revoked")
}

// noNetwork keeps go-sev-guest from its default getter.
type noNetwork struct{}

func (noNetwork) Get(string) ([]byte, error) { return nil, errors.New("no network in tests") }

func BenchmarkVerify(b *testing.B) {
	evidence := envelope.SNPEvidence{Report: testdata.AttestationBytes, VCEK: testdata.VcekBytes}
	b.Run("vouchsafe", func(b *testing.B) {
		store := collateral.NewStore(Must(collateral.VendorRoots()))
		v := snp.NewVerifier(collateral.NewRefresher(store, collateral.Options{}), nil)
		for b.Loop() {
			if _, err := v.Verify(b.Context(), evidence, "", now); err != nil {
				b.Fatal(err)
			}
		}
	})
	b.Run("go-sev-guest", func(b *testing.B) {
		chain := Must(collateral.ParseChain(trust.AskArkMilanVcekBytes))
		roots := map[string][]*trust.AMDRootCerts{"Milan": {trust.DefaultRootCerts["Milan"]}}
		for b.Loop() {
			attested := &spb.Attestation{
				Report: Must(abi.ReportToProto(evidence.Report)),
				CertificateChain: &spb.CertificateChain{
					VcekCert: evidence.VCEK,
					AskCert:  chain[0].Raw,
					ArkCert:  chain[1].Raw,
				},
			}
			options := &verify.Options{
				DisableCertFetching: true,
				Getter:              noNetwork{},
				Now:                 now,
				TrustedRoots:        roots,
				Product:             &spb.SevProduct{Name: spb.SevProduct_SEV_PRODUCT_MILAN},
			}
			if err := verify.SnpAttestation(attested, options); err != nil {
				b.Fatal(err)
			}
		}
	})
}
