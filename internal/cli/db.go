package cli

import (
	"context"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file has the recovery commands, which open the store of a stopped server.
// They need no token: having the master key is their authority, and each is audited.

func dbCommand() *cobra.Command {
	return commandGroup("db", "Break the glass: work on the store of a stopped server, with its master key",
		recoveryCommand("check", "Check the store, and every object in it",
			noArgs, runDBCheck),
		recoveryCommand("get KIND [ID]", "Print an object, or all of a kind",
			rangeArgs(1, 2), runDBGet),
		recoveryCommand("new-root-key", "Make root an administrator again, with a new key in root.key",
			noArgs, runDBNewRootKey),
		recoveryCommand("reset-password ID", "Set a person's password, from a prompt or stdin",
			exactArgs(1), runDBResetPassword),
		recoveryCommand("reset-totp ID", "Remove a person's second factor",
			exactArgs(1), runDBResetTOTP),
		recoveryCommand("clear-guardrails ACCOUNT", "Remove the guardrails of an account, or of system",
			exactArgs(1), runDBClearGuardrails),
		dbRevokeTokensCommand(),
		dbChangeMasterKeyCommand(),
	)
}

// A recoveryFunc runs a command on the store of a stopped server.
type recoveryFunc func(cmd *cobra.Command, s server.Stopped, args []string) error

func recoveryCommand(use, short string, checkArgs cobra.PositionalArgs, run recoveryFunc) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: checkArgs, RunE: run.whileStopped}
	addInstallationFlags(cmd)
	return cmd
}

// whileStopped opens the store, and runs the command on it.
func (run recoveryFunc) whileStopped(cmd *cobra.Command, args []string) error {
	c, err := loadConfig(cmd)
	if err != nil {
		return err
	}
	err = server.WhileStopped(cmd.Context(), c, newLogger(cmd), func(s server.Stopped) error {
		return run(cmd, s, args)
	})
	if api.CodeOf(err) == api.InvalidRequest {
		return err
	}
	return asFailure(err)
}

func runDBCheck(cmd *cobra.Command, s server.Stopped, _ []string) error {
	counts, faults, checkErr := s.Check(cmd.Context())
	// Even a check that failed has read the store, so it is audited.
	auditErr := s.Note("iam:CheckStore", "")
	if checkErr != nil {
		return checkErr
	}
	if auditErr != nil {
		return auditErr
	}

	var rows [][]string
	for _, kind := range object.Kinds() {
		rows = append(rows, []string{kind.Name + "s", strconv.Itoa(counts[kind.Name])})
	}
	for _, fault := range faults {
		rows = append(rows, []string{"fault", fault})
	}
	if err := printTable(cmd, rows); err != nil {
		return err
	}
	if faults != nil {
		return errFailureReported
	}
	return printLinef(cmd, "the store is sound")
}

func runDBGet(cmd *cobra.Command, s server.Stopped, args []string) error {
	kind := object.KindNamed(strings.TrimSuffix(args[0], "s"))
	if kind == nil {
		return api.Errorf(api.InvalidRequest, "%q is no kind of object, such as role or api-key", args[0])
	}
	id := ""
	if len(args) > 1 {
		id = args[1]
		// Read would take an empty id to mean all objects.
		if id == "" {
			return api.Errorf(api.InvalidRequest, "the id is empty; leave it out to print all of the kind")
		}
	}
	objects, err := s.Read(cmd.Context(), kind, id)
	if err != nil {
		return err
	}
	if id != "" {
		return printJSON(cmd, objects[0])
	}
	return printJSON(cmd, map[string]any{kind.JSONName() + "s": objects})
}

func runDBNewRootKey(cmd *cobra.Command, s server.Stopped, _ []string) error {
	path := filepath.Join(s.Config.Server.DataDir, server.RootKeyFile)
	save := func(secret string) error { return durable.WriteFile(path, []byte(secret+"\n")) }
	if err := s.NewRootKey(cmd.Context(), save); err != nil {
		return err
	}
	return printLinef(cmd, "the new root key is in %s", path)
}

func runDBResetPassword(cmd *cobra.Command, s server.Stopped, args []string) error {
	password, err := askNewPassword(cmd)
	if err != nil {
		return err
	}
	hashed, err := signin.HashPassword(password)
	if err != nil {
		return err
	}
	return resetAndUnlock(cmd.Context(), s, args[0], signin.Reset{Password: password}.Change(hashed))
}

func runDBResetTOTP(cmd *cobra.Command, s server.Stopped, args []string) error {
	return resetAndUnlock(cmd.Context(), s, args[0], signin.Reset{RemoveTOTP: true}.Change(""))
}

// resetAndUnlock changes a person's credentials, and lifts any lock-out.
func resetAndUnlock(ctx context.Context, s server.Stopped, principal string, change iam.CredentialChange) error {
	if err := s.ChangeCredentials(ctx, principal, change); err != nil {
		return err
	}
	return signin.Unlock(ctx, s.Store, s.Keyring.Data, s.PrincipalID(principal))
}

func runDBClearGuardrails(cmd *cobra.Command, s server.Stopped, args []string) error {
	return s.ClearGuardrails(cmd.Context(), args[0])
}

type dbRevokeTokensOptions struct {
	all bool
}

func dbRevokeTokensCommand() *cobra.Command {
	o := new(dbRevokeTokensOptions)
	cmd := recoveryCommand("revoke-tokens [PRINCIPAL]", "End a principal's tokens, or with --all every token",
		rangeArgs(0, 1), o.run)
	cmd.Flags().BoolVar(&o.all, "all", false, "replace the signing keys")
	return cmd
}

func (o *dbRevokeTokensOptions) run(cmd *cobra.Command, s server.Stopped, args []string) error {
	hasPrincipal := len(args) > 0
	switch {
	case hasPrincipal && !o.all:
		return s.RevokeTokens(cmd.Context(), args[0])
	case o.all && !hasPrincipal:
		if err := s.Note("iam:ReplaceSigningKeys", ""); err != nil {
			return err
		}
		return s.Keyring.ReplaceAll(cmd.Context())
	default:
		return api.Errorf(api.InvalidRequest, "give a principal, or --all")
	}
}
