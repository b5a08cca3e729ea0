// Package testkit has the helpers that the tests of several packages share.
//
// A test that lacks a program or a sample is skipped, but fails under CI=true, so that CI never skips unnoticed.
package testkit

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
)

// Root returns the folder of go.mod.
func Root(tb testing.TB) string {
	tb.Helper()
	dir := Must(os.Getwd())
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
	}
	tb.Fatal("no go.mod above the working directory")
	return ""
}

// Shared returns a path in the folder of other people's samples beside the
// checkout. Without that folder it skips the test, or fails it under CI=true.
func Shared(tb testing.TB, path ...string) string {
	tb.Helper()
	dir := filepath.Join(Root(tb), "..", "shared", filepath.Join(path...))
	if _, err := os.Stat(dir); err != nil {
		skipOrFail(tb, "the real samples, which are not beside this checkout")
	}
	return dir
}

// Slow leaves a test out of the quick tier, which is "go test -short".
// It is for a test that takes more than about half a second, or that starts another program.
func Slow(tb testing.TB) {
	tb.Helper()
	if testing.Short() {
		tb.Skip("this test is too slow for -short")
	}
}

// Needs skips the test, or fails it under CI=true, unless the programs are installed.
func Needs(tb testing.TB, programs ...string) {
	tb.Helper()
	Slow(tb)
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			skipOrFail(tb, program+", which is not installed")
		}
	}
}

// NeedsSuccess is [Needs] for what only a command can tell, such as whether Python has some modules.
func NeedsSuccess(tb testing.TB, command ...string) {
	tb.Helper()
	Slow(tb)
	if err := exec.CommandContext(tb.Context(), command[0], command[1:]...).Run(); err != nil {
		skipOrFail(tb, strings.Join(command, " "))
	}
}

func skipOrFail(tb testing.TB, what string) {
	tb.Helper()
	if os.Getenv("CI") == "true" {
		tb.Fatal("this test needs " + what)
	}
	tb.Skip("this test needs " + what)
}

// The ports that [FreeAddress] tries.
const (
	firstPort = 10_000
	portCount = 20_000
	// portsPerProcess spreads the test processes that run at once over that range.
	portsPerProcess = 997
)

var portsTried atomic.Int64

// FreeAddress returns a loopback address on which nothing listened a moment ago. Its port is below
// those that the kernel hands out, so that it is still free when a process is started again.
func FreeAddress(tb testing.TB) string {
	for {
		offset := int64(os.Getpid())*portsPerProcess + portsTried.Add(1)
		address := fmt.Sprint("127.0.0.1:", firstPort+offset%portCount)
		listener, err := new(net.ListenConfig).Listen(tb.Context(), "tcp", address)
		if err != nil {
			continue
		}
		if err := listener.Close(); err == nil {
			return address
		}
	}
}

// Eventually waits for something that another process does.
func Eventually(tb testing.TB, what string, condition func() bool) {
	tb.Helper()
	deadline := time.Now().Add(time.Minute)
	for !condition() {
		if time.Now().After(deadline) {
			tb.Fatal("gave up waiting until " + what)
		}
		time.Sleep(10 * time.Millisecond)
	}
}

// Listens reports whether something accepts connections at a loopback address.
func Listens(tb testing.TB, address string) bool {
	conn, err := new(net.Dialer).DialContext(tb.Context(), "tcp", address)
	return err == nil && conn.Close() == nil
}

// NeedsFile is [Needs] for something that .ci/run installs into the checkout. It returns the path.
func NeedsFile(tb testing.TB, path string) string {
	tb.Helper()
	if _, err := os.Stat(filepath.Join(Root(tb), path)); err != nil {
		skipOrFail(tb, path+", which .ci/run installs")
	}
	return filepath.Join(Root(tb), path)
}

// Must returns v, and panics on an error in a test's set-up.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// NoError ends the test on an error.
func NoError(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// WantError fails the test unless err says each of the given things.
func WantError(tb testing.TB, err error, says ...string) {
	tb.Helper()
	for _, want := range says {
		if err == nil || !strings.Contains(err.Error(), want) {
			tb.Errorf("got the error %v, want one that says %q", err, want)
		}
	}
}

// Simulator returns one simulator for the whole test binary, since its keys take time to make.
var Simulator = sync.OnceValue(simulator.New)

// A Clock moves only when told to.
type Clock struct {
	mu  sync.Mutex
	now time.Time
}

// NewClock returns a clock at noon on 1 March 2026.
func NewClock() *Clock { return &Clock{now: time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)} }

// Now returns the clock's time.
func (c *Clock) Now() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.now
}

// Advance moves the clock.
func (c *Clock) Advance(d time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.now = c.now.Add(d)
}
