package compat

import (
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

const module = "github.com/vouchsafe-sts/vouchsafe"

// workingTree returns the root of this checkout. It also lists each source folder: the tests read those only
// through other programs, and Go would otherwise reuse a cached result after a file has changed.
func workingTree(t *testing.T) string {
	root := Root(t)
	NoError(t, filepath.WalkDir(root, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && slices.Contains([]string{".git", "bin", "node_modules"}, entry.Name()) {
			return fs.SkipDir
		}
		return err
	}))
	return root
}

// publicPackages returns the packages in a tree that other modules can import.
func publicPackages(t *testing.T, dir string) []string {
	listed := run(t, dir, "go", "list", "-f", `{{if ne .Name "main"}}{{.ImportPath}}{{end}}`, "./...")
	public := slices.DeleteFunc(strings.Fields(listed), isInternal)
	if !slices.Contains(public, module+"/sts") {
		t.Fatalf("the public packages of %s are %q", dir, public)
	}
	return public
}

func isInternal(path string) bool { return strings.Contains(path+"/", "/internal/") }

func TestTheGoAPIIsKept(t *testing.T) {
	Slow(t)
	t.Parallel()
	apidiff := NeedsFile(t, "bin/apidiff")
	root := workingTree(t)

	ForEachRelease(t, func(t *testing.T, release Release) {
		source := release.Source(t)
		for _, pkg := range publicPackages(t, source) {
			t.Run(strings.TrimPrefix(pkg, module+"/"), func(t *testing.T) {
				released := filepath.Join(t.TempDir(), "released")
				run(t, source, apidiff, "-w", released, pkg)
				// The exit status is 0 whatever apidiff finds.
				changes := run(t, root, apidiff, "-incompatible", released, pkg)
				if changes != "" {
					t.Errorf("these changes break programs that were written against %s:\n%s", release, changes)
				}
			})
		}
	})
}

func TestTheRPCsAreKept(t *testing.T) {
	Slow(t)
	t.Parallel()
	buf := NeedsFile(t, ".ci/node/node_modules/.bin/buf")
	Needs(t, "node")
	root := workingTree(t)

	ForEachRelease(t, func(t *testing.T, release Release) {
		released := filepath.Join(release.Source(t), "sts", "proto")
		run(t, root, buf, "breaking", filepath.Join("sts", "proto"), "--against", released)
	})
}
