// Package cli is the command line: a thin layer over the core, or over the HTTP API.
//
// It guarantees that exit status 0 means yes, 1 no and 2 bad input; that stdout
// holds only the result; and that other people's text cannot drive the terminal.
package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/server/version"
)

// Main runs the command in the process's arguments, and returns its exit status.
func Main() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	cmd, err := Root().ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if !errors.Is(err, errSaidNo) {
		for line := range strings.Lines("vouchsafe: " + err.Error()) {
			fmt.Fprintln(cmd.ErrOrStderr(), printable(strings.TrimSuffix(line, "\n")))
		}
	}
	if _, isNo := errors.AsType[*negative](err); isNo {
		return 1
	}
	return 2
}

// Root returns the tree of all commands.
func Root() *cobra.Command {
	root := group("vouchsafe", "A security token service for confidential computing")
	var kinds []*cobra.Command
	for _, kind := range iam.Kinds() {
		kinds = append(kinds, objectCommand(kind))
	}
	for _, section := range []struct {
		title    string
		commands []*cobra.Command
	}{
		{"Serving", []*cobra.Command{demoCommand(), serveCommand(), kbsProxyCommand()}},
		{"Attesting and signing in", []*cobra.Command{verifyCommand(), guestCommand(), tokenCommand(), loginCommand(), logoutCommand(), profileCommand()}},
		{"Objects", append(kinds, secretCommand(), revokeCommand(), applyCommand(), exportCommand())},
		{"Finding out why", []*cobra.Command{policyCommand(), explainCommand(), denialsCommand(), accessCommand(), auditCommand()}},
		{"Operating", []*cobra.Command{doctorCommand(), backupCommand(), restoreCommand(), nodeCommand(), collateralCommand(), keysCommand(), dbCommand(), versionCommand()}},
	} {
		root.AddGroup(&cobra.Group{ID: section.title, Title: section.title + ":"})
		for _, cmd := range section.commands {
			cmd.GroupID = section.title
			root.AddCommand(cmd)
		}
	}
	root.SilenceErrors, root.SilenceUsage, root.Version = true, true, version.String()
	root.SetFlagErrorFunc(usageError)
	return root
}

// A negative is a no to a request that was well formed. Any other error is bad input.
type negative struct{ error }

func (n *negative) Unwrap() error { return n.error }

func no(err error) error {
	if err == nil {
		return nil
	}
	return &negative{err}
}

// errSaidNo ends a command that has printed its own no.
var errSaidNo = no(errors.New("no"))

func usageError(cmd *cobra.Command, err error) error {
	return fmt.Errorf("%w\nusage: %s\nsee '%s --help'", err, cmd.UseLine(), cmd.CommandPath())
}

// takes checks the number of a command's arguments.
func takes(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < least:
			return usageError(cmd, errors.New("an argument is missing"))
		case len(args) > most:
			return usageError(cmd, fmt.Errorf("unexpected argument %q", args[most]))
		default:
			return nil
		}
	}
}

// group returns a command that only holds others. Cobra would let an unknown one pass with status 0.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Args: cobra.ArbitraryArgs, SuggestionsMinimumDistance: 2}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return cmd.Help()
		}
		hint := ""
		if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
			hint = fmt.Sprintf("; did you mean %q?", near[0])
		}
		return fmt.Errorf("unknown command %q%s\nsee '%s --help'", args[0], hint, cmd.CommandPath())
	}
	cmd.AddCommand(commands...)
	return cmd
}

// verifierFlags are the settings that `serve` and `verify` share.
func verifierFlags(flags *pflag.FlagSet) {
	flags.String("config", "", "read settings from this TOML `file`")
	flags.StringArray("collateral", nil, "search this `folder` for TCB info, revocation lists and certificates (may repeat)")
	flags.Bool("offline", false, "make no outbound call")
}

func loadConfig(cmd *cobra.Command) (*config.Config, error) {
	given := map[string][]string{}
	cmd.Flags().Visit(func(f *pflag.Flag) { given[f.Name] = flagValues(f) })
	return config.Load(cmd.Flag("config").Value.String(), os.Getenv, given)
}

func flagValues(f *pflag.Flag) []string {
	if list, repeats := f.Value.(pflag.SliceValue); repeats {
		return list.GetSlice()
	}
	return []string{f.Value.String()}
}
