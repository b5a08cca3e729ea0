package e2e

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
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

// run returns the output of the binary, which must end with the given status and say each of the given things.
func run(t *testing.T, variables []string, status int, command string, says ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "vouchsafe", strings.Fields(command)...)
	cmd.Env = append(os.Environ(), variables...)
	out, _ := cmd.CombinedOutput()
	for _, want := range append(says, "") {
		if cmd.ProcessState.ExitCode() != status || !strings.Contains(string(out), want) {
			t.Fatalf("%s: status %d, want %d and %q:\n%s", command, cmd.ProcessState.ExitCode(), status, want, out)
		}
	}
	return string(out)
}

func asRoot(s *servertest.Server) []string {
	return []string{"VOUCHSAFE_URL=" + s.URL, "VOUCHSAFE_API_KEY=" + s.RootKey}
}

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
	s := servertest.Start(t, func(c *config.Config) { c.Attestation.SNP.KDSURL, c.Attestation.TDX.PCSURL = kds.URL, kds.URL }).Tenant()
	token := Must(attestation.TokenFromFile(testdata.AttestationBytes, attestation.Attachments{}))
	s.Assume(token).Want(401, "attestation_invalid", "there is no VCEK", "outbound calls are off")
	s.Config.Attestation.Offline = false
	for range 2 {
		NoError(t, s.Restart())
		s.Assume(token).Want(401, "risk_not_accepted", "fetching amd/crl/Milan: the service answered 404")
	}
	if fetches.Load() != 1 {
		t.Errorf("%d fetches", fetches.Load())
	}
	run(t, asRoot(s), 1, "collateral status", "amd/vcek/Milan/", "2029-09-24", "missing; the last fetch failed")
	s.Call("GET", "/collateral", nil, "").Want(401)
	s.Admin("POST", "/collateral", servertest.Object{"collateral": []any{servertest.Object{"pem": "hello"}}}).Want(400, "nothing was imported")
}

func TestCarryingCollateralOverAnAirGap(t *testing.T) {
	t.Parallel()
	sample, dir := Shared(t, "evidence", "tdx-v4-uptodate"), t.TempDir()
	pccs := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		name := map[string]string{"tcb": "tcb_info.json", "identity": "qe_identity.json", "pckcrl": "pck_crl.der", "rootcacrl": "root_crl.der"}[filepath.Base(r.URL.Path)]
		chain, _ := os.ReadFile(filepath.Join(sample, "collateral", strings.Split(name, ".")[0]+"_issuer_chain.pem"))
		w.Header().Set("Some-Issuer-Chain", url.PathEscape(string(chain)))
		_, _ = w.Write(Must(os.ReadFile(filepath.Join(sample, "collateral", name))))
	}))
	defer pccs.Close()
	const at = "2025-07-01"
	s := servertest.Start(t, func(c *config.Config) { c.Attestation.VerifyAt = Must(config.ParseTime(at)) }).Tenant()
	token := Must(attestation.TokenFromFile(Must(os.ReadFile(sample+"/quote.bin")), attestation.Attachments{}))
	s.Patch("/roles/reader", servertest.Object{"accept_risks": []string{"unfresh", "unpinned"}, "trust_policy": "true"})
	s.Assume(token).Want(401, "tcb-unchecked")
	needed := run(t, asRoot(s), 0, "collateral status --names", "intel/tcb-info/b0c06f000000")

	outside := []string{"VOUCHSAFE_OFFLINE=false", "VOUCHSAFE_ATTESTATION_TDX_PCS_URL=" + pccs.URL, "VOUCHSAFE_ATTESTATION_SNP_KDS_URL=" + pccs.URL}
	run(t, outside, 2, "collateral fetch --offline --dir "+dir+"/a "+needed, "offline")
	run(t, outside, 2, "collateral fetch --dir "+dir+"/a intel/tcb-info/../x", "is not a name")
	run(t, outside, 0, "collateral fetch --at "+at+" --dir "+dir+"/a "+needed, "2025-07-19")
	run(t, outside, 0, "collateral fetch --at "+at+" --dir "+dir+"/b "+sample+"/quote.bin", "intel/qe-identity")
	run(t, nil, 0, "verify --at "+at+" --collateral "+dir+"/b "+sample+"/quote.bin", "UpToDate")
	run(t, nil, 0, "collateral export --dir "+dir+"/a "+dir+"/bundle.pem")

	run(t, asRoot(s), 0, "collateral import "+dir+"/bundle.pem", "intel/crl/root")
	run(t, asRoot(s), 0, "collateral import "+sample+"/collateral", "intel/crl/platform")
	NoError(t, s.Restart())
	s.Assume(token).Want(200)
	if exported := run(t, asRoot(s), 0, "collateral export"); exported != string(Must(os.ReadFile(dir+"/bundle.pem"))) {
		t.Errorf("the server exports something else:\n%s", exported)
	}
}
