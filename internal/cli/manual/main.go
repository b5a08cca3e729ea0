// Command manual writes the man pages and shell completions into a folder, for `make dist` and `make install`.
package main

import (
	"errors"
	"log"
	"os"
	"path/filepath"

	"github.com/spf13/cobra/doc"

	"github.com/vouchsafe-sts/vouchsafe/internal/cli"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: manual DIR")
	}
	root := cli.Root()
	root.DisableAutoGenTag = true
	var failed error
	into := func(dir, name string) string {
		dir = filepath.Join(os.Args[1], dir)
		failed = errors.Join(failed, os.MkdirAll(dir, 0o755))
		return filepath.Join(dir, name)
	}
	err := errors.Join(
		doc.GenManTree(root, &doc.GenManHeader{Source: "Vouchsafe", Manual: "Vouchsafe"}, into("man/man1", "")),
		root.GenBashCompletionFileV2(into("bash-completion/completions", "vouchsafe"), true),
		root.GenZshCompletionFile(into("zsh/site-functions", "_vouchsafe")),
		root.GenFishCompletionFile(into("fish/vendor_completions.d", "vouchsafe.fish"), true),
	)
	if err := errors.Join(failed, err); err != nil {
		log.Fatal(err)
	}
}
