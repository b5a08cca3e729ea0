package cli

import (
	"cmp"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
)

func doctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check an installation, and say what to fix and what an upgrade changes",
		Long: "Check the configuration, store, clock, keys and collateral. Also name each stored object that means\n" +
			"something else than in the first release, with the edit that restores it. Nothing is changed.\n" +
			"If a server has the database, set VOUCHSAFE_URL and the VOUCHSAFE_API_KEY of a system administrator.\n" +
			"The exit status is 1 for a fault, and 0 for warnings.",
		Args: takes(0, 0),
	}
	installationFlags(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		c, err := loadConfig(cmd)
		if err != nil {
			return err
		}
		findings := server.Doctor(cmd.Context(), c, time.Now, runningServer(cmd))
		err = printFindings(cmd.OutOrStdout(), findings, *asJSON)
		if slices.ContainsFunc(findings, func(f server.Finding) bool { return f.Level == server.Faulty }) {
			return errSaidNo
		}
		return err
	}
	return cmd
}

func runningServer(cmd *cobra.Command) server.Running {
	return server.Running{
		KeysAndCollateral: func() ([]keyring.Key, []attestation.Collateral, error) {
			keys, errKeys := get[operator.KeyList](cmd, "/keys", nil)
			held, errHeld := get[operator.CollateralList](cmd, "/collateral", nil)
			return keys.Keys, held.Collateral, cmp.Or(errKeys, errHeld)
		},
		Backup: func(to io.Writer) error {
			return call(cmd, apiclient.Call{Method: http.MethodGet, Path: "/backup", Stream: to})
		},
	}
}

func printFindings(w io.Writer, findings []server.Finding, asJSON bool) error {
	if asJSON {
		return printJSON(w, map[string]any{"findings": findings})
	}
	var rows [][]string
	for _, f := range findings {
		rows = append(rows, []string{f.Level, f.Area, f.Finding})
	}
	return printTable(w, rows)
}
