package structure

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

func TestThePathsInTheArchitecturePageExist(t *testing.T) {
	root := Root(t)
	page := string(Must(os.ReadFile(filepath.Join(root, "docs", "architecture.md"))))
	pathInCode := regexp.MustCompile("`((?:internal|sts|attestation|policyengine)/[\\w./]+)`")
	paths := pathInCode.FindAllStringSubmatch(page, -1)
	if len(paths) == 0 {
		t.Fatal("the page names no path")
	}
	for _, path := range paths {
		if _, err := os.Stat(filepath.Join(root, path[1])); err != nil {
			t.Errorf("the page names %s, which does not exist", path[1])
		}
	}
}
