// Command manual writes the man pages and shell completions into a folder, for `make dist` and `make install`.
package main

import (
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
	if err := generate(os.Args[1]); err != nil {
		log.Fatal(err)
	}
}

// generate writes the files where they belong below a folder such as /usr/share.
func generate(shareDir string) error {
	manDir := filepath.Join(shareDir, "man/man1")
	bashDir := filepath.Join(shareDir, "bash-completion/completions")
	zshDir := filepath.Join(shareDir, "zsh/site-functions")
	fishDir := filepath.Join(shareDir, "fish/vendor_completions.d")
	for _, dir := range []string{manDir, bashDir, zshDir, fishDir} {
		if err := os.MkdirAll(dir, 0o755); err != nil {
			return err
		}
	}

	root := cli.Root()
	root.DisableAutoGenTag = true
	header := &doc.GenManHeader{Source: "Vouchsafe", Manual: "Vouchsafe"}
	if err := doc.GenManTree(root, header, manDir); err != nil {
		return err
	}
	const withDescriptions = true
	if err := root.GenBashCompletionFileV2(filepath.Join(bashDir, "vouchsafe"), withDescriptions); err != nil {
		return err
	}
	if err := root.GenZshCompletionFile(filepath.Join(zshDir, "_vouchsafe")); err != nil {
		return err
	}
	return root.GenFishCompletionFile(filepath.Join(fishDir, "vouchsafe.fish"), withDescriptions)
}
