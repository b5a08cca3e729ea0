package cli

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
)

// This file has the commands that carry collateral as files, such as to a server without a network.

type collateralExportOptions struct {
	target collateralTarget
}

func collateralExportCommand() *cobra.Command {
	o := new(collateralExportOptions)
	cmd := &cobra.Command{
		Use:   "export [FILE]",
		Short: "Write all the collateral as one PEM file, or to stdout",
		Args:  rangeArgs(0, 1),
		RunE:  o.run,
	}
	o.target.define(cmd)
	return cmd
}

func (o *collateralExportOptions) run(cmd *cobra.Command, args []string) error {
	items, err := o.target.list(cmd)
	if err != nil {
		return err
	}
	var bundle []byte
	for _, item := range itemsWithContent(items) {
		bundle = fmt.Appendf(bundle, "# %s, until %s\n%s", item.Name, item.ExpiresAt.Format(time.DateOnly), item.PEM)
	}
	if bundle == nil {
		return asFailure(errors.New("there is no collateral to export"))
	}
	if len(args) > 0 && args[0] != "-" {
		return durable.WriteFile(args[0], bundle)
	}
	_, err = cmd.OutOrStdout().Write(bundle)
	return err
}

type collateralImportOptions struct {
	target collateralTarget
	asJSON bool
}

func collateralImportCommand() *cobra.Command {
	o := new(collateralImportOptions)
	cmd := &cobra.Command{
		Use:   "import FILE|FOLDER...",
		Short: "Verify and take in an export, or files as the vendors serve them",
		Args:  rangeArgs(1, math.MaxInt),
		RunE:  o.run,
	}
	o.target.define(cmd)
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *collateralImportOptions) run(cmd *cobra.Command, args []string) error {
	files, err := readFilesAndFolders(cmd, args)
	if err != nil {
		return err
	}
	verifier, err := attestation.NewVerifier(attestation.Config{})
	if err != nil {
		return err
	}
	items, err := importCollateral(cmd.Context(), verifier, files)
	if err != nil {
		return err
	}
	if err := o.target.put(cmd, items); err != nil {
		return err
	}
	return printCollateral(cmd, items, o.asJSON)
}

// importCollateral has a verifier check some files, and returns the newest of each item that it then has.
func importCollateral(
	ctx context.Context, verifier *attestation.Verifier, files map[string][]byte,
) ([]attestation.Collateral, error) {
	if _, err := verifier.ImportCollateral(ctx, files); err != nil {
		return nil, err
	}
	return verifier.Collateral(ctx)
}

// readFilesAndFolders returns the content of each file, by its path.
func readFilesAndFolders(cmd *cobra.Command, roots []string) (map[string][]byte, error) {
	files := map[string][]byte{}
	for _, root := range roots {
		paths, err := listFiles(root)
		if err != nil {
			return nil, err
		}
		for _, path := range paths {
			files[path], err = textfile.ReadEither(path, cmd.InOrStdin())
			if err != nil {
				return nil, err
			}
		}
	}
	return files, nil
}

// listFiles returns the files in and below a folder, without hidden ones.
// Any other path is returned as it is, so that reading it reports what is wrong.
func listFiles(path string) ([]string, error) {
	if !isFolder(path) {
		return []string{path}, nil
	}
	entries, err := os.ReadDir(path)
	if err != nil {
		return nil, err
	}
	var files []string
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), ".") {
			continue
		}
		below, err := listFiles(filepath.Join(path, entry.Name()))
		if err != nil {
			return nil, err
		}
		files = append(files, below...)
	}
	return files, nil
}

func isFolder(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

// writePublicFile writes a file that has no secret, and that a server which runs as another user must read.
func writePublicFile(path string, data []byte) error {
	if err := durable.WriteFile(path, data); err != nil {
		return err
	}
	return os.Chmod(path, 0o644)
}
