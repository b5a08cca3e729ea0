// Package servertest gives a test a real server on loopback, with a real
// database and a clock that the test moves. It holds every answer against the OpenAPI description.
package servertest

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// An Object is JSON.
type Object = map[string]any

// What [Server.Tenant] sets up.
const (
	Key = "arn:trustee::acme:kbs/key/model"
	Pin = `env.measurement == "0x121212121212121212121212121212121212121212121212121212121212121212121212121212121212121212121212"`
)

// Healthy is a guest that [Pin] admits.
var Healthy = simulator.Spec{TEE: envelope.TDX, Measurement: [48]byte(bytes.Repeat([]byte{0x12}, 48))}

// A Server is in development mode, and offline.
type Server struct {
	*server.Server

	Config    *config.Config
	Clock     *testkit.Clock
	Simulator *simulator.Simulator
	RootKey   string
	HTTP      *http.Client

	tb testing.TB
}

// simulatorKeys spares each test the making of RSA keys.
var simulatorKeys = sync.OnceValue(func() []byte {
	dir := testkit.Must(os.MkdirTemp("", "simulator"))
	defer os.RemoveAll(dir)
	testkit.Must(simulator.Create(dir))
	return testkit.Must(os.ReadFile(filepath.Join(dir, "keys.pem")))
})

// Start starts a server that stops with the test.
func Start(tb testing.TB, configure ...func(*config.Config)) *Server {
	tb.Helper()
	s := &Server{Config: config.Default(), Clock: testkit.NewClock(), HTTP: apiclient.Bounded(nil), tb: tb}
	s.Config.Server.BindAddress, s.Config.Server.DataDir, s.Config.Server.Dev, s.Config.Attestation.Offline = "127.0.0.1:0", tb.TempDir(), true, true
	s.Config.Server.MintsPerSecond = 1_000_000 // the clock stands still
	s.start(configure)
	s.RootKey = strings.TrimSpace(string(testkit.Must(os.ReadFile(s.Path(server.RootKeyFile)))))
	return s
}

func (s *Server) start(configure []func(*config.Config)) {
	s.tb.Helper()
	for _, change := range configure {
		change(s.Config)
	}
	testkit.NoError(s.tb, os.Mkdir(s.Path(server.SimulatorDir), 0o700))
	testkit.NoError(s.tb, os.WriteFile(s.Path(server.SimulatorDir, "keys.pem"), simulatorKeys(), 0o600))
	s.Simulator = testkit.Must(simulator.Open(s.Path(server.SimulatorDir)))
	testkit.NoError(s.tb, s.Restart())
	s.tb.Cleanup(s.Close)
}

// Neighbour starts another server with the same settings and clock, and a data folder of its own.
func (s *Server) Neighbour(configure ...func(*config.Config)) *Server {
	s.tb.Helper()
	other := &Server{Config: new(*s.Config), Clock: s.Clock, RootKey: s.RootKey, HTTP: s.HTTP, tb: s.tb}
	other.Config.Server.DataDir = s.tb.TempDir()
	other.start(configure)
	return other
}

// OnEtcd configures a node of a cluster.
func OnEtcd(tb testing.TB, endpoints []string) func(*config.Config) {
	master := filepath.Join(tb.TempDir(), "master.key")
	testkit.NoError(tb, os.WriteFile(master, bytes.Repeat([]byte("k"), 32), 0o600))
	return func(c *config.Config) {
		c.Store.Backend, c.Store.Endpoints, c.Crypto.MasterKeyFile = "etcd", endpoints, master
	}
}

// Trusting configures a Trustee whose EARs count, as the issuer "trustee".
func Trusting(tb testing.TB, issuer testkit.TokenIssuer) func(*config.Config) {
	file := filepath.Join(tb.TempDir(), "jwks.json")
	testkit.NoError(tb, os.WriteFile(file, issuer.KeySet(), 0o600))
	return func(c *config.Config) {
		c.Issuers = append(c.Issuers, config.Issuer{Name: "trustee", Profile: "trustee-ear", Keys: file})
	}
}

// Close stops the server, if it runs.
func (s *Server) Close() {
	if s.Server != nil {
		s.HTTP.CloseIdleConnections()
		testkit.NoError(s.tb, s.Stop())
	}
}

// Restart starts the server again on the same data, with its current Config.
func (s *Server) Restart() (err error) {
	s.Close()
	s.Server, err = server.Start(s.tb.Context(), s.Config, slog.New(slog.DiscardHandler), s.Clock.Now)
	return err
}

// Path returns a path in the data folder.
func (s *Server) Path(names ...string) string {
	return filepath.Join(s.Config.Server.DataDir, filepath.Join(names...))
}

// An Answer is what the server said.
type Answer struct {
	Status int
	Header http.Header
	Body   Object
	Raw    string

	tb testing.TB
}

// Call makes a request. A body that is a string is sent as it is. Headers are names and values in turn.
func (s *Server) Call(method, path string, body any, bearer string, headers ...string) Answer {
	s.tb.Helper()
	text, verbatim := body.(string)
	if !verbatim && body != nil {
		text = string(testkit.Must(strictjson.Marshal(body)))
	}
	req := testkit.Must(http.NewRequestWithContext(s.tb.Context(), method, s.URL+path, strings.NewReader(text)))
	if bearer != "" {
		req.Header.Set("Authorization", "Bearer "+bearer)
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Add(headers[i], headers[i+1])
	}
	resp, err := s.HTTP.Do(req)
	testkit.NoError(s.tb, err)
	defer resp.Body.Close()
	var raw bytes.Buffer
	testkit.Must(raw.ReadFrom(resp.Body))
	a := Answer{Status: resp.StatusCode, Header: resp.Header, Raw: raw.String(), tb: s.tb}
	if raw.Len() > 0 && resp.Header.Get("Content-Type") == "application/json" {
		testkit.NoError(s.tb, strictjson.UnmarshalOwn(raw.Bytes(), &a.Body))
	}
	if _, isBenchmark := s.tb.(*testing.B); !isBenchmark {
		if err := disagreement(req, a); err != nil {
			s.tb.Errorf("%s %s, against its OpenAPI description: %.500v", method, path, err)
		}
	}
	return a
}

// Want fails the test unless the answer has this status, and its code or sentence says each of the given things.
func (a Answer) Want(status int, says ...string) Answer {
	a.tb.Helper()
	ok := a.Status == status
	for _, want := range says {
		ok = ok && strings.Contains(fmt.Sprint(a.Body["code"], " ", a.Body["error"], " ", a.Body["reason"], " ", a.Body["warnings"]), want)
	}
	if !ok {
		a.tb.Fatalf("got %d %.600s, want %d %q", a.Status, a.Raw, status, says)
	}
	return a
}

// Allowed fails the test unless the answer is an allow.
func (a Answer) Allowed() Answer {
	a.tb.Helper()
	if a.Want(http.StatusOK); a.Body["allowed"] != true {
		a.tb.Fatalf("got %s, want an allow", a.Raw)
	}
	return a
}

// Denied fails the test unless the answer is a denial that says each of the given things.
func (a Answer) Denied(says ...string) Answer {
	a.tb.Helper()
	if a.Want(http.StatusOK, says...); a.Body["allowed"] != false || a.Body["tee_pubkey"] != nil {
		a.tb.Fatalf("got %s, want a denial", a.Raw)
	}
	return a
}

// Text returns a member of a successful answer.
func (a Answer) Text(member string) string {
	a.tb.Helper()
	text, _ := a.Want(http.StatusOK).Body[member].(string)
	return text
}

// AdminToken returns a new token of root.
func (s *Server) AdminToken() string {
	s.tb.Helper()
	return s.Call(http.MethodPost, "/token", Object{"aud": "iam", "scopes": []string{"iam"}}, s.RootKey).Text("access_token")
}

// Admin makes a request as root.
func (s *Server) Admin(method, path string, body any, headers ...string) Answer {
	s.tb.Helper()
	return s.Call(method, path, body, s.AdminToken(), headers...)
}

// Create makes an object.
func (s *Server) Create(kinds string, o Object) Answer {
	s.tb.Helper()
	return s.Admin(http.MethodPost, "/"+kinds, o).Want(http.StatusCreated)
}

// Patch changes an object.
func (s *Server) Patch(path string, patch Object) {
	s.tb.Helper()
	s.Admin(http.MethodPatch, path, patch).Want(http.StatusOK)
}

// Tenant makes the account "acme", its runtime principal "vm", and the role
// "reader", which lets a [Healthy] guest do anything in the account.
func (s *Server) Tenant() *Server {
	s.tb.Helper()
	s.Create("accounts", Object{"id": "acme"})
	s.Create("principals", Object{"id": "vm", "account_id": "acme", "principal_type": "runtime"})
	s.Create("roles", Object{"id": "reader", "account_id": "acme", "trust_policy": Pin, "access_policy": "true", "accept_risks": []string{"simulated"}})
	return s
}

// Nonce takes a challenge.
func (s *Server) Nonce() string {
	return s.Call(http.MethodPost, "/sts/challenge", nil, "").Text("nonce")
}

// Attest returns the attestation token of a guest that binds a new nonce.
func (s *Server) Attest(spec simulator.Spec) string {
	return s.AttestWith(spec, Object{"nonce": s.Nonce()})
}

// AttestWith returns the attestation token of a guest that binds runtimeData, which may be nil.
func (s *Server) AttestWith(spec simulator.Spec, runtimeData Object) string {
	raw := testkit.Must(json.Marshal(runtimeData))
	e := testkit.Must(testkit.Must(s.Simulator.Launch(spec)).Attest(s.tb.Context(), testkit.Must(envelope.Bind(raw))))
	e.RuntimeData = raw
	return testkit.Must(e.Token())
}

// Bare returns bare claims as an attestation token.
func Bare(claims Object) string {
	return base64.StdEncoding.EncodeToString(testkit.Must(json.Marshal(claims)))
}

func overlay(base Object, more []Object) Object {
	for _, o := range more {
		maps.Copy(base, o)
	}
	return base
}

// Assume asks for "reader" as "vm", with no bearer token, unless more says otherwise.
func (s *Server) Assume(attestationToken string, more ...Object) Answer {
	s.tb.Helper()
	body := overlay(Object{"principal_id": "vm", "role_id": "reader", "attestation_token": attestationToken}, more)
	return s.post("/sts/assume-role", body)
}

// post sends the members "bearer" and "dpop" as headers.
func (s *Server) post(path string, body Object) Answer {
	s.tb.Helper()
	bearer, _ := body["bearer"].(string)
	var headers []string
	if proof, given := body["dpop"].(string); given {
		headers = []string{"DPoP", proof}
	}
	delete(body, "bearer")
	delete(body, "dpop")
	return s.Call(http.MethodPost, path, body, bearer, headers...)
}

// Session returns the role token of a [Healthy] guest.
func (s *Server) Session(more ...Object) string {
	s.tb.Helper()
	return s.Assume(s.Attest(Healthy), more...).Text("token")
}

// Evaluate asks whether a token may get [Key], unless more says otherwise.
func (s *Server) Evaluate(token string, more ...Object) Answer {
	s.tb.Helper()
	body := overlay(Object{"token": token, "action": "kbs:GetKey", "resource": Key}, more)
	return s.post("/authz/evaluate", body)
}

// Claims returns a token's payload.
func Claims(token string) (claims Object) {
	payload := testkit.Must(base64.RawURLEncoding.DecodeString(strings.Split(token, ".")[1]))
	err := strictjson.UnmarshalOwn(payload, &claims)
	return testkit.Must(claims, err)
}

// AuditText returns the audit log in a data folder.
func AuditText(dataDir string) (text string) {
	for _, file := range testkit.Must(filepath.Glob(filepath.Join(dataDir, server.AuditDir, "*.jsonl"))) {
		text += string(testkit.Must(os.ReadFile(file)))
	}
	return text
}

// Record returns the audit record of an answer.
func (s *Server) Record(a Answer) (r sts.Record) {
	s.tb.Helper()
	for line := range strings.Lines(AuditText(s.Path())) {
		if r = (sts.Record{}); json.Unmarshal([]byte(line), &r) == nil && r.ID == a.Body["decision_id"] {
			return r
		}
	}
	s.tb.Fatalf("no audit record for %s", a.Raw)
	return r
}
