// Package testkit holds what the tests of several packages share.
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
		lacks(tb, "the real samples, which are not beside this checkout")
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
			lacks(tb, program+", which is not installed")
		}
	}
}

// NeedsSuccess is [Needs] for what only a command can tell, such as whether Python has some modules.
func NeedsSuccess(tb testing.TB, command ...string) {
	tb.Helper()
	Slow(tb)
	if exec.CommandContext(tb.Context(), command[0], command[1:]...).Run() != nil {
		lacks(tb, strings.Join(command, " "))
	}
}

func lacks(tb testing.TB, what string) {
	tb.Helper()
	if os.Getenv("CI") == "true" {
		tb.Fatal("this test needs " + what)
	}
	tb.Skip("this test needs " + what)
}

var ports atomic.Int64

// FreeAddress returns a loopback address on which nothing listened a moment ago. Its port is below
// those that the kernel hands out, so that it is still free when a process is started again.
func FreeAddress(tb testing.TB) string {
	for {
		address := fmt.Sprint("127.0.0.1:", 10_000+(int64(os.Getpid())*997+ports.Add(1))%20_000)
		if listener, err := new(net.ListenConfig).Listen(tb.Context(), "tcp", address); err == nil && listener.Close() == nil {
			return address
		}
	}
}

// Eventually waits for something that another process does.
func Eventually(tb testing.TB, what string, holds func() bool) {
	tb.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			tb.Fatal("gave up waiting until " + what)
		}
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
		lacks(tb, path+", which .ci/run installs")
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
