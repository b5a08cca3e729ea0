package tdx_test

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-tdx-guest/verify"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/collateral"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/mint"
	"github.com/vouchsafe-sts/vouchsafe/attestation/internal/tdx"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testkit"
)

// memoryPCS answers go-tdx-guest's requests for collateral, with no network.
type memoryPCS struct{ tcbInfo, qeIdentity, pckCRL, rootCRL, signerChain, pckChain []byte }

func (p memoryPCS) Get(address string) (map[string][]string, []byte, error) {
	signer := []string{url.QueryEscape(string(p.signerChain))}
	switch {
	case strings.Contains(address, "/tcb?"):
		return map[string][]string{"Tcb-Info-Issuer-Chain": signer}, p.tcbInfo, nil
	case strings.Contains(address, "/qe/identity"):
		return map[string][]string{"Sgx-Enclave-Identity-Issuer-Chain": signer}, p.qeIdentity, nil
	case strings.Contains(address, "/pckcrl"):
		return map[string][]string{"Sgx-Pck-Crl-Issuer-Chain": {url.QueryEscape(string(p.pckChain))}}, p.pckCRL, nil
	default:
		return nil, p.rootCRL, nil
	}
}

func (p memoryPCS) verifyWithLibrary(quote []byte, root *x509.Certificate, at time.Time) error {
	roots := x509.NewCertPool()
	roots.AddCert(root)
	return verify.RawTdxQuote(quote, &verify.Options{
		GetCollateral: true, CheckRevocations: true, Getter: p, TrustedRoots: roots,
		Now: &verify.TimeSet{PckCertChain: at, TcbInfo: at, QeIdentity: at, PckCrl: at, RootCaCrl: at},
	})
}

// A verifier that we did not write shows that the simulator speaks Intel's formats.
func TestTheLibraryAcceptsMintedQuotes(t *testing.T) {
	w := newWorld()
	pcs := memoryPCS{
		w.intel.TCBInfo(w.info), w.intel.QEIdentity(w.identity), w.intel.CA.CRL(lastWeek, nextWeek), w.intel.Root.CRL(lastWeek, nextWeek),
		mint.PEM(w.intel.TCBSigner, w.intel.Root), mint.PEM(w.intel.CA, w.intel.Root),
	}
	for _, w.td.Version = range []uint16{4, 5} {
		NoError(t, pcs.verifyWithLibrary(w.quote(), w.intel.Root.Cert, now))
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
		v := tdx.NewVerifier(collateral.NewKeeper(store, collateral.Options{}), 0)
		for b.Loop() {
			if f, err := v.Verify(context.Background(), envelope.TDXEvidence{Quote: quote}, at); err != nil || f.Env.TCBStatus != "UpToDate" {
				b.Fatal(f, err)
			}
		}
	})
	b.Run("go-tdx-guest", func(b *testing.B) {
		pcs := memoryPCS{
			read("collateral/tcb_info.json"), read("collateral/qe_identity.json"), read("collateral/pck_crl.der"), read("collateral/root_crl.der"),
			read("collateral/tcb_info_issuer_chain.pem"), read("collateral/pck_crl_issuer_chain.pem"),
		}
		for b.Loop() {
			if err := pcs.verifyWithLibrary(quote, roots.Intel[0].Cert, at); err != nil {
				b.Fatal(err)
			}
		}
	})
}
