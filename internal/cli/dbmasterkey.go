package cli

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

type dbChangeMasterKeyOptions struct {
	keyFile        string
	passphraseFile string
}

func dbChangeMasterKeyCommand() *cobra.Command {
	o := new(dbChangeMasterKeyOptions)
	cmd := recoveryCommand("change-master-key", "Seal the keys under a new master key", noArgs, o.run)
	cmd.Flags().StringVar(&o.keyFile, "new-key-file", "",
		"the new key's `file`, made if missing (default: a new master.key in the data folder)")
	cmd.Flags().StringVar(&o.passphraseFile, "new-passphrase-file", "",
		"or a `file` with the new passphrase; - is stdin")
	return cmd
}

func (o *dbChangeMasterKeyOptions) run(cmd *cobra.Command, s server.Stopped, _ []string) error {
	if o.keyFile == "" && o.passphraseFile == "" {
		return replaceDefaultMasterKey(cmd, s)
	}
	next, setting, err := o.newMaster()
	if err != nil {
		return err
	}
	if err := changeMaster(cmd.Context(), s, next); err != nil {
		return err
	}
	return printLinef(cmd, "done; the server now needs %s, so set %s", next, setting)
}

// newMaster returns the master key that the flags name, and the setting that will tell the server about it.
func (o *dbChangeMasterKeyOptions) newMaster() (next keyring.Master, setting string, err error) {
	if o.keyFile != "" && o.passphraseFile != "" {
		return keyring.Master{}, "", api.Errorf(api.InvalidRequest, "give a key file or a passphrase, not both")
	}
	if o.keyFile != "" {
		return keyring.Master{File: o.keyFile, MayCreate: true}, "crypto.master_key_file", nil
	}
	passphrase, err := config.ReadPassphrase(o.passphraseFile)
	if err != nil {
		return keyring.Master{}, "", err
	}
	return keyring.Master{Passphrase: passphrase, MayCreate: true}, "crypto.master_passphrase_file", nil
}

// replaceDefaultMasterKey replaces the master key in the data folder with a new one.
func replaceDefaultMasterKey(cmd *cobra.Command, s server.Stopped) error {
	// A server whose settings name a master key would not look in the data folder, and so could not start.
	settings := s.Config.Crypto
	if settings.MasterKeyFile != "" || settings.MasterPassphrase != "" || settings.MasterPassphraseFile != "" {
		return api.Errorf(api.InvalidRequest, "the settings name the master key, so say where the new one is: "+
			"give --new-key-file or --new-passphrase-file")
	}
	// The new key begins beside the old one, so that a crash leaves both.
	path := filepath.Join(s.Config.Server.DataDir, config.MasterKeyFile)
	newPath := path + ".new"
	if err := changeMaster(cmd.Context(), s, keyring.Master{File: newPath, MayCreate: true}); err != nil {
		return err
	}
	if err := renameDurably(newPath, path); err != nil {
		return fmt.Errorf("the new master key is in %s: %w", newPath, err)
	}
	return printLinef(cmd, "done; the new master key is in %s", path)
}

func changeMaster(ctx context.Context, s server.Stopped, next keyring.Master) error {
	if err := s.Note("iam:ChangeMasterKey", ""); err != nil {
		return err
	}
	return s.Keyring.ChangeMaster(ctx, next)
}

func renameDurably(from, to string) error {
	if err := os.Rename(from, to); err != nil {
		return err
	}
	return durable.SyncDir(filepath.Dir(to))
}
