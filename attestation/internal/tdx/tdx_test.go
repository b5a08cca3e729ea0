package tdx_test

import (
	"maps"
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
	now            = NewClock().Now()
	lastMonth      = now.AddDate(0, -1, 0)
	lastWeek       = now.AddDate(0, 0, -7)
	nextWeek       = now.AddDate(0, 0, 7)
	inTwoCenturies = now.AddDate(200, 0, 0)

	current = mint.Collateral{From: lastWeek, Until: nextWeek, Evaluation: 18, OutdatedStatus: env.OutOfDate}
	expired = mint.Collateral{From: lastMonth, Until: lastWeek, Evaluation: 18, OutdatedStatus: env.OutOfDate}
)

// A fixture is a healthy guest under a vendor of our own. Each test changes one thing.
type fixture struct {
	intel          *mint.Intel
	host           mint.TDXHost
	td             mint.TD
	info, identity mint.Collateral
	files          map[string][]byte // replace or add to the collateral; nil removes
	minEvaluation  int
}

func newFixture() *fixture {
	return &fixture{
		intel:    mint.NewIntel(),
		host:     mint.HealthyTDXHost(),
		td:       mint.TD{Version: 4},
		info:     current,
		identity: current,
		files:    map[string][]byte{},
	}
}

// store has each item in another of the forms in which Intel's services send them.
func (fx *fixture) store() *collateral.Store {
	files := map[string][]byte{
		"info":     fx.intel.TCBInfo(fx.info),
		"identity": fx.intel.QEIdentity(fx.identity),
		"chain":    []byte(url.PathEscape(string(mint.PEM(fx.intel.TCBSigner, fx.intel.Root)))),
		"pck crl":  fx.intel.CA.CRL(lastWeek, nextWeek),
		"root crl": []byte(finding.Hex(fx.intel.Root.CRL(lastWeek, nextWeek))),
	}
	maps.Copy(files, fx.files)
	var all []collateral.File
	for name, data := range files {
		all = append(all, collateral.File{Name: name, Data: data})
	}
	store := collateral.NewStore(Must(collateral.Roots{}.With(mint.PEM(fx.intel.Root))))
	store.Add(all...)
	return store
}

func (fx *fixture) quote() []byte { return fx.intel.Quoter(fx.host)(fx.td, [64]byte{}) }

func (fx *fixture) verify(t *testing.T, quote []byte) (*finding.Finding, error) {
	v := tdx.NewVerifier(collateral.NewRefresher(fx.store(), collateral.Options{}), fx.minEvaluation)
	return v.Verify(t.Context(), envelope.TDXEvidence{Quote: quote}, now)
}

func (fx *fixture) revokeByRoot(id mint.Identity) {
	fx.files["root crl"] = fx.intel.Root.CRL(lastWeek, nextWeek, id.Cert.SerialNumber)
}

func TestRefusals(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*fixture)
		says   string
	}{
		"a revoked platform under a current module": {
			change: func(fx *fixture) {
				fx.host.PlatformSVN = mint.OutdatedSVN
				fx.info.OutdatedStatus = env.Revoked
			},
			says: `status "Revoked"`,
		},
		"an unknown status": {
			change: func(fx *fixture) {
				fx.host.ModuleSVN = mint.OutdatedSVN
				fx.info.OutdatedStatus = "Fine"
			},
			says: `status "Fine"`,
		},
		"revoked by expired TCB info": {
			change: func(fx *fixture) {
				fx.host.PlatformSVN = mint.OutdatedSVN
				fx.info = mint.Collateral{From: lastMonth, Until: lastWeek, OutdatedStatus: env.Revoked}
			},
			says: `status "Revoked"`,
		},
		"a platform below every level": {
			change: func(fx *fixture) { fx.host.PlatformSVN = 1 },
			says:   "no TCB level matches the platform",
		},
		"a module below every level": {
			change: func(fx *fixture) { fx.host.ModuleSVN = 1 },
			says:   "no TCB level matches the TDX module",
		},
		"a module of major version 0 below every level": {
			change: func(fx *fixture) {
				fx.host.ModuleSVN = 1
				fx.host.ModuleMajor = 0
			},
			says: "no TCB level matches the platform",
		},
		"an unknown module": {
			change: func(fx *fixture) { fx.host.ModuleMajor = 0x1a },
			says:   "does not know TDX_1A",
		},
		"a quoting enclave below every level": {
			change: func(fx *fixture) { fx.host.QESVN = 1 },
			says:   "no TCB level matches the quoting enclave",
		},
		"someone else's module": {
			change: func(fx *fixture) { fx.host.ModuleSigner[0] = 1 },
			says:   "not Intel's production module",
		},
		"someone else's module, without TCB info": {
			change: func(fx *fixture) {
				fx.host.ModuleSigner[0] = 1
				fx.files["info"] = nil
			},
			says: "not Intel's production module",
		},
		"someone else's enclave, without a QE identity": {
			change: func(fx *fixture) {
				fx.host.QESigner[0] = 1
				fx.files["identity"] = nil
			},
			says: "not Intel's quoting enclave",
		},
		"a debug enclave, without a QE identity": {
			change: func(fx *fixture) {
				fx.host.QEAttributes = 0x17
				fx.files["identity"] = nil
			},
			says: "not Intel's quoting enclave",
		},
		"an enclave with other attributes": {
			change: func(fx *fixture) { fx.host.QEAttributes = 0x35 },
			says:   "does not match Intel's QE identity",
		},
		"a PCK revoked by an expired list": {
			change: func(fx *fixture) {
				fx.host.Serial = big.NewInt(7)
				fx.files["expired crl"] = fx.intel.CA.CRL(lastMonth, lastWeek, fx.host.Serial)
			},
			says: `"Intel SGX PCK Certificate" with serial number 7 is revoked`,
		},
		"a revoked CA": {
			change: func(fx *fixture) { fx.revokeByRoot(fx.intel.CA) },
			says:   `Platform CA" with serial`,
		},
		"a revoked TCB signer": {
			change: func(fx *fixture) { fx.revokeByRoot(fx.intel.TCBSigner) },
			says:   "signer of the TCB info",
		},
		"a CA for something else": {
			change: func(fx *fixture) { fx.intel.CA = fx.intel.NewCA("Other CA") },
			says:   "is not a PCK CA",
		},
		"a CA under another root": {
			change: func(fx *fixture) { fx.intel.CA = mint.NewIntel().CA },
			says:   `not signed by "Intel SGX Root CA"`,
		},
		"an unknown version": {
			change: func(fx *fixture) { fx.td.Version = 6 },
			says:   "quote version 6 is not supported",
		},
	} {
		t.Run(name, func(t *testing.T) {
			fx := newFixture()
			c.change(fx)
			_, err := fx.verify(t, fx.quote())
			WantError(t, err, c.says)
		})
	}
}

// A riskCase changes a healthy guest in a way that is not refused.
type riskCase struct {
	change func(*fixture)
	says   string // in a cause or an advisory
}

// testRisks requires the same status and risks of each case.
func testRisks(t *testing.T, status string, risks []env.Risk, cases map[string]riskCase) {
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			fx := newFixture()
			c.change(fx)
			f, err := fx.verify(t, fx.quote())
			NoError(t, err)
			if !slices.Equal(f.Env.Risks, risks) {
				t.Errorf("the risks are %v, want %v", f.Causes, risks)
			}
			if f.Env.TCBStatus != status {
				t.Errorf("the status is %q, want %q", f.Env.TCBStatus, status)
			}
			said := strings.Join(f.Env.AdvisoryIDs, " ")
			for _, cause := range f.Causes {
				said += " " + cause
			}
			if !strings.Contains(said, c.says) {
				t.Errorf("the advisories and causes are %q, want %q in them", said, c.says)
			}
		})
	}
}

func TestAHealthyGuestHasNoRisk(t *testing.T) {
	testRisks(t, env.UpToDate, nil, map[string]riskCase{
		"under the Platform CA": {change: func(*fixture) {}},
		"under the Processor CA": {
			change: func(fx *fixture) { fx.intel.CA = fx.intel.NewCA("Intel SGX PCK Processor CA") },
		},
	})
}

func TestAnyOutdatedPartMakesTheTCBOutdated(t *testing.T) {
	testRisks(t, env.OutOfDate, []env.Risk{env.RiskTCBOutdated}, map[string]riskCase{
		"the platform": {
			change: func(fx *fixture) { fx.host.PlatformSVN = mint.OutdatedSVN },
			says:   "SIM-SA-00001",
		},
		"the module": {
			change: func(fx *fixture) { fx.host.ModuleSVN = mint.OutdatedSVN },
			says:   "SIM-SA-00002",
		},
		"the quoting enclave": {
			change: func(fx *fixture) { fx.host.QESVN = mint.OutdatedSVN },
			says:   "SIM-SA-00003",
		},
		"the worst part counts": {
			change: func(fx *fixture) {
				fx.host.PlatformSVN = mint.OutdatedSVN
				fx.host.QESVN = mint.OutdatedSVN
				fx.identity.OutdatedStatus = "SWHardeningNeeded"
			},
			says: "SIM-SA-00001 SIM-SA-00003",
		},
	})
}

func TestExpiredCollateralStillShowsAnOutdatedTCB(t *testing.T) {
	testRisks(t, env.OutOfDate, []env.Risk{env.RiskTCBOutdated, env.RiskTCBUnchecked}, map[string]riskCase{
		"the platform": {
			change: func(fx *fixture) {
				fx.info = expired
				fx.host.PlatformSVN = mint.OutdatedSVN
			},
			says: "expired",
		},
	})
}

func TestWithoutCurrentCollateralTheTCBIsUnchecked(t *testing.T) {
	testRisks(t, "", []env.Risk{env.RiskTCBUnchecked}, map[string]riskCase{
		"expired TCB info": {
			change: func(fx *fixture) { fx.info = expired },
			says:   "TCB info for FMSPC 51ab00000000 expired",
		},
		"expired QE identity": {
			change: func(fx *fixture) { fx.identity = expired },
			says:   "QE identity expired",
		},
		"TCB info from the future": {
			change: func(fx *fixture) {
				fx.info.From = nextWeek
				fx.info.Until = inTwoCenturies
			},
			says: "there is no TCB info",
		},
		"an older evaluation beside an expired newer one": {
			change: func(fx *fixture) {
				fx.files["newer"] = fx.intel.TCBInfo(expired)
				fx.info.Evaluation = 17
			},
			says: "expired",
		},
		"an evaluation below the minimum": {
			change: func(fx *fixture) { fx.minEvaluation = 19 },
			says:   "configured minimum is 19",
		},
		"TCB info signed by the PCK CA": {
			change: func(fx *fixture) { fx.intel.TCBSigner = fx.intel.CA },
			says:   "there is no TCB info",
		},
		"TCB info under another root": {
			change: func(fx *fixture) { fx.intel.TCBSigner = mint.NewIntel().TCBSigner },
			says:   "there is no TCB info",
		},
		"no PCK CRL": {
			change: func(fx *fixture) { fx.files["pck crl"] = nil },
			says:   "no revocation list of Intel SGX PCK Platform CA",
		},
		"a forged PCK CRL": {
			change: func(fx *fixture) { fx.files["pck crl"] = mint.NewIntel().CA.CRL(lastWeek, nextWeek) },
			says:   "no revocation list",
		},
		"an expired root CRL": {
			change: func(fx *fixture) { fx.files["root crl"] = fx.intel.Root.CRL(lastMonth, lastWeek) },
			says:   "Root CA expired",
		},
	})
}

func TestAttributesThatExposeTheGuestRaiseDebug(t *testing.T) {
	testRisks(t, env.UpToDate, []env.Risk{env.RiskDebug}, map[string]riskCase{
		"a debug TD":      {change: func(fx *fixture) { fx.td.Attributes = 1 }, says: "debugging on"},
		"a profiled TD":   {change: func(fx *fixture) { fx.td.Attributes = 1 << 4 }, says: "debugging on"},
		"a migratable TD": {change: func(fx *fixture) { fx.td.Attributes = 1 << 29 }, says: "migratable"},
	})
}

func TestACachedPlatformIsCheckedAgain(t *testing.T) {
	fx := newFixture()
	fx.host.Serial = big.NewInt(7)
	store := fx.store()
	v := tdx.NewVerifier(collateral.NewRefresher(store, collateral.Options{}), 0)
	genuine := envelope.TDXEvidence{Quote: fx.quote()}
	_, err := v.Verify(t.Context(), genuine, now)
	NoError(t, err)

	f, err := v.Verify(t.Context(), genuine, nextWeek.Add(time.Second))
	NoError(t, err)
	if f.Env.TCBStatus != "" {
		t.Errorf("the status is %q after the collateral expired, want none", f.Env.TCBStatus)
	}
	_, err = v.Verify(t.Context(), genuine, inTwoCenturies)
	WantError(t, err, "PCK certificate chain:", "expired")

	forged := slices.Clone(genuine.Quote)
	forged[tdx.HeaderSize+mint.BodyMRTD] ^= 1
	_, err = v.Verify(t.Context(), envelope.TDXEvidence{Quote: forged}, now)
	WantError(t, err, "quote signature:")

	store.Add(collateral.File{Data: fx.intel.CA.CRL(now, nextWeek, fx.host.Serial)})
	_, err = v.Verify(t.Context(), genuine, now)
	WantError(t, err, "is revoked")
}

func TestAForeignAttestationKeyIsRefused(t *testing.T) {
	const attestationKeySize = 64
	const signatureStart = tdx.HeaderSize + tdx.BodySize + tdx.SignatureDataLengthSize
	const keyEnd = signatureStart + tdx.SignatureSize + attestationKeySize
	fx := newFixture()
	quote := fx.quote()
	foreign := newFixture().quote()
	// Both have the same body, so the signature is valid under the foreign key.
	copy(quote[signatureStart:keyEnd], foreign[signatureStart:keyEnd])
	_, err := fx.verify(t, quote)
	WantError(t, err, "does not vouch for the attestation key")
}

func TestPaddingIsBounded(t *testing.T) {
	fx := newFixture()
	_, err := fx.verify(t, append(fx.quote(), make([]byte, 3065)...))
	NoError(t, err)
	_, err = fx.verify(t, append(fx.quote(), make([]byte, tdx.MaxQuoteSize)...))
	WantError(t, err, "the limit is 16384")
}
