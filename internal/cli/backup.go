package cli

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator/backup"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
)

func backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup FILE",
		Short: "Copy the store, as at one moment, while it serves",
		Long: "Ask the server for a backup; or, with --data or --config, read the store itself. " +
			"It holds neither the master key nor the audit log.",
		Args: exactArgs(1),
		RunE: runBackup,
	}
	addInstallationFlags(cmd)
	return cmd
}

func runBackup(cmd *cobra.Command, args []string) error {
	path := args[0]
	source, err := chooseBackupSource(cmd)
	if err != nil {
		return err
	}
	var summary backup.Summary
	err = durable.Write(path, func(file *os.File) (err error) {
		summary, err = writeAndCheckBackup(file, source)
		return err
	})
	if err != nil {
		return err
	}
	return printLinef(cmd, "%s has %d keys as at %s; restoring it needs the master key too",
		path, summary.Keys, formatValue(summary.TakenAt))
}

// A backupSource writes a backup.
type backupSource func(to io.Writer) error

// chooseBackupSource reads the store itself if a flag says where that is, and otherwise asks the server.
func chooseBackupSource(cmd *cobra.Command) (backupSource, error) {
	if !anyFlagGiven(cmd) {
		return func(to io.Writer) error { return downloadBackup(cmd, to) }, nil
	}
	c, err := loadConfig(cmd)
	if err != nil {
		return nil, err
	}
	return func(to io.Writer) error { return asFailure(server.Backup(cmd.Context(), c, to)) }, nil
}

func downloadBackup(cmd *cobra.Command, to io.Writer) error {
	return callServer(cmd, apiclient.Call{Method: http.MethodGet, Path: "/backup", Stream: to})
}

// writeAndCheckBackup reads the backup back, so that one that was cut short does not replace a good file.
func writeAndCheckBackup(file *os.File, source backupSource) (backup.Summary, error) {
	if err := source(file); err != nil {
		return backup.Summary{}, err
	}
	if _, err := file.Seek(0, io.SeekStart); err != nil {
		return backup.Summary{}, err
	}
	return backup.Read(file, time.Now(), func(store.Op) error { return nil })
}

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Load a backup into an empty store, of either kind",
		Args:  exactArgs(1),
		RunE:  runRestore,
	}
	addInstallationFlags(cmd)
	return cmd
}

func runRestore(cmd *cobra.Command, args []string) error {
	path := args[0]
	c, err := loadConfig(cmd)
	if err != nil {
		return err
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	summary, err := server.Restore(cmd.Context(), c, newLogger(cmd), time.Now, file)
	if errors.Is(err, backup.ErrDamaged) {
		return fmt.Errorf("%s: %w; nothing was written", path, err)
	}
	if err != nil {
		return asFailure(err)
	}
	return printLinef(cmd, "restored %d keys; whatever was revoked, retired or deleted after %s is back in force",
		summary.Keys, formatValue(summary.TakenAt))
}
