// Package etcdtest runs real etcd members on loopback, built from the module that .ci/etcd pins.
package etcdtest

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/testkit"
)

var building sync.Mutex

// Binary returns the path of etcd. TEST_ETCD may name another version.
func Binary(tb testing.TB) string {
	if path := os.Getenv("TEST_ETCD"); path != "" {
		return path
	}
	building.Lock()
	defer building.Unlock()
	root := testkit.Root(tb)
	path := filepath.Join(root, "bin", "etcd")
	if _, err := os.Stat(path); err != nil {
		own := fmt.Sprint(path, ".", os.Getpid()) // other packages' tests may be building it too
		if out, err := exec.CommandContext(tb.Context(), "go", "-C", filepath.Join(root, ".ci", "etcd"), "build", "-o", own, "go.etcd.io/etcd/server/v3").CombinedOutput(); err != nil {
			tb.Fatalf("building etcd: %v\n%s", err, out)
		}
		testkit.NoError(tb, os.Rename(own, path))
	}
	return path
}

// A Member is one process.
type Member struct {
	URL  string
	args []string
	cmd  *exec.Cmd
}

// A Cluster stops with its test.
type Cluster []*Member

// Start returns once each member listens. With a flag --cert-file, they serve TLS.
func Start(tb testing.TB, size int, flags ...string) (c Cluster) {
	scheme := map[bool]string{true: "https://", false: "http://"}[strings.Contains(strings.Join(flags, " "), "--cert-file")]
	var peers []string
	for i := range size {
		peers = append(peers, fmt.Sprintf("m%d=http://%s", i, testkit.FreeAddress(tb)))
	}
	for _, peer := range peers {
		name, peerURL, _ := strings.Cut(peer, "=")
		m := &Member{URL: scheme + testkit.FreeAddress(tb)}
		m.args = append([]string{
			Binary(tb), "--name", name, "--data-dir", filepath.Join(tb.TempDir(), name), "--initial-cluster", strings.Join(peers, ","),
			"--listen-peer-urls", peerURL, "--initial-advertise-peer-urls", peerURL, "--listen-client-urls", m.URL, "--advertise-client-urls", m.URL,
			"--heartbeat-interval", "50", "--election-timeout", "500",
		}, flags...)
		m.Start()
		tb.Cleanup(m.Kill)
		c = append(c, m)
	}
	for _, m := range c {
		testkit.Eventually(tb, "etcd listens", func() bool { return testkit.Listens(tb, strings.TrimPrefix(m.URL, scheme)) })
	}
	return c
}

// URLs returns the endpoints.
func (c Cluster) URLs() (urls []string) {
	for _, m := range c {
		urls = append(urls, m.URL)
	}
	return urls
}

// Leader returns the member that says it leads, or else the first.
func (c Cluster) Leader() *Member {
	client := http.Client{Timeout: 500 * time.Millisecond}
	for _, m := range c {
		if answer, err := client.Do(testkit.Must(http.NewRequestWithContext(context.Background(), http.MethodGet, m.URL+"/metrics", nil))); err == nil {
			text, _ := io.ReadAll(answer.Body) // what is cut short names no leader
			if answer.Body.Close(); strings.Contains(string(text), "\netcd_server_is_leader 1") {
				return m
			}
		}
	}
	return c[0]
}

// Start runs the member on its data.
func (m *Member) Start() {
	m.cmd = exec.CommandContext(context.Background(), m.args[0], m.args[1:]...)
	testkit.Must(0, m.cmd.Start())
}

// Signal sends one to the process.
func (m *Member) Signal(signal syscall.Signal) { _ = m.cmd.Process.Signal(signal) }

// Kill ends the process, if it runs.
func (m *Member) Kill() {
	m.Signal(syscall.SIGKILL)
	_ = m.cmd.Wait() // it was killed
}
