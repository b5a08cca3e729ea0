// Package servertest gives a test a real server on loopback, with a real
// database and a clock that the test moves. It checks every answer against the OpenAPI description.
package servertest

import (
	"bytes"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// An Object is JSON.
type Object = map[string]any

// What [Server.Tenant] sets up.
const (
	Key = "arn:trustee::acme:kbs/key/model"
	Pin = `env.measurement == "0x` +
		`121212121212121212121212121212121212121212121212121212121212121212121212121212121212121212121212"`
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

// federationKey is shared by all servers of a process, since making an RSA key takes longer than most tests do.
var federationKey = sync.OnceValue(func() *jose.PrivateKey { return testkit.Must(jose.GenerateKey(jose.RS256)) })

// Start starts a server that stops with the test.
func Start(tb testing.TB, configure ...func(*config.Config)) *Server {
	tb.Helper()
	s := &Server{Config: config.Default(), Clock: testkit.NewClock(), HTTP: apiclient.Bounded(nil), tb: tb}
	s.Config.Server.BindAddress = "127.0.0.1:0"
	s.Config.Server.DataDir = tb.TempDir()
	s.Config.Server.Dev = true
	s.Config.Attestation.Offline = true
	s.Config.Server.MintsPerSecond = 1_000_000 // the clock does not move, so a rate limit would never refill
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
		c.Store.Backend = "etcd"
		c.Store.Endpoints = endpoints
		c.Crypto.MasterKeyFile = master
	}
}

// Trusting configures a Trustee whose attestation results are accepted, as the issuer "trustee".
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
	s.Server, err = server.Start(s.tb.Context(), s.Config, server.Options{
		Log:                slog.New(slog.DiscardHandler),
		Now:                s.Clock.Now,
		FirstFederationKey: federationKey(),
	})
	return err
}

// Path returns a path in the data folder.
func (s *Server) Path(names ...string) string {
	return filepath.Join(s.Config.Server.DataDir, filepath.Join(names...))
}
