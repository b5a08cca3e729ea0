package cli

import (
	"io"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
)

type doctorOptions struct {
	asJSON bool
}

func doctorCommand() *cobra.Command {
	o := new(doctorOptions)
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check an installation, and say what to fix and what an upgrade changes",
		Long: "Check the configuration, store, clock, keys and collateral. Also name each stored object that means\n" +
			"something else than in the first release, with the edit that restores it. Nothing is changed.\n" +
			"If a server has the database, set VOUCHSAFE_URL and the VOUCHSAFE_API_KEY of a system administrator.\n" +
			"The exit status is 1 for a fault, and 0 for warnings.",
		Args: noArgs,
		RunE: o.run,
	}
	addInstallationFlags(cmd)
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *doctorOptions) run(cmd *cobra.Command, _ []string) error {
	c, err := loadConfig(cmd)
	if err != nil {
		return err
	}
	// A running server locks the database, so the doctor then asks the server instead.
	running := server.RunningServer{
		KeysAndCollateral: func() ([]keyring.Key, []attestation.Collateral, error) { return getKeysAndCollateral(cmd) },
		Backup:            func(to io.Writer) error { return downloadBackup(cmd, to) },
	}
	findings := server.Doctor(cmd.Context(), c, time.Now, running)

	err = printFindings(cmd, findings, o.asJSON)
	if slices.ContainsFunc(findings, func(f server.Finding) bool { return f.Level == server.LevelFault }) {
		return errFailureReported
	}
	return err
}

// getKeysAndCollateral returns what it could get even with an error, so that the doctor still checks that part.
func getKeysAndCollateral(cmd *cobra.Command) ([]keyring.Key, []attestation.Collateral, error) {
	keys, keysErr := getJSON[operator.KeyList](cmd, "/keys", nil)
	collateral, collateralErr := getJSON[operator.CollateralList](cmd, "/collateral", nil)
	if keysErr != nil {
		return nil, collateral.Collateral, keysErr
	}
	return keys.Keys, collateral.Collateral, collateralErr
}

func printFindings(cmd *cobra.Command, findings []server.Finding, asJSON bool) error {
	if asJSON {
		return printJSON(cmd, map[string]any{"findings": findings})
	}
	var rows [][]string
	for _, f := range findings {
		rows = append(rows, []string{f.Level, f.Area, f.Finding})
	}
	return printTable(cmd, rows)
}
