package signin_test

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pquerna/otp/totp"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

const password, wrong = "correct horse battery", "the name, the password or the one-time code is wrong"

func withAlice(t *testing.T, configure ...func(*config.Config)) *Server {
	s := Start(t, configure...).Tenant()
	s.Create("principals", Object{"id": "alice", "account_id": "acme", "principal_type": "human"})
	s.Create("bindings", Object{"principal_id": "alice", "role_id": "ReadOnly", "scope": "account/acme"})
	s.Admin("PUT", "/principals/alice/password", Object{"password": password}).Want(204)
	return s
}

func login(s *Server, name, password string, code ...string) Answer {
	return s.Call("POST", "/auth/login", Object{"username": name, "password": password, "totp": strings.Join(code, "")}, "")
}

func works(s *Server, token string) bool { return s.Call("GET", "/roles", nil, token).Status == 200 }

func TestLoginAndLockOut(t *testing.T) {
	s := withAlice(t)
	s.Admin("PUT", "/principals/alice/password", Object{"password": "elevenchars"}).Want(400, "12 characters")
	s.Admin("PUT", "/principals/vm/password", Object{"password": password}).Want(400, "human")
	basic := s.Call("POST", "/auth/login", nil, "", "Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte("alice:"+password)))
	if token := basic.Text("access_token"); !works(s, token) || s.Call("POST", "/roles", Object{"account_id": "acme"}, token).Status != 403 {
		t.Error("the token does not stand for exactly her bindings")
	}
	for range 9 {
		login(s, "alice", "not the password").Want(401, wrong)
	}
	login(s, "alice", password).Want(200)
	for _, name := range []string{"alice", "typed-my-password-here"} {
		for range 10 {
			login(s, name, "not the password").Want(401, wrong)
		}
		if locked := login(s, name, password).Want(429, "locked"); locked.Header.Get("Retry-After") != "901" {
			t.Errorf("got %v", locked.Header)
		}
	}
	s.Clock.Advance(15*time.Minute - time.Second)
	NoError(t, s.Restart())
	login(s, "alice", password).Want(429, "locked")
	s.Clock.Advance(time.Second)
	login(s, "alice", password).Want(200)
	s.Patch("/principals/alice", Object{"enabled": false})
	login(s, "alice", password).Want(401, wrong)

	visible := AuditText(s.Path()) + s.Admin("GET", "/principals", nil).Raw
	stored := string(Must(os.ReadFile(s.Path(server.DatabaseFile))))
	if strings.Contains(visible+stored, "horse") || strings.Contains(visible+stored, "typed-my") || strings.Contains(visible, "argon2") || !strings.Contains(stored, "$argon2id$") {
		t.Error("a password, a mistyped name or a hash shows")
	}
}

func TestGuessingInParallelGainsNothing(t *testing.T) {
	s := withAlice(t)
	var checked atomic.Int32
	var guesses sync.WaitGroup
	for range 100 {
		guesses.Go(func() {
			if login(s, "alice", "not the password").Status != 429 {
				checked.Add(1)
			}
		})
	}
	if guesses.Wait(); checked.Load() != 10 {
		t.Errorf("%d guesses were checked", checked.Load())
	}
	s.Admin("PUT", "/principals/alice/password", Object{"password": "Ångström units"}).Want(204)
	login(s, "alice", "A\u030Angstro\u0308m units").Want(200)
}

func TestAnAddressGetsNoMoreTriesByAskingAtOnce(t *testing.T) {
	s := withAlice(t)
	for range 97 {
		s.Call("POST", "/token", Object{"aud": "iam", "scopes": []string{"iam"}}, "vsk_wrong").Want(401)
	}
	for range 5 { // which use none up
		login(s, "alice", password).Want(200)
	}
	var checked atomic.Int32
	var guesses sync.WaitGroup
	for i := range 30 {
		guesses.Go(func() {
			if login(s, fmt.Sprint("name", i), password).Status != 429 {
				checked.Add(1)
			}
		})
	}
	if guesses.Wait(); checked.Load() != 3 {
		t.Errorf("%d guesses were checked", checked.Load())
	}
	login(s, "alice", password).Want(429, "too many")
}

func TestWhatEndsAToken(t *testing.T) {
	s := withAlice(t)
	signIn := func() string { return login(s, "alice", password).Text("access_token") }
	first, second := signIn(), signIn()
	s.Call("POST", "/auth/logout", nil, first).Want(204)
	renewed := s.Call("POST", "/auth/renew", nil, second).Text("access_token")
	if s.Call("POST", "/auth/renew", nil, second).Want(401); works(s, first) || works(s, second) || !works(s, renewed) {
		t.Error("the wrong tokens work after a logout and a renewal")
	}
	s.Call("POST", "/auth/renew", nil, s.Session()).Want(403, "attest again")

	other := signIn()
	s.Call("POST", "/auth/password", Object{"password": "not the password", "new_password": password + "2"}, renewed).Want(403, "wrong")
	s.Call("POST", "/auth/password", Object{"password": password, "new_password": password + "2"}, renewed).Want(204)
	if login(s, "alice", password).Want(401); works(s, other) || !works(s, renewed) || !works(s, login(s, "alice", password+"2").Text("access_token")) {
		t.Error("the wrong tokens work after a change of password")
	}
	if s.Admin("PUT", "/principals/alice/password", Object{"password": password}).Want(204); works(s, renewed) {
		t.Error("a token outlives a reset")
	}

	// Renewing neither washes off one account's revocation, nor goes on for ever.
	token := signIn()
	s.Create("revocations", Object{"account_id": "acme", "claim": "jti", "value": Claims(token)["jti"]})
	s.Call("POST", "/auth/renew", nil, token).Want(401, "revoked")
	token = signIn()
	for range 51 {
		s.Clock.Advance(14 * time.Minute)
		token = s.Call("POST", "/auth/renew", nil, token).Text("access_token")
	}
	s.Call("POST", "/auth/renew", nil, token).Want(403, "at most 12h")
}

func TestTOTP(t *testing.T) {
	s := withAlice(t)
	token := login(s, "alice", password).Text("access_token")
	s.Call("POST", "/auth/totp", Object{"password": "not the password"}, token).Want(403)
	secret := s.Call("POST", "/auth/totp", Object{"password": password}, token).Text("secret")
	code := func(steps time.Duration) string {
		return Must(totp.GenerateCode(secret, s.Clock.Now().Add(steps*30*time.Second)))
	}
	login(s, "alice", password).Want(200) // not yet confirmed
	s.Call("POST", "/auth/totp/confirm", Object{"totp": code(5)}, token).Want(400, "wrong")
	s.Call("POST", "/auth/totp/confirm", Object{"totp": code(0)}, token).Want(204)
	for _, bad := range []string{"", code(0), code(-2), code(2)} {
		login(s, "alice", password, bad).Want(401, wrong)
	}
	login(s, "alice", "not the password", code(1)).Want(401, wrong)
	login(s, "alice", password, code(1)).Want(200)
	NoError(t, s.Restart())
	login(s, "alice", password, code(1)).Want(401, wrong)
	s.Call("POST", "/auth/totp/remove", Object{"password": password}, token).Want(403)
	if strings.Contains(AuditText(s.Path())+string(Must(os.ReadFile(s.Path(server.DatabaseFile)))), secret) {
		t.Error("the secret shows")
	}
	s.Admin("PUT", "/principals/alice/password", Object{"remove_totp": true}).Want(204)
	login(s, "alice", password).Want(200)
}

var iamToken = Object{"aud": "iam", "scopes": []string{"iam"}}

func TestAnOutsideProvider(t *testing.T) {
	signer := NewIssuer()
	provider := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/.well-known/openid-configuration" {
			fmt.Fprintf(w, `{"jwks_uri": "http://%s/keys"}`, r.Host)
		} else {
			_, _ = w.Write(signer.KeySet())
		}
	}))
	defer provider.Close()
	s := withAlice(t, func(c *config.Config) {
		c.Attestation.Offline, c.Attestation.TDX.PCSURL, c.Attestation.SNP.KDSURL = false, provider.URL, provider.URL
		c.IdentityProviders = []config.IdentityProvider{{Issuer: provider.URL, Audience: "vouchsafe"}}
	})
	identities := Object{"identities": []Object{{"issuer": provider.URL, "subject": "42"}}}
	s.Patch("/principals/alice", identities)
	s.Admin("PATCH", "/principals/vm", identities).Want(409, "another principal")
	claims := func(name string, value any) Object {
		return Set(Object{"iss": provider.URL, "sub": "42", "aud": []string{"vouchsafe"}, "exp": s.Clock.Now().Unix() + 120}, name, value)
	}
	theirs := signer.Sign(claims("email", "a@example"))
	if answer := s.Call("POST", "/token", iamToken, theirs); !works(s, answer.Text("access_token")) || answer.Body["expires_in"] != int64(120) || works(s, theirs) {
		t.Errorf("got %s", answer.Raw)
	} else {
		s.Call("POST", "/auth/renew", nil, answer.Text("access_token")).Want(403)
	}
	for says, token := range map[string]string{
		"no principal has": signer.Sign(claims("sub", "43")), "audience": signer.Sign(claims("aud", "other")), "expired": signer.Sign(claims("exp", 1)),
		"not among the identity_providers": signer.Sign(claims("iss", "https://other")), "no configured key": NewIssuer().Sign(claims("x", 1)),
	} {
		s.Call("POST", "/token", iamToken, token).Want(401, says)
	}
	s.Patch("/principals/alice", Object{"enabled": false})
	s.Call("POST", "/token", iamToken, theirs).Want(401, "disabled")
}

func TestAClientCertificate(t *testing.T) {
	s, ca := withAlice(t), NewCA(t)
	s.User("app", "acme", "ReadOnly account/acme")
	s.Patch("/principals/app", Object{"identities": []Object{{"issuer": "x509", "subject": "spiffe://acme/app"}}})
	s.Admin("PATCH", "/principals/alice", Object{"identities": []Object{{"issuer": "x509", "subject": "alice"}}}).Want(400, "only a service")
	s.Config.Server.TLSCertFile, s.Config.Server.TLSKeyFile = ca.Issue("127.0.0.1")
	s.Config.Server.ClientCAFile = ca.File
	NoError(t, s.Restart())
	show := func(by *CA, name string) {
		s.HTTP.CloseIdleConnections()
		pair, roots := Must(tls.LoadX509KeyPair(by.Issue(name))), x509.NewCertPool()
		roots.AddCert(ca.Cert)
		s.HTTP.Transport = &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil }}}
	}
	show(ca, "spiffe://acme/app")
	if s.Call("GET", "/roles", nil, "").Want(401); !works(s, s.Call("POST", "/token", iamToken, "").Text("access_token")) {
		t.Error("the token does not work")
	}
	show(ca, "spiffe://acme/other")
	s.Call("POST", "/token", iamToken, "").Want(401, "no principal has")
	show(NewCA(t), "spiffe://acme/app")
	resp, err := s.HTTP.Do(Must(http.NewRequestWithContext(t.Context(), http.MethodPost, s.URL+"/token", nil)))
	if err == nil {
		t.Errorf("a certificate of another CA got %d, %v", resp.StatusCode, resp.Body.Close())
	}
}
