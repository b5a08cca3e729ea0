package tdx_test

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/mint"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/tdx"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/tdxpeer"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// A verifier that we did not write shows that the simulator speaks Intel's formats.
func TestTheLibraryAcceptsMintedQuotes(t *testing.T) {
	fx := newFixture()
	library := tdxpeer.Library{
		Root:        fx.intel.Root.Cert,
		TCBInfo:     fx.intel.TCBInfo(fx.info),
		QEIdentity:  fx.intel.QEIdentity(fx.identity),
		PCKCRL:      fx.intel.CA.CRL(lastWeek, nextWeek),
		RootCRL:     fx.intel.Root.CRL(lastWeek, nextWeek),
		SignerChain: mint.PEM(fx.intel.TCBSigner, fx.intel.Root),
		PCKChain:    mint.PEM(fx.intel.CA, fx.intel.Root),
	}
	for _, version := range []uint16{4, 5} {
		fx.td.Version = version
		NoError(t, library.Verify(fx.quote(), now))
	}
}

func TestIntelsRootIsTheOneThatIntelPublishes(t *testing.T) {
	const fingerprint = "44a0196b2b99f889b8e149e95b807a350e7424964399e885a7cbb8ccfab674d3"
	roots := Must(collateral.VendorRoots()).Intel
	if len(roots) != 1 {
		t.Fatalf("there are %d built-in roots, want 1", len(roots))
	}
	if got := fmt.Sprintf("%x", sha256.Sum256(roots[0].Cert.Raw)); got != fingerprint {
		t.Errorf("the built-in root has the fingerprint %s", got)
	}
}

func BenchmarkVerify(b *testing.B) {
	dir := Shared(b, "evidence", "tdx-v4-uptodate")
	read := func(name string) []byte { return Must(os.ReadFile(filepath.Join(dir, name))) }
	quote := read("quote.bin")
	roots := Must(collateral.VendorRoots())
	at := time.Date(2025, 7, 1, 0, 0, 0, 0, time.UTC)

	b.Run("vouchsafe", func(b *testing.B) {
		store := collateral.NewStore(roots)
		store.Add(Must(collateral.ReadDirs([]string{filepath.Join(dir, "collateral")}))...)
		v := tdx.NewVerifier(collateral.NewRefresher(store, collateral.Options{}), 0)
		for b.Loop() {
			f, err := v.Verify(b.Context(), envelope.TDXEvidence{Quote: quote}, at)
			if err != nil || f.Env.TCBStatus != "UpToDate" {
				b.Fatal(f, err)
			}
		}
	})
	b.Run("go-tdx-guest", func(b *testing.B) {
		library := tdxpeer.Library{
			Root:        roots.Intel[0].Cert,
			TCBInfo:     read("collateral/tcb_info.json"),
			QEIdentity:  read("collateral/qe_identity.json"),
			PCKCRL:      read("collateral/pck_crl.der"),
			RootCRL:     read("collateral/root_crl.der"),
			SignerChain: read("collateral/tcb_info_issuer_chain.pem"),
			PCKChain:    read("collateral/pck_crl_issuer_chain.pem"),
		}
		for b.Loop() {
			if err := library.Verify(quote, at); err != nil {
				b.Fatal(err)
			}
		}
	})
}
