package etcdtest

import (
	"crypto/rand"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// Client returns a client of the members, which is closed with the test.
func (c Cluster) Client(tb testing.TB) *clientv3.Client {
	client := testkit.Must(clientv3.New(clientv3.Config{Endpoints: c.URLs(), Logger: zap.NewNop()}))
	tb.Cleanup(func() { _ = client.Close() }) // it reports its own context
	return client
}

// Snapshot saves the leader's data, with every commit so far, and returns the file.
func (c Cluster) Snapshot(tb testing.TB) string {
	tb.Helper()
	return SnapshotWith(tb, Cluster{c.Leader()}.Client(tb))
}

// SnapshotWith is [Cluster.Snapshot] through a given client of one member.
func SnapshotWith(tb testing.TB, client *clientv3.Client) string {
	tb.Helper()
	// A linearizable read has the member apply all that was committed.
	_, err := client.Get(tb.Context(), "any")
	testkit.NoError(tb, err)
	stream, err := client.Snapshot(tb.Context())
	testkit.NoError(tb, err)
	defer stream.Close()
	data, err := io.ReadAll(stream)
	testkit.NoError(tb, err)
	path := filepath.Join(tb.TempDir(), rand.Text()+".db")
	testkit.NoError(tb, os.WriteFile(path, data, 0o600))
	return path
}

// Restore kills all members, and starts them at the same addresses on a snapshot, as etcd's manual says to.
func (c Cluster) Restore(tb testing.TB, snapshot string, flags ...string) {
	tb.Helper()
	c.replaceData(tb, func(m *Member) {
		args := slices.Concat([]string{"snapshot", "restore", snapshot}, m.identity, flags)
		if out, err := exec.CommandContext(tb.Context(), restoreTool(tb), args...).CombinedOutput(); err != nil {
			tb.Fatalf("restoring a snapshot: %v\n%s", err, out)
		}
	})
}

// Bump returns the flags with which [Cluster.Restore] raises the revision. Etcd 3.4's own tool has none.
func Bump(by int) []string {
	if os.Getenv("TEST_ETCD") != "" {
		return nil
	}
	return []string{"--bump-revision", strconv.Itoa(by), "--mark-compacted"}
}

// Empty kills all members, and starts them at the same addresses with no data.
func (c Cluster) Empty(tb testing.TB) {
	tb.Helper()
	c.replaceData(tb, func(*Member) {})
}

func (c Cluster) replaceData(tb testing.TB, fill func(*Member)) {
	tb.Helper()
	for _, m := range c {
		m.Kill()
	}
	for _, m := range c {
		testkit.NoError(tb, os.RemoveAll(m.dataDir))
		fill(m)
	}
	for _, m := range c {
		m.Start()
	}
	c.awaitListening(tb)
}

// restoreTool returns etcdutl, or the etcdctl beside the etcd that TEST_ETCD names.
func restoreTool(tb testing.TB) string {
	if path := os.Getenv("TEST_ETCD"); path != "" {
		return filepath.Join(filepath.Dir(path), "etcdctl")
	}
	return build(tb, "etcdutl", "go.etcd.io/etcd/etcdutl/v3")
}
