package servertest

import (
	"context"
	"fmt"
	"os"
	"slices"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// ForExample starts a [Server.Tenant] for an example, which has no test to stop it.
func ForExample() (s *Server, stop func()) {
	e := new(example)
	return Start(e).Tenant(), func() {
		for _, cleanup := range slices.Backward(e.cleanups) {
			cleanup()
		}
	}
}

// An example has the methods of a test that this package calls. It can fail only by a panic.
type example struct {
	testing.TB
	cleanups []func()
}

func (*example) Helper()                           {}
func (*example) Context() context.Context          { return context.Background() }
func (*example) Errorf(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }
func (*example) Fatalf(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }
func (e *example) Cleanup(cleanup func())          { e.cleanups = append(e.cleanups, cleanup) }

func (e *example) TempDir() string {
	dir := testkit.Must(os.MkdirTemp("", "example"))
	e.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}
