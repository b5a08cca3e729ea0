package cli

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
)

// Collateral is what the vendors publish for verifying evidence: certificates, revocation lists and firmware levels.

const day = 24 * time.Hour

func collateralCommand() *cobra.Command {
	return commandGroup("collateral", "See, fetch and carry Intel's and AMD's collateral",
		collateralStatusCommand(), collateralFetchCommand(), collateralExportCommand(), collateralImportCommand())
}

type collateralStatusOptions struct {
	target    collateralTarget
	onlyNames bool
	asJSON    bool
}

func collateralStatusCommand() *cobra.Command {
	o := new(collateralStatusOptions)
	cmd := &cobra.Command{
		Use:   "status",
		Short: "List the collateral and when it expires; status 1 if any is missing or expired",
		Args:  noArgs,
		RunE:  o.run,
	}
	o.target.define(cmd)
	cmd.Flags().BoolVar(&o.onlyNames, "names", false, "print only the names, for 'collateral fetch' elsewhere")
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *collateralStatusOptions) run(cmd *cobra.Command, _ []string) error {
	items, err := o.target.list(cmd)
	if err != nil {
		return err
	}
	if o.onlyNames {
		for _, item := range items {
			newPage(cmd).Linef("%s", item.Name)
		}
		return nil
	}
	if err := printCollateral(cmd, items, o.asJSON); err != nil {
		return err
	}
	if slices.ContainsFunc(items, isMissingOrExpired) {
		return errFailureReported
	}
	return nil
}

func isMissing(item attestation.Collateral) bool {
	return item.ExpiresAt.IsZero()
}

func isMissingOrExpired(item attestation.Collateral) bool {
	return isMissing(item) || time.Now().After(item.ExpiresAt)
}

// printCollateral prints the state of each item, without its content.
func printCollateral(cmd *cobra.Command, items []attestation.Collateral, asJSON bool) error {
	if asJSON {
		items = slices.Clone(items)
		for i := range items {
			items[i].PEM = ""
		}
		return printJSON(cmd, operator.CollateralList{Collateral: items})
	}
	rows := [][]string{{"NAME", "ISSUED", "EXPIRES", "STATE"}}
	for _, item := range items {
		rows = append(rows, collateralRow(item))
	}
	return printTable(cmd, rows)
}

func collateralRow(item attestation.Collateral) []string {
	problem := ""
	if item.Problem != "" {
		problem = "; the last fetch failed: " + item.Problem
	}
	if isMissing(item) {
		return []string{item.Name, emptyCell, emptyCell, "missing" + problem}
	}
	state := "expired"
	if left := time.Until(item.ExpiresAt); left > 0 {
		state = fmt.Sprintf("valid for %d more day(s)", int(left/day))
	}
	issued := item.IssuedAt.Format(time.DateOnly)
	expires := item.ExpiresAt.Format(time.DateOnly)
	return []string{item.Name, issued, expires, state + problem}
}

type collateralFetchOptions struct {
	target   collateralTarget
	evidence evidenceFlags
	asJSON   bool
}

func collateralFetchCommand() *cobra.Command {
	o := new(collateralFetchOptions)
	cmd := &cobra.Command{
		Use:   "fetch [NAME | EVIDENCE]...",
		Short: "Fetch from the vendors, on this machine, and import the result",
		Long: "Fetch the named items, and all that the evidence files need. " +
			"With no argument, fetch what 'collateral status' lists.",
		RunE: o.run,
	}
	o.target.define(cmd)
	o.evidence.define(cmd)
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *collateralFetchOptions) run(cmd *cobra.Command, args []string) error {
	c, err := loadConfig(cmd)
	if err != nil {
		return err
	}
	if c.Attestation.Offline {
		return errors.New("nothing can be fetched offline")
	}
	verifier, err := o.evidence.newVerifier(cmd)
	if err != nil {
		return err
	}
	names, err := o.namesToFetch(cmd, verifier, args)
	if err != nil {
		return err
	}
	// If only some items fail, the others are still imported.
	fetchErr := verifier.FetchCollateral(cmd.Context(), names...)
	items, err := verifier.Collateral(cmd.Context())
	if err != nil {
		return err
	}
	if len(items) == 0 && fetchErr != nil {
		return fetchErr
	}
	if len(items) == 0 {
		return errors.New("nothing to fetch; give names such as amd/crl/Milan, or evidence files")
	}

	// What was fetched is shown even if it could not be imported.
	importErr := o.target.put(cmd, items)
	printErr := printCollateral(cmd, items, o.asJSON)
	if importErr != nil {
		return importErr
	}
	if printErr != nil {
		return printErr
	}
	return checkAllFetched(items, fetchErr)
}

// namesToFetch returns the arguments that are names or, without arguments, what the target needs.
// The other arguments are evidence, which it verifies so that the verifier fetches what they need.
func (o *collateralFetchOptions) namesToFetch(
	cmd *cobra.Command, verifier *attestation.Verifier, args []string,
) ([]string, error) {
	if len(args) == 0 {
		return o.target.namesToRefresh(cmd)
	}
	var names []string
	for _, arg := range args {
		if isCollateralName(arg) {
			names = append(names, arg)
			continue
		}
		if _, err := o.evidence.verifyWith(cmd, verifier, arg); err != nil {
			return nil, err
		}
	}
	return names, nil
}

// isCollateralName reports whether an argument looks like the name of an item, and is not that of a file.
func isCollateralName(arg string) bool {
	if _, err := os.Stat(arg); err == nil {
		return false
	}
	return strings.HasPrefix(arg, "intel/") || strings.HasPrefix(arg, "amd/")
}

// checkAllFetched returns a failure, with fetchErr if there is one, unless every item was fetched.
func checkAllFetched(items []attestation.Collateral, fetchErr error) error {
	failed := func(item attestation.Collateral) bool { return item.Problem != "" || isMissing(item) }
	if !slices.ContainsFunc(items, failed) {
		return nil
	}
	if fetchErr != nil {
		return asFailure(fetchErr)
	}
	return asFailure(errors.New("not all could be fetched"))
}
