package cli

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"runtime"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator/backup"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	"github.com/vouchsafe-sts/vouchsafe/internal/server/version"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
)

func versionCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "version", Short: "Print the version", Args: takes(0, 0)}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if platform := runtime.GOOS + "/" + runtime.GOARCH; !*asJSON {
			return say(cmd, "vouchsafe %s (%s, %s, store format %d)", version.String(), runtime.Version(), platform, store.Format())
		}
		return printJSON(cmd.OutOrStdout(), map[string]any{"version": version.String(), "go": runtime.Version(), "store_format": store.Format()})
	}
	return cmd
}

func backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "backup FILE", Short: "Copy the store, as at one moment, while it serves", Args: takes(1, 1),
		Long: "Ask the server for a backup; or, with --data or --config, read the store itself. It holds neither the master key nor the audit log.",
	}
	installationFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		write := func(to io.Writer) error {
			return call(cmd, apiclient.Call{Method: http.MethodGet, Path: "/backup", Stream: to})
		}
		if cmd.Flags().NFlag() > 0 {
			c, err := loadConfig(cmd)
			if err != nil {
				return err
			}
			write = func(to io.Writer) error { return no(server.Backup(cmd.Context(), c, to)) }
		}
		var summary backup.Summary
		err := durable.Write(args[0], func(file *os.File) (err error) {
			if err = write(file); err == nil {
				_, err = file.Seek(0, io.SeekStart)
			}
			if err == nil {
				summary, err = backup.Read(file, time.Now(), func(store.Op) error { return nil })
			}
			return err
		})
		if err != nil {
			return err
		}
		return say(cmd, "%s has %d keys as at %s; restoring it needs the master key too", args[0], summary.Keys, cell(summary.TakenAt))
	}
	return cmd
}

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "restore FILE", Short: "Load a backup into an empty store, of either kind", Args: takes(1, 1)}
	installationFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		c, err := loadConfig(cmd)
		if err != nil {
			return err
		}
		file, err := os.Open(args[0])
		if err != nil {
			return err
		}
		defer file.Close()
		summary, err := server.Restore(cmd.Context(), c, logger(cmd), time.Now, file)
		if errors.Is(err, backup.ErrDamaged) {
			return fmt.Errorf("%s: %w; nothing was written", args[0], err)
		} else if err != nil {
			return no(err)
		}
		return say(cmd, "restored %d keys; whatever was revoked, retired or deleted after %s is back in force", summary.Keys, cell(summary.TakenAt))
	}
	return cmd
}

func nodeCommand() *cobra.Command {
	list := &cobra.Command{Use: "list", Short: "List the nodes that have served", Args: takes(0, 0)}
	asJSON := jsonFlag(list)
	list.RunE = func(cmd *cobra.Command, _ []string) error {
		found, err := get[operator.NodeList](cmd, "/nodes", nil)
		if err != nil {
			return err
		} else if *asJSON {
			return printJSON(cmd.OutOrStdout(), found)
		}
		rows := [][]string{{"ID", "URL", "LIVE", "LAST HEARD", "VERSION"}}
		for _, n := range found.Nodes {
			rows = append(rows, []string{n.ID, n.URL, fmt.Sprint(n.Live), cell(n.Clock), n.Version})
		}
		return printTable(cmd.OutOrStdout(), rows)
	}
	return group("node", "See the nodes of a cluster", list, &cobra.Command{
		Use: "forget ID", Short: "Stop asking a node that is gone for its records", Args: takes(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return call(cmd, apiclient.Call{Method: http.MethodDelete, Path: "/nodes/" + url.PathEscape(args[0])})
		},
	})
}
