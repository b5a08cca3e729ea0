package server_test

import (
	"bytes"
	"io"
	"log/slog"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/etcdtest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
)

// startTwoNodes starts two nodes on one etcd.
func startTwoNodes(t *testing.T) (a, b *Server, members etcdtest.Cluster) {
	members = etcdtest.Start(t, 1)
	a = Start(t, OnEtcd(t, members.URLs())).Tenant()
	return a, a.Neighbour(), members
}

// twoTenants starts a server with the accounts north and south, and a service principal in each.
func twoTenants(t *testing.T) *Server {
	s := Start(t)
	for _, account := range []string{"north", "south"} {
		s.Create("accounts", Object{"id": account})
		s.Create("principals", Object{"id": account + "-app", "account_id": account, "principal_type": "service"})
	}
	return s
}

func isReady(s *Server) bool {
	return s.Call("GET", "/ready", nil, "").Status == 200
}

func scrapeMetrics(s *Server) string {
	return s.Call("GET", "/metrics", nil, "").Raw
}

func downloadBackup(s *Server) []byte {
	return []byte(s.Admin("GET", "/backup", nil).Want(200).Raw)
}

// restore loads a backup into the store of c, by the clock of s.
func restore(t *testing.T, s *Server, c *config.Config, file []byte) error {
	_, err := server.Restore(t.Context(), c, slog.New(slog.DiscardHandler), s.Clock.Now, bytes.NewReader(file))
	return err
}

// openAsStopped returns why an installation cannot be opened for recovery.
func openAsStopped(t *testing.T, c *config.Config) error {
	return server.WhileStopped(t.Context(), c, slog.Default(), func(server.Stopped) error { return nil })
}

// nodeID returns the id under which one node lists another.
func nodeID(t *testing.T, asked, wanted *Server) string {
	t.Helper()
	for _, listed := range asked.Admin("GET", "/nodes", nil).Body["nodes"].([]any) {
		if node := listed.(Object); node["url"] == wanted.URL {
			return node["id"].(string)
		}
	}
	t.Fatalf("no node has the URL %s", wanted.URL)
	return ""
}

// runningWithBackup is a running server, as the doctor sees it, that has no keys or collateral to report.
func runningWithBackup(backup func(io.Writer) error) server.RunningServer {
	return server.RunningServer{
		KeysAndCollateral: func() ([]keyring.Key, []attestation.Collateral, error) { return nil, nil, nil },
		Backup:            backup,
	}
}

// writing returns a backup function that writes the given file.
func writing(file []byte) func(io.Writer) error {
	return func(to io.Writer) error {
		_, err := to.Write(file)
		return err
	}
}
