package sts

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// A reviewer finds each condition of a release by the names in the package comment.
func TestThePackageCommentNamesFunctionsAndFilesThatExist(t *testing.T) {
	var source strings.Builder
	for _, file := range Must(filepath.Glob("*.go")) {
		if !strings.HasSuffix(file, "_test.go") {
			source.Write(Must(os.ReadFile(file)))
		}
	}
	comment := string(Must(os.ReadFile("doc.go")))
	comment = strings.Join(strings.Fields(strings.ReplaceAll(comment, "//", "")), " ")

	lists := regexp.MustCompile(`\(([\w.]+(?:, [\w.]+)*)\)`).FindAllStringSubmatch(comment, -1)
	if len(lists) < 16 {
		t.Fatalf("found only %d references in the package comment", len(lists))
	}
	for _, list := range lists {
		for name := range strings.SplitSeq(list[1], ", ") {
			if strings.HasSuffix(name, ".go") {
				_, err := os.Stat(name)
				NoError(t, err)
				continue
			}
			function := name[strings.LastIndex(name, ".")+1:]
			if !regexp.MustCompile(`func (\(.*\) )?` + function + `\(`).MatchString(source.String()) {
				t.Errorf("the package comment names %s, which is no function", name)
			}
		}
	}
}
