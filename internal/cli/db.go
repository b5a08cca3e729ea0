package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

type glassFunc func(cmd *cobra.Command, s server.Stopped, args []string) error

func dbCommand() *cobra.Command {
	revoke := glassCommand("revoke-tokens [PRINCIPAL]", "End a principal's tokens, or with --all every token", 0, 1, dbRevokeTokens)
	revoke.Flags().Bool("all", false, "replace the signing keys")
	change := glassCommand("change-master-key", "Seal the keys under a new master key", 0, 0, dbChangeMaster)
	change.Flags().String("new-key-file", "", "the new key's `file`, made if missing (default: a new master.key in the data folder)")
	change.Flags().String("new-passphrase-file", "", "or a `file` with the new passphrase; - is stdin")
	return group("db", "Break the glass: work on the store of a stopped server, with its master key",
		glassCommand("check", "Check the store, and every object in it", 0, 0, dbCheck),
		glassCommand("get KIND [ID]", "Print an object, or all of a kind", 1, 2, dbGet),
		glassCommand("new-root-key", "Make root an administrator again, with a new key in root.key", 0, 0, dbNewRootKey),
		glassCommand("reset-password ID", "Set a person's password, from a prompt or stdin", 1, 1, dbReset),
		glassCommand("reset-totp ID", "Remove a person's second factor", 1, 1, dbReset),
		glassCommand("clear-guardrails ACCOUNT", "Remove the guardrails of an account, or of system", 1, 1, func(cmd *cobra.Command, s server.Stopped, args []string) error {
			return s.ClearGuardrails(cmd.Context(), args[0])
		}),
		revoke, change)
}

// installationFlags say which installation a command works on.
func installationFlags(cmd *cobra.Command) {
	cmd.Flags().String("config", "", "read the server's settings from this TOML `file`")
	cmd.Flags().String("data", config.Default().Server.DataDir, "the server's data `folder`")
}

func glassCommand(use, short string, least, most int, do glassFunc) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: takes(least, most), RunE: func(cmd *cobra.Command, args []string) error {
		c, err := loadConfig(cmd)
		if err != nil {
			return err
		}
		err = server.WhileStopped(cmd.Context(), c, logger(cmd), func(s server.Stopped) error { return do(cmd, s, args) })
		if api.CodeOf(err) == api.InvalidRequest {
			return err
		}
		return no(err)
	}}
	installationFlags(cmd)
	return cmd
}

func dbCheck(cmd *cobra.Command, s server.Stopped, _ []string) error {
	counts, faults, err := s.Check(cmd.Context())
	if err := cmp.Or(err, s.Note("iam:CheckStore", "")); err != nil {
		return err
	}
	var rows [][]string
	for _, kind := range iam.Kinds() {
		rows = append(rows, []string{kind.Name + "s", fmt.Sprint(counts[kind.Name])})
	}
	for _, fault := range faults {
		rows = append(rows, []string{"fault", fault})
	}
	if err := printTable(cmd.OutOrStdout(), rows); err != nil || faults != nil {
		return cmp.Or(err, errSaidNo)
	}
	return say(cmd, "the store is sound")
}

func dbGet(cmd *cobra.Command, s server.Stopped, args []string) error {
	kind := iam.KindNamed(strings.TrimSuffix(args[0], "s"))
	if kind == nil {
		return api.Errorf(api.InvalidRequest, "%q is no kind of object, such as role or api-key", args[0])
	}
	objects, err := s.Read(cmd.Context(), kind, strings.Join(args[1:], ""))
	if err != nil {
		return err
	} else if len(args) > 1 {
		return printJSON(cmd.OutOrStdout(), objects[0])
	}
	return printJSON(cmd.OutOrStdout(), map[string]any{kind.Member() + "s": objects})
}

func dbNewRootKey(cmd *cobra.Command, s server.Stopped, _ []string) error {
	path := filepath.Join(s.Config.Server.DataDir, server.RootKeyFile)
	if err := s.NewRootKey(cmd.Context(), func(secret string) error { return durable.WriteFile(path, []byte(secret+"\n")) }); err != nil {
		return err
	}
	return say(cmd, "the new root key is in %s", path)
}

func dbReset(cmd *cobra.Command, s server.Stopped, args []string) (err error) {
	reset, hashed := signin.Reset{RemoveTOTP: cmd.Name() == "reset-totp"}, ""
	if !reset.RemoveTOTP {
		if reset.Password, err = askNewPassword(cmd); err == nil {
			hashed, err = signin.HashPassword(reset.Password)
		}
	}
	if err == nil {
		err = s.ChangeCredentials(cmd.Context(), args[0], reset.Change(hashed))
	}
	if err != nil {
		return err
	}
	return signin.Unlock(cmd.Context(), s.Store, s.Keyring.Data, s.PrincipalID(args[0]))
}

func dbRevokeTokens(cmd *cobra.Command, s server.Stopped, args []string) error {
	switch all := cmd.Flag("all").Value.String() == "true"; {
	case all == (len(args) > 0):
		return api.Errorf(api.InvalidRequest, "give a principal, or --all")
	case !all:
		return s.EndTokens(cmd.Context(), args[0])
	}
	if err := s.Note("iam:ReplaceSigningKeys", ""); err != nil {
		return err
	}
	return s.Keyring.ReplaceAll(cmd.Context())
}

func dbChangeMaster(cmd *cobra.Command, s server.Stopped, _ []string) (err error) {
	next, then := keyring.Master{File: cmd.Flag("new-key-file").Value.String(), MayCreate: true}, "crypto.master_key_file"
	inPlace := filepath.Join(s.Config.Server.DataDir, config.MasterKeyFile)
	switch passphraseFile := cmd.Flag("new-passphrase-file").Value.String(); {
	case passphraseFile != "" && next.File != "":
		return api.Errorf(api.InvalidRequest, "give a key file or a passphrase, not both")
	case passphraseFile != "":
		next.Passphrase, err = config.ReadPassphrase(passphraseFile)
		then = "crypto.master_passphrase_file"
	case next.File == "" && s.Config.Crypto.MasterKeyFile+s.Config.Crypto.MasterPassphrase+s.Config.Crypto.MasterPassphraseFile != "":
		return api.Errorf(api.InvalidRequest, "the settings name the master key, so say where the new one is: give --new-key-file or --new-passphrase-file")
	case next.File == "":
		next.File, then = inPlace+".new", "" // so that a crash leaves both keys
	}
	if err != nil {
		return err
	}
	if err := s.Note("iam:ChangeMasterKey", ""); err != nil {
		return err
	}
	if err := s.Keyring.ChangeMaster(cmd.Context(), next); err != nil {
		return err
	}
	if then != "" {
		return say(cmd, "done; the server now needs %s, so set %s", next, then)
	}
	if err := errors.Join(os.Rename(next.File, inPlace), durable.SyncDir(filepath.Dir(inPlace))); err != nil {
		return fmt.Errorf("the new master key is in %s: %w", next.File, err)
	}
	return say(cmd, "done; the new master key is in %s", inPlace)
}
