package cli

import (
	"cmp"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

var revokedClaims = map[string]string{"token": sts.ClaimTokenID, "image": "image_digest", "chip": "platform_id", "advisory": "advisory_ids"}

func revokeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "revoke WHAT VALUE", Short: "End the sessions of a token, principal, role, image or machine", Args: takes(2, 2),
		Long: "WHAT is token, principal, role, measurement, image, chip, advisory, or any path in env.\n" +
			"A token is given whole or by its jti. 'vouchsafe revocation delete' lifts a revocation.",
	}
	account := cmd.Flags().String("account", "", "cover only the roles and resources of the account with this `id`")
	reason := cmd.Flags().String("reason", "", "why")
	dryRun, asJSON := cmd.Flags().Bool("dry-run", false, "only say which sessions of the last day it would hit"), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		claim, value := cmp.Or(revokedClaims[args[0]], args[0]), strings.TrimSpace(args[1])
		if claim == sts.ClaimTokenID {
			value = tokenID(value)
		}
		body := map[string]any{"claim": claim, "value": value, "account_id": *account, "reason": *reason}
		revocations := objects{iam.Revocations}
		err := lookUpFields(cmd, body, revokedField(body), "", func() error {
			if *dryRun {
				return previewRevocation(cmd, body, *asJSON)
			}
			return revocations.post(cmd, "/revocations", body, *asJSON)
		})
		return revocations.hintAtAccount(cmd, body, err)
	}
	return cmd
}

func previewRevocation(cmd *cobra.Command, body map[string]any, asJSON bool) error {
	var impact auditquery.Impact
	if err := call(cmd, apiclient.Call{Method: http.MethodPost, Path: "/revocations/preview", Body: body, Into: &impact}); err != nil {
		return err
	}
	if asJSON {
		return printJSON(cmd.OutOrStdout(), impact)
	}
	printWarnings(cmd, impact.Warnings)
	fmt.Fprintf(cmd.OutOrStdout(), "it would end %d live session(s), and names %d that ended since %s; nothing was revoked\n", impact.Live, impact.Expired, impact.Since.Format(time.RFC3339))
	if impact.Live == 0 {
		return nil
	}
	rows := [][]string{{"TOKEN", "ACCOUNT", "PRINCIPAL", "ROLE", "SESSION", "EXPIRES"}}
	for _, s := range impact.Sessions {
		rows = append(rows, []string{s.TokenID, s.Account, s.Principal, cell(s.Role), cell(s.SessionName), cell(s.ExpiresAt)})
	}
	return printTable(cmd.OutOrStdout(), rows)
}
