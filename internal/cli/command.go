package cli

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
)

// This file has what the definitions of many commands share.

var noArgs = exactArgs(0)

func exactArgs(count int) cobra.PositionalArgs {
	return rangeArgs(count, count)
}

// rangeArgs checks the number of a command's arguments. Unlike cobra's check, its error shows the usage.
func rangeArgs(minCount, maxCount int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < minCount {
			return usageError(cmd, errors.New("an argument is missing"))
		}
		if len(args) > maxCount {
			return usageError(cmd, fmt.Errorf("unexpected argument %q", args[maxCount]))
		}
		return nil
	}
}

// commandGroup returns a command that only contains others.
func commandGroup(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use:                        name,
		Short:                      short,
		Args:                       cobra.ArbitraryArgs,
		SuggestionsMinimumDistance: 2,
		RunE:                       runGroup,
	}
	cmd.AddCommand(commands...)
	return cmd
}

// runGroup refuses an unknown subcommand, which cobra would let pass with status 0.
func runGroup(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return cmd.Help()
	}
	hint := ""
	if suggestions := cmd.SuggestionsFor(args[0]); len(suggestions) > 0 {
		hint = fmt.Sprintf("; did you mean %q?", suggestions[0])
	}
	return fmt.Errorf("unknown command %q%s\nsee '%s --help'", args[0], hint, cmd.CommandPath())
}

func addJSONFlag(cmd *cobra.Command, asJSON *bool) {
	cmd.Flags().BoolVar(asJSON, "json", false, "print JSON, for scripts")
}

// addVerifierFlags defines the settings that `serve` and `verify` share. [loadConfig] reads them.
func addVerifierFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.String("config", "", "read settings from this TOML `file`")
	flags.StringArray("collateral", nil,
		"search this `folder` for TCB info, revocation lists and certificates (may repeat)")
	flags.Bool("offline", false, "make no outbound call")
}

// addInstallationFlags defines the flags that say which installation a command works on. [loadConfig] reads them.
func addInstallationFlags(cmd *cobra.Command) {
	cmd.Flags().String("config", "", "read the server's settings from this TOML `file`")
	cmd.Flags().String("data", config.Default().Server.DataDir, "the server's data `folder`")
}

// loadConfig combines the file in --config, the environment, and the flags that were given.
func loadConfig(cmd *cobra.Command) (*config.Config, error) {
	given := map[string][]string{}
	cmd.Flags().Visit(func(f *pflag.Flag) { given[f.Name] = flagValues(f) })
	return config.Load(flagText(cmd, "config"), os.Getenv, given)
}

func flagValues(f *pflag.Flag) []string {
	if list, isList := f.Value.(pflag.SliceValue); isList {
		return list.GetSlice()
	}
	return []string{f.Value.String()}
}

// flagText returns a flag's value, or "" if the command does not have the flag.
func flagText(cmd *cobra.Command, name string) string {
	flag := cmd.Flag(name)
	if flag == nil {
		return ""
	}
	return flag.Value.String()
}

func anyFlagGiven(cmd *cobra.Command) bool {
	return cmd.Flags().NFlag() > 0
}
