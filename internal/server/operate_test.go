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

func TestMetricsCountAndNameNobody(t *testing.T) {
	ca, dir := NewCA(t), t.TempDir()
	NoError(t, os.WriteFile(dir+"/vcek.der", testdata.VcekBytes, 0o600))
	s := Start(t, func(c *config.Config) { c.Attestation.Collateral = []string{dir} }).Tenant()
	token := s.Session()
	s.Evaluate(token).Allowed()
	s.Evaluate(token, Object{"resource": "opaque", "action": "acme:Odd"}).Denied()
	s.Assume(s.AttestWith(Healthy, Object{"nonce": "acme"})).Want(401)
	s.Call("GET", "/roles/acme-role", nil, "").Want(401)
	s.Call("GET", "/acme", nil, "").Want(404)
	text := s.Call("GET", "/metrics", nil, "").Raw
	for _, want := range []string{
		`decisions_total{kind="evaluate",reason="",result="allow"} 1`, `decisions_total{kind="evaluate",reason="cross_account_denied",result="deny"} 1`,
		`verifications_total{result="valid",source="evidence"} 1`, `verifications_total{result="invalid",source="unknown"} 1`, `tokens_issued_total{kind="assume-role"} 1`,
		`request_duration_seconds_count{route="GET /roles/:id",status="401"} 1`, `objects{kind="role"} 1`, `cache_entries{cache="tdx_platforms"} 2`,
		`collateral_expiry_timestamp_seconds{kind="amd/vcek"}`, "audit_failures_total 0", "ready 1",
	} {
		if !strings.Contains(text, "\nvouchsafe_"+want) || strings.Contains(text, "acme") {
			t.Errorf("the metrics lack %s, or have a tenant's name", want)
		}
	}
	useTLS(s, ca)
	NoError(t, s.Restart())
	text += s.Call("GET", "/metrics", nil, "").Raw
	for _, name := range regexp.MustCompile(`vouchsafe_\w+`).FindAllString(string(Must(os.ReadFile(Root(t)+"/deploy/alerts.yaml"))), -1) {
		if !strings.Contains(text, "\n"+name) {
			t.Errorf("an alert uses %s, which is no metric", name)
		}
	}
}

func useTLS(s *Server, ca *CA) {
	s.Config.Server.TLSCertFile, s.Config.Server.TLSKeyFile = ca.Issue("127.0.0.1")
	trust(s, ca)
}

func trust(s *Server, ca *CA) {
	roots := x509.NewCertPool()
	roots.AddCert(ca.Cert)
	s.HTTP = &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true}}
}

func TestReloadingIsAllOrNothing(t *testing.T) {
	s, oldCA, newCA, issuer := Start(t).Tenant(), NewCA(t), NewCA(t), NewIssuer()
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

func TestDoctor(t *testing.T) {
	s := Start(t)
	held := []attestation.Collateral{{Name: "amd/crl/Milan", ExpiresAt: s.Clock.Now().Add(-time.Hour)}}
	var unreachable error
	running := server.Running{
		KeysAndCollateral: func() ([]keyring.Key, []attestation.Collateral, error) { return nil, held, unreachable },
		Backup:            func(io.Writer) error { return errors.New("no key") },
	}
	examine := func(wants ...string) {
		t.Helper()
		found := fmt.Sprint(server.Doctor(t.Context(), s.Config, s.Clock.Now, running))
		for _, want := range wants {
			if text, absent := strings.CutPrefix(want, "!"); strings.Contains(found, text) == absent {
				t.Errorf("want %q in %s", want, found)
			}
		}
	}
	examine("collateral fault amd/crl/Milan expired", "keys warning the master key is in the data folder")
	held, unreachable = nil, errors.New("no key")
	examine("store warning a server has the database")
	s.Close()
	examine("store ok", "clock ok", "!fault")
	s.Clock.Advance(-time.Hour)
	s.Config.Crypto.MasterPassphrase, s.Config.Server.BindAddress = "not the master key", "0.0.0.0:1"
	examine("clock fault it is before the store's last change", "keys fault wrong master key", "configuration fault 0.0.0.0:1 is not a loopback address")
	s.Clock.Advance(30 * 365 * 24 * time.Hour)
	s.Config.Crypto.MasterPassphrase, s.Config.Server.DataDir = "", s.Path("none")
	examine("has no database yet")
	if _, err := os.Stat(s.Config.Server.DataDir); err == nil {
		t.Error("the doctor has made a data folder")
	}
}

// servertest holds each answer of every test against the description.
func TestTheOpenAPIDescriptionIsValidAndWhole(t *testing.T) {
	s := Start(t)
	description := Must(openapi3.NewLoader().LoadFromData([]byte(s.Call("GET", "/openapi.json", nil, "").Raw)))
	NoError(t, description.Validate(t.Context()))
	for _, r := range httpapi.Routes() {
		method := strings.Replace(r.Method, "*", "GET", 1)
		if item := description.Paths.Value(r.OpenAPIPath()); item == nil || item.GetOperation(method) == nil || description.OpenAPI != "3.1.0" {
			t.Errorf("%s %s is not described", r.Method, r.Path)
		}
		if r.Action == httpapi.Public && method == http.MethodGet {
			s.Call(method, strings.Replace(r.Path, "*", "x", 1), nil, "")
		}
	}
}
