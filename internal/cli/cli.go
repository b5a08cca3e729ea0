// Package cli is the command line: a thin layer over the core, or over the HTTP API.
//
// It guarantees that exit status 0 means yes, 1 no and 2 bad input; that stdout
// contains only the result; and that other people's text cannot control the terminal.
//
// Each command has a function that defines it and its flags, and a run function.
// If it has flags, they are the fields of an options struct, and run is its method.
package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/server/version"
)

// Main runs the command in the process's arguments, and returns its exit status.
func Main() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	cmd, err := Root().ExecuteContextC(ctx)
	if err == nil {
		return exitOK
	}
	if !errors.Is(err, errFailureReported) {
		fmt.Fprint(cmd.ErrOrStderr(), printableLines("vouchsafe: "+err.Error()))
	}
	if _, isFailure := errors.AsType[*failure](err); isFailure {
		return exitFailure
	}
	return exitBadInput
}

// Root returns the tree of all commands.
func Root() *cobra.Command {
	root := commandGroup("vouchsafe", "A security token service for confidential computing")
	root.Version = version.String()
	root.SilenceErrors = true // Main prints them
	root.SilenceUsage = true
	root.SetFlagErrorFunc(usageError)

	addSection(root, "Serving", demoCommand(), serveCommand(), kbsProxyCommand())
	addSection(root, "Attesting and signing in",
		verifyCommand(), guestCommand(), tokenCommand(), loginCommand(), logoutCommand(), meCommand())

	var objectCommands []*cobra.Command
	for _, kind := range object.Kinds() {
		objectCommands = append(objectCommands, objectCommand(kind))
	}
	objectCommands = append(objectCommands, secretCommand(), revokeCommand(), applyCommand(), exportCommand())
	addSection(root, "Objects", objectCommands...)

	addSection(root, "Finding out why",
		policyCommand(), explainCommand(), denialsCommand(), accessCommand(), auditCommand())
	addSection(root, "Operating",
		doctorCommand(), backupCommand(), restoreCommand(), nodeCommand(),
		collateralCommand(), keysCommand(), dbCommand(), versionCommand())
	return root
}

// addSection adds commands under a heading of the help.
func addSection(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
	for _, cmd := range commands {
		cmd.GroupID = title
		root.AddCommand(cmd)
	}
}
