package signin_test

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// startProvider serves a signer's keys through OIDC discovery, and returns the issuer's URL.
func startProvider(t *testing.T, signer TokenIssuer) string {
	provider := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/.well-known/openid-configuration" {
			fmt.Fprintf(w, `{"jwks_uri": "http://%s/keys"}`, r.Host)
			return
		}
		_, _ = w.Write(signer.KeySet())
	}))
	t.Cleanup(provider.Close)
	return provider.URL
}

func exchange(s *Server, bearer string) Answer {
	return s.Call("POST", "/token", iamTokenRequest, bearer)
}

func TestOnlyAValidProviderTokenIsExchanged(t *testing.T) {
	signer := NewIssuer()
	issuer := startProvider(t, signer)
	s := startWithAlice(t, func(c *config.Config) {
		// Discovery needs outbound calls, and none of them may go to the vendors.
		c.Attestation.Offline = false
		c.Attestation.TDX.PCSURL = issuer
		c.Attestation.SNP.KDSURL = issuer
		c.IdentityProviders = []config.IdentityProvider{{Issuer: issuer, Audience: "vouchsafe"}}
	})
	identity := Object{"identities": identities(issuer, "42")}
	s.Patch("/principals/alice", identity)
	s.Admin("PATCH", "/principals/vm", identity).Want(409, "another principal")
	claimsWith := func(name string, value any) Object {
		valid := Object{"iss": issuer, "sub": "42", "aud": []string{"vouchsafe"}, "exp": s.Clock.Now().Unix() + 120}
		return Set(valid, name, value)
	}

	theirs := signer.Sign(claimsWith("email", "a@example"))
	answer := exchange(s, theirs)
	ours := answer.Text("access_token")
	wantAccepted(t, s, "the token from the exchange", ours)
	wantRefused(t, s, "the provider's token by itself", theirs)
	if answer.Body["expires_in"] != int64(120) {
		t.Errorf("the token must expire with the provider's, in 120 s: %s", answer.Raw)
	}
	renew(s, ours).Want(403)

	for _, test := range []struct {
		token   string
		wantErr string
	}{
		{token: signer.Sign(claimsWith("sub", "43")), wantErr: "no principal has"},
		{token: signer.Sign(claimsWith("aud", "other")), wantErr: "audience"},
		{token: signer.Sign(claimsWith("exp", 1)), wantErr: "expired"},
		{token: signer.Sign(claimsWith("iss", "https://other")), wantErr: "not among the identity_providers"},
		{token: NewIssuer().Sign(claimsWith("x", 1)), wantErr: "no configured key"},
	} {
		exchange(s, test.token).Want(401, test.wantErr)
	}
	s.Patch("/principals/alice", Object{"enabled": false})
	exchange(s, theirs).Want(401, "disabled")
}

// restartWithClientCA restarts a server with TLS, and has it trust the client certificates of a new CA.
func restartWithClientCA(t *testing.T, s *Server) *CA {
	ca := NewCA(t)
	s.Config.Server.TLSCertFile, s.Config.Server.TLSKeyFile = ca.Issue("127.0.0.1")
	s.Config.Server.ClientCAFile = ca.File
	NoError(t, s.Restart())
	return ca
}

// presentCertificate makes each later request present a certificate, whether or not the server asks for its issuer.
func presentCertificate(s *Server, serverCA, issuer *CA, name string, moreNames ...string) {
	s.HTTP.CloseIdleConnections()
	pair := Must(tls.LoadX509KeyPair(issuer.Issue(name, moreNames...)))
	roots := x509.NewCertPool()
	roots.AddCert(serverCA.Cert)
	s.HTTP.Transport = &http.Transport{TLSClientConfig: &tls.Config{
		RootCAs:              roots,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil },
	}}
}

func TestOnlyARegisteredCertificateOfTheTrustedCAIsExchanged(t *testing.T) {
	s := startWithAlice(t)
	s.User("app", "acme", "ReadOnly account/acme")
	s.Patch("/principals/app", Object{"identities": identities("x509", appURI)})
	s.Admin("PATCH", "/principals/alice", Object{"identities": identities("x509", "alice")}).Want(400, "only a service")
	ca := restartWithClientCA(t, s)

	presentCertificate(s, ca, ca, appURI)
	s.Call("GET", "/roles", nil, "").Want(401) // the certificate authorizes nothing by itself
	wantAccepted(t, s, "the token for a certificate", exchange(s, "").Text("access_token"))

	presentCertificate(s, ca, ca, "spiffe://acme/other")
	exchange(s, "").Want(401, "no principal has")

	presentCertificate(s, ca, NewCA(t), appURI)
	resp, err := s.HTTP.Do(Must(http.NewRequestWithContext(t.Context(), http.MethodPost, s.URL+"/token", nil)))
	if err == nil {
		resp.Body.Close()
		t.Errorf("a certificate of another CA must fail the handshake, but got %d", resp.StatusCode)
	}
}
