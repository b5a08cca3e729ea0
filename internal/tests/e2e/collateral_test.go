package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/google/go-sev-guest/verify/testdata"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestAServerFetchesARealVCEKOnce(t *testing.T) {
	t.Parallel()
	var fetches atomic.Int32
	kds := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !strings.HasPrefix(r.URL.Path, "/vcek/v1/Milan/") || !r.URL.Query().Has("ucodeSPL") {
			http.NotFound(w, r)
			return
		}
		fetches.Add(1)
		_, _ = w.Write(testdata.VcekBytes)
	}))
	defer kds.Close()
	s := servertest.Start(t, func(c *config.Config) {
		c.Attestation.SNP.KDSURL = kds.URL
		c.Attestation.TDX.PCSURL = kds.URL
	}).Tenant()
	token := Must(attestation.TokenFromFile(testdata.AttestationBytes, attestation.Attachments{}))
	s.Assume(token).Want(401, "attestation_invalid", "there is no VCEK", "outbound calls are off")
	s.Config.Attestation.Offline = false
	for range 2 {
		NoError(t, s.Restart())
		s.Assume(token).Want(401, "risk_not_accepted", "fetching amd/crl/Milan: the service answered 404")
	}
	if fetches.Load() != 1 {
		t.Errorf("%d fetches of the VCEK, want one across restarts", fetches.Load())
	}
	run(t, asRoot(s), 1, "collateral status", "amd/vcek/Milan/", "2029-09-24", "missing; the last fetch failed")
	s.Call("GET", "/collateral", nil, "").Want(401)
	junk := object{"collateral": []object{{"pem": "hello"}}}
	s.Admin("POST", "/collateral", junk).Want(400, "nothing was imported")
}

// fakePCCS serves a sample's collateral as Intel's caching service would.
func fakePCCS(sample string) *httptest.Server {
	fileByRoute := map[string]string{
		"tcb":       "tcb_info.json",
		"identity":  "qe_identity.json",
		"pckcrl":    "pck_crl.der",
		"rootcacrl": "root_crl.der",
	}
	return httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		name := fileByRoute[filepath.Base(r.URL.Path)]
		stem, _, _ := strings.Cut(name, ".")
		chain, _ := os.ReadFile(filepath.Join(sample, "collateral", stem+"_issuer_chain.pem")) // the root's has none
		w.Header().Set("Some-Issuer-Chain", url.PathEscape(string(chain)))
		fmt.Fprint(w, readText(sample, "collateral", name))
	}))
}

func TestCarryingCollateralOverAnAirGap(t *testing.T) {
	t.Parallel()
	sample := Shared(t, "evidence", "tdx-v4-uptodate")
	dir := t.TempDir()
	pccs := fakePCCS(sample)
	defer pccs.Close()
	const at = "2025-07-01"
	s := servertest.Start(t, func(c *config.Config) { c.Attestation.VerifyAt = Must(config.ParseTime(at)) }).Tenant()
	token := Must(attestation.TokenFromFile(Must(os.ReadFile(sample+"/quote.bin")), attestation.Attachments{}))
	s.Patch("/roles/reader", object{"accept_risks": []string{"unfresh", "unpinned"}, "trust_policy": "true"})
	s.Assume(token).Want(401, "tcb-unchecked")
	needed := run(t, asRoot(s), 0, "collateral status --names", "intel/tcb-info/b0c06f000000")

	// Outside the gap, collateral is fetched and bundled.
	outside := []string{
		"VOUCHSAFE_OFFLINE=false",
		"VOUCHSAFE_ATTESTATION_TDX_PCS_URL=" + pccs.URL,
		"VOUCHSAFE_ATTESTATION_SNP_KDS_URL=" + pccs.URL,
	}
	run(t, outside, 2, "collateral fetch --offline --dir "+dir+"/a "+needed, "offline")
	run(t, outside, 2, "collateral fetch --dir "+dir+"/a intel/tcb-info/../x", "is not a name")
	run(t, outside, 0, "collateral fetch --at "+at+" --dir "+dir+"/a "+needed, "2025-07-19")
	run(t, outside, 0, "collateral fetch --at "+at+" --dir "+dir+"/b "+sample+"/quote.bin", "intel/qe-identity")
	run(t, nil, 0, "verify --at "+at+" --collateral "+dir+"/b "+sample+"/quote.bin", "UpToDate")
	run(t, nil, 0, "collateral export --dir "+dir+"/a "+dir+"/bundle.pem")

	// Inside, the server imports it.
	run(t, asRoot(s), 0, "collateral import "+dir+"/bundle.pem", "intel/crl/root")
	run(t, asRoot(s), 0, "collateral import "+sample+"/collateral", "intel/crl/platform")
	NoError(t, s.Restart())
	s.Assume(token).Want(200)
	exported := run(t, asRoot(s), 0, "collateral export")
	if exported != readText(dir, "bundle.pem") {
		t.Errorf("the server exports something else:\n%s", exported)
	}
}
