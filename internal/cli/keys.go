package cli

import (
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
)

func keysCommand() *cobra.Command {
	return commandGroup("keys", "Manage the keys that sign tokens",
		keysListCommand(), keysRotateCommand(), keysRetireCommand())
}

type keysListOptions struct {
	asJSON bool
}

func keysListCommand() *cobra.Command {
	o := new(keysListOptions)
	cmd := &cobra.Command{Use: "list", Short: "List the signing keys", Args: noArgs, RunE: o.run}
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *keysListOptions) run(cmd *cobra.Command, _ []string) error {
	list, err := getJSON[operator.KeyList](cmd, "/keys", nil)
	if err != nil {
		return err
	}
	return printKeys(cmd, list, o.asJSON)
}

type keysRotateOptions struct {
	delay  time.Duration
	asJSON bool
}

func keysRotateCommand() *cobra.Command {
	o := new(keysRotateOptions)
	cmd := &cobra.Command{Use: "rotate", Short: "Publish new keys, which sign after a delay", Args: noArgs, RunE: o.run}
	cmd.Flags().DurationVar(&o.delay, "after", keyring.DefaultDelay, "how long others get to fetch the new keys")
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *keysRotateOptions) run(cmd *cobra.Command, _ []string) error {
	if o.delay < 0 {
		return errors.New("--after must not be negative")
	}
	seconds := uint32(o.delay.Seconds())
	var list operator.KeyList
	if err := postJSON(cmd, "/keys/rotate", operator.Rotation{DelaySeconds: &seconds}, &list); err != nil {
		return err
	}
	return printKeys(cmd, list, o.asJSON)
}

type keysRetireOptions struct {
	force  bool
	asJSON bool
}

func keysRetireCommand() *cobra.Command {
	o := new(keysRetireOptions)
	cmd := &cobra.Command{
		Use:   "retire KID",
		Short: "Remove a key that no longer signs",
		Args:  exactArgs(1),
		RunE:  o.run,
	}
	cmd.Flags().BoolVar(&o.force, "force", false, "also if its tokens may be live, which ends them")
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *keysRetireOptions) run(cmd *cobra.Command, args []string) error {
	var list operator.KeyList
	if err := postJSON(cmd, "/keys/retire", operator.Retirement{ID: args[0], Force: o.force}, &list); err != nil {
		return err
	}
	return printKeys(cmd, list, o.asJSON)
}

func printKeys(cmd *cobra.Command, list operator.KeyList, asJSON bool) error {
	if asJSON {
		return printJSON(cmd, list)
	}
	rows := [][]string{{"KID", "ALG", "USE", "STATE", "SIGNS FROM", "PUBLISHED UNTIL"}}
	for _, k := range list.Keys {
		row := []string{k.ID, k.Algorithm, k.Use, k.State, formatValue(k.SignsFrom), formatValue(k.PublishedUntil)}
		rows = append(rows, row)
	}
	return printTable(cmd, rows)
}
