package cli

import (
	"cmp"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// claimAliases has the claims for which 'revoke' takes a simpler word.
var claimAliases = map[string]string{
	"token":    sts.ClaimTokenID,
	"image":    "image_digest",
	"chip":     "platform_id",
	"advisory": "advisory_ids",
}

type revokeOptions struct {
	account string
	reason  string
	dryRun  bool
	asJSON  bool
}

func revokeCommand() *cobra.Command {
	o := new(revokeOptions)
	cmd := &cobra.Command{
		Use:   "revoke WHAT VALUE",
		Short: "End the sessions of a token, principal, role, image or machine",
		Long: "WHAT is token, principal, role, measurement, image, chip, advisory, or any path in env.\n" +
			"A token is given whole or by its jti. 'vouchsafe revocation delete' lifts a revocation.",
		Args: exactArgs(2),
		RunE: o.run,
	}
	flags := cmd.Flags()
	flags.StringVar(&o.account, "account", "", "cover only the roles and resources of the account with this `id`")
	flags.StringVar(&o.reason, "reason", "", "why")
	flags.BoolVar(&o.dryRun, "dry-run", false, "only say which sessions of the last day it would hit")
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *revokeOptions) run(cmd *cobra.Command, args []string) error {
	claim := cmp.Or(claimAliases[args[0]], args[0])
	value := strings.TrimSpace(args[1])
	if claim == sts.ClaimTokenID {
		value = tokenID(value)
	}
	revocation := map[string]any{"claim": claim, "value": value, "account_id": o.account, "reason": o.reason}
	err := lookUpFields(cmd, revocation, referencesInRevocation(revocation), "", func() error {
		if o.dryRun {
			return o.preview(cmd, revocation)
		}
		return postObject(cmd, object.Revocations, "/revocations", revocation, o.asJSON)
	})
	return addAccountHint(cmd, object.Revocations, revocation, err)
}

// preview prints the sessions that a revocation would revoke.
func (o *revokeOptions) preview(cmd *cobra.Command, revocation map[string]any) error {
	var impact auditquery.Impact
	if err := postJSON(cmd, "/revocations/preview", revocation, &impact); err != nil {
		return err
	}
	if o.asJSON {
		return printJSON(cmd, impact)
	}
	printWarnings(cmd, impact.Warnings...)
	newPage(cmd).Linef("it would end %d live session(s), and names %d that ended since %s; nothing was revoked",
		impact.Live, impact.Expired, impact.Since.Format(time.RFC3339))
	if impact.Live == 0 {
		return nil
	}
	rows := [][]string{{"TOKEN", "ACCOUNT", "PRINCIPAL", "ROLE", "SESSION", "EXPIRES"}}
	for _, s := range impact.Sessions {
		rows = append(rows, []string{
			s.TokenID,
			s.Account,
			s.Principal,
			formatValue(s.Role),
			formatValue(s.SessionName),
			formatValue(s.ExpiresAt),
		})
	}
	return printTable(cmd, rows)
}
