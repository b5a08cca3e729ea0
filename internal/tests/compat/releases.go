// Package compat checks this tree against each release, and gives other tests a release's source and binary.
//
// A release is built from git history, so the tests compare with what users really have. Without that
// history they skip, or fail under CI=true.
package compat

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// Releases lists the released commits, oldest first. Add a line for each new release, and never remove one.
var Releases = []Release{
	"b1c0140c1621c4daa99d7f36979775777ccfd64e",
}

// A Release is the full hash of a released commit.
type Release string

// String returns the short hash.
func (r Release) String() string { return string(r[:7]) }

// ForEachRelease runs test as a parallel subtest for each release.
func ForEachRelease(t *testing.T, test func(*testing.T, Release)) {
	for _, release := range Releases {
		t.Run(release.String(), func(t *testing.T) {
			t.Parallel()
			test(t, release)
		})
	}
}

// Source returns a folder under bin/releases that has the release's files. Tests must not change them.
func (r Release) Source(tb testing.TB) string {
	tb.Helper()
	root := testkit.Root(tb)
	testkit.Needs(tb, "git", "tar")
	testkit.NeedsSuccess(tb, "git", "-C", root, "cat-file", "-e", string(r)+"^{commit}")

	source := filepath.Join(root, "bin", "releases", r.String())
	if _, err := os.Stat(source); err == nil {
		return source
	}
	// The tests of another package may be doing the same, so the folder gets its name only when it is complete.
	// Until then, the dot hides it from "./...".
	testkit.NoError(tb, os.MkdirAll(filepath.Dir(source), 0o750))
	partial := testkit.Must(os.MkdirTemp(filepath.Dir(source), ".partial"))
	defer os.RemoveAll(partial)
	archive := filepath.Join(tb.TempDir(), "source.tar")
	run(tb, root, "git", "archive", "--output", archive, string(r))
	run(tb, partial, "tar", "-xf", archive)
	if err := os.Rename(partial, source); !errors.Is(err, fs.ErrExist) {
		testkit.NoError(tb, err)
	}
	return source
}

// building keeps parallel tests from compiling one release several times.
var building sync.Mutex

// Binary returns the path of the release's binary. It is built with Go's default flags, as internal/tests/e2e
// builds this tree's, so that benchmarks can compare the two.
func (r Release) Binary(tb testing.TB) string {
	tb.Helper()
	source := r.Source(tb)
	binary := filepath.Join(source, "bin", "vouchsafe")
	building.Lock()
	defer building.Unlock()
	// Go leaves a binary alone that is up to date. It would stamp this one with the enclosing checkout's commit.
	run(tb, source, "go", "build", "-buildvcs=false", "-o", binary, "./cmd/vouchsafe")
	return binary
}

// run returns the standard output of a command that must succeed.
func run(tb testing.TB, dir string, command ...string) string {
	tb.Helper()
	var stdout, stderr strings.Builder
	cmd := exec.CommandContext(tb.Context(), command[0], command[1:]...)
	cmd.Dir = dir
	cmd.Stdout = &stdout
	cmd.Stderr = &stderr
	if err := cmd.Run(); err != nil {
		tb.Fatalf("%s: %v\n%s%s", strings.Join(command, " "), err, &stdout, &stderr)
	}
	return stdout.String()
}
