package tdx_test

import (
	"context"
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
	w := newWorld()
	pcs := tdxpeer.Library{
		Root: w.intel.Root.Cert, TCBInfo: w.intel.TCBInfo(w.info), QEIdentity: w.intel.QEIdentity(w.identity),
		PCKCRL: w.intel.CA.CRL(lastWeek, nextWeek), RootCRL: w.intel.Root.CRL(lastWeek, nextWeek),
		SignerChain: mint.PEM(w.intel.TCBSigner, w.intel.Root), PCKChain: mint.PEM(w.intel.CA, w.intel.Root),
	}
	for _, w.td.Version = range []uint16{4, 5} {
		NoError(t, pcs.Verify(w.quote(), now))
	}
}

func TestIntelsRootIsTheOneThatIntelPublishes(t *testing.T) {
	const fingerprint = "44a0196b2b99f889b8e149e95b807a350e7424964399e885a7cbb8ccfab674d3"
	if roots := Must(collateral.VendorRoots()).Intel; len(roots) != 1 || fmt.Sprintf("%x", sha256.Sum256(roots[0].Cert.Raw)) != fingerprint {
		t.Error("the built-in root has another fingerprint")
	}
}

func BenchmarkVerify(b *testing.B) {
	dir := Shared(b, "evidence", "tdx-v4-uptodate")
	read := func(name string) []byte { return Must(os.ReadFile(filepath.Join(dir, name))) }
	quote, roots, at := read("quote.bin"), Must(collateral.VendorRoots()), time.Date(2025, 7, 1, 0, 0, 0, 0, time.UTC)

	b.Run("vouchsafe", func(b *testing.B) {
		store := collateral.NewStore(roots)
		store.Add(Must(collateral.ReadDirs([]string{filepath.Join(dir, "collateral")}))...)
		v := tdx.NewVerifier(collateral.NewRefresher(store, collateral.Options{}), 0)
		for b.Loop() {
			if f, err := v.Verify(context.Background(), envelope.TDXEvidence{Quote: quote}, at); err != nil || f.Env.TCBStatus != "UpToDate" {
				b.Fatal(f, err)
			}
		}
	})
	b.Run("go-tdx-guest", func(b *testing.B) {
		pcs := tdxpeer.Library{
			Root: roots.Intel[0].Cert, TCBInfo: read("collateral/tcb_info.json"), QEIdentity: read("collateral/qe_identity.json"),
			PCKCRL: read("collateral/pck_crl.der"), RootCRL: read("collateral/root_crl.der"),
			SignerChain: read("collateral/tcb_info_issuer_chain.pem"), PCKChain: read("collateral/pck_crl_issuer_chain.pem"),
		}
		for b.Loop() {
			if err := pcs.Verify(quote, at); err != nil {
				b.Fatal(err)
			}
		}
	})
}
