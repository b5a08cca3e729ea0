// Package etcdtest runs real etcd members on loopback, built from the module that .ci/etcd pins.
package etcdtest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

var building sync.Mutex

// Binary returns the path of etcd. TEST_ETCD may name another version.
func Binary(tb testing.TB) string {
	testkit.Slow(tb)
	if path := os.Getenv("TEST_ETCD"); path != "" {
		return path
	}
	return build(tb, "etcd", "go.etcd.io/etcd/server/v3")
}

// build returns the path of a program in bin, and builds it first if it is missing.
func build(tb testing.TB, name, pkg string) string {
	building.Lock()
	defer building.Unlock()
	root := testkit.Root(tb)
	path := filepath.Join(root, "bin", name)
	if _, err := os.Stat(path); err == nil {
		return path
	}
	// Other packages' tests may be building it too, so it gets its name only when it is complete.
	partial := fmt.Sprint(path, ".", os.Getpid())
	module := filepath.Join(root, ".ci", "etcd")
	cmd := exec.CommandContext(tb.Context(), "go", "-C", module, "build", "-o", partial, pkg)
	if out, err := cmd.CombinedOutput(); err != nil {
		tb.Fatalf("building %s: %v\n%s", name, err, out)
	}
	testkit.NoError(tb, os.Rename(partial, path))
	return path
}

// A Member is one process.
type Member struct {
	URL string

	address, dataDir string
	// identity are the flags that a restore needs too.
	identity []string
	args     []string
	cmd      *exec.Cmd
}

// A Cluster stops with its test.
type Cluster []*Member

// Start returns once each member listens. With a flag --cert-file, they serve TLS.
func Start(tb testing.TB, size int, flags ...string) (c Cluster) {
	scheme := "http://"
	if slices.Contains(flags, "--cert-file") {
		scheme = "https://"
	}
	var peers []string
	for i := range size {
		peers = append(peers, fmt.Sprintf("m%d=http://%s", i, testkit.FreeAddress(tb)))
	}
	for _, peer := range peers {
		name, peerURL, _ := strings.Cut(peer, "=")
		m := &Member{address: testkit.FreeAddress(tb), dataDir: filepath.Join(tb.TempDir(), name)}
		m.URL = scheme + m.address
		m.identity = []string{
			"--name", name, "--data-dir", m.dataDir,
			"--initial-cluster", strings.Join(peers, ","), "--initial-advertise-peer-urls", peerURL,
		}
		settings := []string{
			"--listen-peer-urls", peerURL, "--listen-client-urls", m.URL, "--advertise-client-urls", m.URL,
			"--heartbeat-interval", "50", "--election-timeout", "500",
		}
		m.args = slices.Concat([]string{Binary(tb)}, m.identity, settings, flags)
		m.Start()
		tb.Cleanup(m.Kill)
		c = append(c, m)
	}
	c.awaitListening(tb)
	return c
}

func (c Cluster) awaitListening(tb testing.TB) {
	for _, m := range c {
		testkit.Eventually(tb, "etcd listens", func() bool { return testkit.Listens(tb, m.address) })
	}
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
	for _, m := range c {
		if m.isLeader() {
			return m
		}
	}
	return c[0]
}

// isLeader is false for a member that does not answer in time, such as a frozen one.
func (m *Member) isLeader() bool {
	req := testkit.Must(http.NewRequestWithContext(context.Background(), http.MethodGet, m.URL+"/metrics", nil))
	client := http.Client{Timeout: 500 * time.Millisecond}
	answer, err := client.Do(req)
	if err != nil {
		return false
	}
	defer answer.Body.Close()
	metrics, _ := io.ReadAll(answer.Body) // the part that arrived may be enough
	return strings.Contains(string(metrics), "\netcd_server_is_leader 1")
}

// Start runs the member on its data, with any further flags.
func (m *Member) Start(flags ...string) {
	m.cmd = exec.CommandContext(context.Background(), m.args[0], slices.Concat(m.args[1:], flags)...)
	testkit.Must(0, m.cmd.Start())
}

// Signal sends one to the process.
func (m *Member) Signal(signal syscall.Signal) { _ = m.cmd.Process.Signal(signal) }

// Freeze stops the process until it gets SIGCONT. Sending SIGSTOP is not enough: the threads stop one by
// one, and some may answer a call meanwhile.
func (m *Member) Freeze() {
	m.Signal(syscall.SIGSTOP)
	for {
		_, err := syscall.Wait4(m.cmd.Process.Pid, nil, syscall.WUNTRACED, nil)
		if !errors.Is(err, syscall.EINTR) {
			return
		}
	}
}

// Kill ends the process, if it runs.
func (m *Member) Kill() {
	m.Signal(syscall.SIGKILL)
	_ = m.cmd.Wait() // it was killed
}
