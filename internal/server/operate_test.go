package server_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/google/go-sev-guest/verify/testdata"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/transport/httpapi"
)

func TestMetricsCountRequestsAndNameNoTenant(t *testing.T) {
	dir := t.TempDir()
	NoError(t, os.WriteFile(dir+"/vcek.der", testdata.VcekBytes, 0o600))
	s := Start(t, func(c *config.Config) { c.Attestation.Collateral = []string{dir} }).Tenant()
	token := s.Session()
	s.Evaluate(token).Allowed()
	s.Evaluate(token, Object{"resource": "opaque", "action": "acme:Odd"}).Denied()
	s.Assume(s.AttestWith(Healthy, Object{"nonce": "acme"})).Want(401)
	s.Call("GET", "/roles/acme-role", nil, "").Want(401)
	s.Call("GET", "/acme", nil, "").Want(404)
	text := scrapeMetrics(s)
	for _, want := range []string{
		`decisions_total{kind="evaluate",reason="",result="allow"} 1`,
		`decisions_total{kind="evaluate",reason="cross_account_denied",result="deny"} 1`,
		`verifications_total{result="valid",source="evidence"} 1`,
		`verifications_total{result="invalid",source="unknown"} 1`,
		`tokens_issued_total{kind="assume-role"} 1`,
		`request_duration_seconds_count{route="GET /roles/:id",status="401"} 1`,
		`objects{kind="role"} 1`,
		`cache_entries{cache="tdx_platforms"} 2`,
		`collateral_expiry_timestamp_seconds{kind="amd/vcek"}`,
		"audit_failures_total 0",
		"ready 1",
	} {
		if !strings.Contains(text, "\nvouchsafe_"+want) {
			t.Errorf("the metrics lack %s", want)
		}
	}
	if strings.Contains(text, "acme") {
		t.Error("the metrics have a tenant's name")
	}

	// The certificate's expiry is a metric only with TLS.
	useTLS(s, NewCA(t))
	NoError(t, s.Restart())
	text += scrapeMetrics(s)
	alerts := string(Must(os.ReadFile(Root(t) + "/deploy/alerts.yaml")))
	for _, name := range regexp.MustCompile(`vouchsafe_\w+`).FindAllString(alerts, -1) {
		if !strings.Contains(text, "\n"+name) {
			t.Errorf("an alert uses %s, which is no metric", name)
		}
	}
}

func useTLS(s *Server, ca *CA) {
	s.Config.Server.TLSCertFile, s.Config.Server.TLSKeyFile = ca.Issue("127.0.0.1")
	trust(s, ca)
}

// trust makes the test's client accept only the certificates of ca, on a new connection for each call.
func trust(s *Server, ca *CA) {
	roots := x509.NewCertPool()
	roots.AddCert(ca.Cert)
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true}
	s.HTTP = &http.Client{Transport: transport}
}

func TestReloadingIsAllOrNothing(t *testing.T) {
	s := Start(t).Tenant()
	oldCA := NewCA(t)
	newCA := NewCA(t)
	issuer := NewIssuer()
	useTLS(s, oldCA)
	NoError(t, s.Restart())
	ear := issuer.Sign(EAR(s.Clock.Now(), nil))
	s.Assume(ear).Want(401, "attestation_invalid")

	next := *s.Config
	next.Server.TLSCertFile, next.Server.TLSKeyFile = newCA.Issue("127.0.0.1")
	Trusting(t, issuer)(&next)
	bad := next
	bad.IdentityProviders = []config.IdentityProvider{{Issuer: "no URL"}}
	WantError(t, s.Reload(&bad), "identity provider")
	bad = next
	bad.Server.TLSKeyFile = s.Config.Server.TLSKeyFile
	WantError(t, s.Reload(&bad), "does not match")
	s.Assume(ear).Want(401, "attestation_invalid")

	NoError(t, s.Reload(&next))
	trust(s, newCA)
	s.Assume(ear).Want(401, "risk_not_accepted")
}

func TestDoctorReportsTheFaultsOfEachArea(t *testing.T) {
	t.Parallel()
	s := Start(t)
	collateral := []attestation.Collateral{{Name: "amd/crl/Milan", ExpiresAt: s.Clock.Now().Add(-time.Hour)}}
	var errAsking error
	running := server.RunningServer{
		KeysAndCollateral: func() ([]keyring.Key, []attestation.Collateral, error) {
			return nil, collateral, errAsking
		},
		Backup: func(io.Writer) error { return errors.New("no key") },
	}
	wantFindings := func(wants ...string) string {
		t.Helper()
		findings := fmt.Sprint(server.Doctor(t.Context(), s.Config, s.Clock.Now, running))
		for _, want := range wants {
			if !strings.Contains(findings, want) {
				t.Errorf("want %q in %s", want, findings)
			}
		}
		return findings
	}
	wantFindings("collateral fault amd/crl/Milan expired", "keys warning the master key is in the data folder")

	collateral = nil
	errAsking = errors.New("no key")
	wantFindings("store warning a server has the database")

	s.Close()
	if findings := wantFindings("store ok", "clock ok"); strings.Contains(findings, "fault") {
		t.Errorf("a healthy installation has a fault: %s", findings)
	}

	s.Clock.Advance(-time.Hour)
	s.Config.Crypto.MasterPassphrase = "not the master key"
	s.Config.Server.BindAddress = "0.0.0.0:1"
	wantFindings(
		"clock fault it is before the store's last change",
		"keys fault wrong master key",
		"configuration fault 0.0.0.0:1 is not a loopback address",
	)

	s.Clock.Advance(30 * 365 * 24 * time.Hour)
	s.Config.Crypto.MasterPassphrase = ""
	s.Config.Server.DataDir = s.Path("none")
	wantFindings("has no database yet")
	if _, err := os.Stat(s.Config.Server.DataDir); err == nil {
		t.Error("the doctor has made a data folder")
	}
}

func TestTheOpenAPIDescriptionIsValidAndComplete(t *testing.T) {
	s := Start(t)
	description := Must(openapi3.NewLoader().LoadFromData([]byte(s.Call("GET", "/openapi.json", nil, "").Raw)))
	NoError(t, description.Validate(t.Context()))
	if description.OpenAPI != "3.1.0" {
		t.Errorf("the version of OpenAPI is %s, want 3.1.0", description.OpenAPI)
	}
	for _, r := range httpapi.Routes() {
		method := strings.Replace(r.Method, "*", "GET", 1)
		item := description.Paths.Value(r.OpenAPIPath())
		if item == nil || item.GetOperation(method) == nil {
			t.Errorf("%s %s is not described", r.Method, r.Path)
		}
		if r.Action == httpapi.Public && method == http.MethodGet {
			// Call checks each answer against the description, in this test as in all others.
			s.Call(method, strings.Replace(r.Path, "*", "x", 1), nil, "")
		}
	}
}
