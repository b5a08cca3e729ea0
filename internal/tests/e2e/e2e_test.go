// Package e2e tests the real binary from outside, as users run it. Under -short it does nothing.
package e2e

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	_ "github.com/vouchsafe-sts/vouchsafe/internal/cli" // makes a change to the binary rerun tests
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestMain(m *testing.M) {
	// BenchmarkEvaluate starts this test binary again, as its baseline server.
	if address := os.Getenv(floorVariable); address != "" {
		fmt.Fprintln(os.Stderr, serveFloor(address))
		os.Exit(1)
	}
	flag.Parse()
	if testing.Short() {
		return
	}
	os.Exit(buildAndRun(m))
}

// buildAndRun puts this tree's binary on the PATH, and returns the exit status of the tests.
func buildAndRun(m *testing.M) int {
	bin := Must(os.MkdirTemp("", "vouchsafe-bin"))
	defer os.RemoveAll(bin)
	args := []string{"build", "-o", bin}
	// "make cover" sets this, so that what the binary runs counts too.
	if counters := os.Getenv("TEST_COVERDIR"); counters != "" {
		args = append(args, "-cover")
		os.Setenv("GOCOVERDIR", counters)
	}
	args = append(args, "../../../cmd/vouchsafe")
	build := exec.CommandContext(context.Background(), "go", args...)
	build.Stderr = os.Stderr
	if err := build.Run(); err != nil {
		return 1
	}
	// A developer's own settings must not point the tests at a real server.
	for _, variable := range os.Environ() {
		name, _, _ := strings.Cut(variable, "=")
		if strings.HasPrefix(name, "VOUCHSAFE_") {
			os.Unsetenv(name)
		}
	}
	os.Setenv("VOUCHSAFE_OFFLINE", "true")
	os.Setenv("PATH", bin+string(os.PathListSeparator)+os.Getenv("PATH"))
	return m.Run()
}
