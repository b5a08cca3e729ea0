package cli

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
)

func collateralCommand() *cobra.Command {
	return group("collateral", "See, fetch and carry Intel's and AMD's collateral",
		collateralStatusCommand(), collateralFetchCommand(), collateralExportCommand(), collateralImportCommand())
}

func collateralStatusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "List the collateral and when it expires; status 1 if any is missing or expired", Args: takes(0, 0)}
	place, asJSON := newCollateralPlace(cmd), jsonFlag(cmd)
	names := cmd.Flags().Bool("names", false, "print only the names, for 'collateral fetch' elsewhere")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		items, err := place.list()
		if err != nil || *names {
			for _, item := range items {
				fmt.Fprintln(cmd.OutOrStdout(), printable(item.Name))
			}
			return err
		}
		if err := showCollateral(cmd, items, *asJSON); err != nil {
			return err
		}
		if slices.ContainsFunc(items, func(item attestation.Collateral) bool { return time.Now().After(item.ExpiresAt) }) {
			return errSaidNo
		}
		return nil
	}
	return cmd
}

func showCollateral(cmd *cobra.Command, items []attestation.Collateral, asJSON bool) error {
	rows := [][]string{{"NAME", "ISSUED", "EXPIRES", "STATE"}}
	for i, item := range items {
		items[i].PEM = ""
		row := []string{item.Name, item.IssuedAt.Format(time.DateOnly), item.ExpiresAt.Format(time.DateOnly), "expired"}
		if left := time.Until(item.ExpiresAt); item.ExpiresAt.IsZero() {
			row = []string{item.Name, "-", "-", "missing"}
		} else if left > 0 {
			row[3] = fmt.Sprintf("valid for %d more day(s)", int(left.Hours()/24))
		}
		if item.Problem != "" {
			row[3] += "; the last fetch failed: " + item.Problem
		}
		rows = append(rows, row)
	}
	if asJSON {
		return printJSON(cmd.OutOrStdout(), operator.CollateralList{Collateral: items})
	}
	return printTable(cmd.OutOrStdout(), rows)
}

func collateralFetchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "fetch [NAME | EVIDENCE]...", Short: "Fetch from the vendors, on this machine, and import the result",
		Long: "Fetch the named items, and all that the evidence files need. With no argument, fetch what 'collateral status' lists.",
	}
	place, evidence, asJSON := newCollateralPlace(cmd), newEvidenceFlags(cmd), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if c, err := loadConfig(cmd); err != nil || c.Attestation.Offline {
			return cmp.Or(err, errors.New("nothing can be fetched offline"))
		}
		verifier, err := evidence.verifier(cmd)
		if err != nil {
			return err
		}
		var names []string
		for _, arg := range args {
			if _, err := os.Stat(arg); err != nil && (strings.HasPrefix(arg, "intel/") || strings.HasPrefix(arg, "amd/")) {
				names = append(names, arg)
			} else if _, err := evidence.verifyWith(cmd, verifier, arg); err != nil {
				return err
			}
		}
		if len(args) == 0 {
			if names, err = place.due(); err != nil {
				return err
			}
		}
		errFetch := verifier.FetchCollateral(cmd.Context(), names...)
		items, err := verifier.Collateral(cmd.Context())
		if len(items) == 0 {
			return cmp.Or(err, errFetch, errors.New("nothing to fetch; give names such as amd/crl/Milan, or evidence files"))
		}
		if err := cmp.Or(err, place.put(items), showCollateral(cmd, items, *asJSON)); err != nil {
			return err
		}
		if slices.ContainsFunc(items, func(item attestation.Collateral) bool { return item.Problem != "" || item.ExpiresAt.IsZero() }) {
			return no(cmp.Or(errFetch, errors.New("not all could be fetched")))
		}
		return nil
	}
	return cmd
}

func collateralExportCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "export [FILE]", Short: "Write all the collateral as one PEM file, or to stdout", Args: takes(0, 1)}
	place := newCollateralPlace(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		items, err := place.list()
		if err != nil {
			return err
		}
		var bundle []byte
		for _, item := range items {
			if item.PEM != "" {
				bundle = fmt.Appendf(bundle, "# %s, until %s\n%s", item.Name, item.ExpiresAt.Format(time.DateOnly), item.PEM)
			}
		}
		switch {
		case bundle == nil:
			return no(errors.New("there is no collateral to export"))
		case len(args) > 0 && args[0] != "-":
			return durable.WriteFile(args[0], bundle)
		default:
			_, err = cmd.OutOrStdout().Write(bundle)
			return err
		}
	}
	return cmd
}

func collateralImportCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "import FILE|FOLDER...", Short: "Verify and take in an export, or files as the vendors serve them", Args: takes(1, math.MaxInt)}
	place, asJSON := newCollateralPlace(cmd), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		files := map[string][]byte{}
		for _, arg := range args {
			paths, err := filesIn(arg)
			for i := 0; err == nil && i < len(paths); i++ {
				files[paths[i]], err = textfile.ReadEither(paths[i], cmd.InOrStdin())
			}
			if err != nil {
				return err
			}
		}
		verifier, err := attestation.NewVerifier(attestation.Config{})
		if err != nil {
			return err
		}
		if _, err := verifier.ImportCollateral(cmd.Context(), files); err != nil {
			return err
		}
		items, err := verifier.Collateral(cmd.Context())
		if err := cmp.Or(err, place.put(items)); err != nil {
			return err
		}
		return showCollateral(cmd, items, *asJSON)
	}
	return cmd
}

// filesIn returns the files in and below a folder, without hidden ones; or else the path itself.
func filesIn(path string) (files []string, err error) {
	if info, err := os.Stat(path); err != nil || !info.IsDir() {
		return []string{path}, nil //nolint:nilerr // reading it will say what is wrong
	}
	entries, err := os.ReadDir(path)
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), ".") && err == nil {
			var below []string
			below, err = filesIn(filepath.Join(path, entry.Name()))
			files = append(files, below...)
		}
	}
	return files, err
}
