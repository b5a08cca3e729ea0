package cli

import (
	"errors"
	"net/http"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
)

func keysCommand() *cobra.Command {
	list := keyCommand("list", "List the signing keys", 0, func([]string) (apiclient.Call, error) {
		return apiclient.Call{Method: http.MethodGet, Path: "/keys"}, nil
	})
	var delay time.Duration
	rotate := keyCommand("rotate", "Publish new keys, which sign after a delay", 0, func([]string) (apiclient.Call, error) {
		if delay < 0 {
			return apiclient.Call{}, errors.New("--after must not be negative")
		}
		return apiclient.Call{Method: http.MethodPost, Path: "/keys/rotate", Body: operator.Rotation{DelaySeconds: new(uint32(delay.Seconds()))}}, nil
	})
	rotate.Flags().DurationVar(&delay, "after", keyring.DefaultDelay, "how long others get to fetch the new keys")
	var force bool
	retire := keyCommand("retire KID", "Remove a key that no longer signs", 1, func(args []string) (apiclient.Call, error) {
		return apiclient.Call{Method: http.MethodPost, Path: "/keys/retire", Body: operator.Retirement{ID: args[0], Force: force}}, nil
	})
	retire.Flags().BoolVar(&force, "force", false, "also if its tokens may be live, which ends them")
	return group("keys", "Manage the keys that sign tokens", list, rotate, retire)
}

func keyCommand(use, short string, arguments int, request func(args []string) (apiclient.Call, error)) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: takes(arguments, arguments)}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var list operator.KeyList
		c, err := request(args)
		if c.Into = &list; err == nil {
			err = call(cmd, c)
		}
		if err != nil {
			return err
		} else if *asJSON {
			return printJSON(cmd.OutOrStdout(), list)
		}
		rows := [][]string{{"KID", "ALG", "USE", "STATE", "SIGNS FROM", "PUBLISHED UNTIL"}}
		for _, k := range list.Keys {
			rows = append(rows, []string{k.ID, k.Algorithm, k.Use, k.State, cell(k.SignsFrom), cell(k.PublishedUntil)})
		}
		return printTable(cmd.OutOrStdout(), rows)
	}
	return cmd
}
