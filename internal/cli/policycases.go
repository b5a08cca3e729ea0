package cli

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/cli/report"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/manifest"
)

type policyTestOptions struct {
	evidence evidenceFlags
	asJSON   bool
}

func policyTestCommand() *cobra.Command {
	o := new(policyTestOptions)
	cmd := &cobra.Command{
		Use:   "test PATH",
		Short: "Run the tests in some files against the objects in them",
		Long: "Read files as apply does, and decide each case in their list \"tests\" as a server would. " +
			"Exit status 1 means that a case failed.",
		Args: exactArgs(1),
		RunE: o.run,
	}
	o.evidence.define(cmd)
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *policyTestOptions) run(cmd *cobra.Command, args []string) error {
	files, err := manifest.Read(args[0], cmd.InOrStdin())
	if err != nil {
		return err
	}
	if files.Cases == nil {
		return fmt.Errorf("%s has no list \"tests\", so there is nothing to run", args[0])
	}
	verify := func(path string) (*env.Env, error) { return o.evidence.verifiedClaims(cmd, path) }
	outcomes, warnings, err := files.Test(cmd.Context(), time.Now(), verify)
	if err != nil {
		return err
	}

	if o.asJSON {
		err = printJSON(cmd, map[string]any{"tests": outcomes, "warnings": warnings})
		printWarnings(cmd, warnings...)
	} else {
		printWarnings(cmd, warnings...)
		printOutcomes(newPage(cmd), outcomes)
	}
	if countFailed(outcomes) > 0 {
		return errFailureReported
	}
	return err
}

func printOutcomes(page report.Page, outcomes []manifest.Outcome) {
	for _, outcome := range outcomes {
		if outcome.Passed {
			page.Linef("ok    %s", outcome.Name)
			continue
		}
		decision := outcome.Explanation
		page.Linef("FAIL  %s: expected %s, and it is %s %s",
			outcome.Name, strings.TrimSpace(outcome.Expected), report.Verdict(decision.Allowed), decision.Code)
		page.Indented().Explanation(decision)
	}
	failed := countFailed(outcomes)
	page.Linef("%d passed, %d failed", len(outcomes)-failed, failed)
}

func countFailed(outcomes []manifest.Outcome) int {
	failed := 0
	for _, outcome := range outcomes {
		if !outcome.Passed {
			failed++
		}
	}
	return failed
}
