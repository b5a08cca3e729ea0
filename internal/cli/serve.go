package cli

import (
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/cli/demo"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
)

func logger(cmd *cobra.Command) *slog.Logger {
	return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
}

func serveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "serve", Short: "Run the server", Args: takes(0, 0),
		Long: "Run the server. Its first start makes the data folder, sealed signing keys, and the root API key in root.key.\n" +
			"Flags beat VOUCHSAFE_* variables, which beat the file. SIGHUP reloads certificates and issuers.",
		RunE: func(cmd *cobra.Command, _ []string) error {
			c, err := loadConfig(cmd)
			if err == nil {
				err = c.CheckServing()
			}
			if err != nil {
				return err
			}
			log, hangups := c.Logger(cmd.ErrOrStderr()), make(chan os.Signal, 1)
			signal.Notify(hangups, syscall.SIGHUP)
			server.PaceCollector(cmd.Context())
			s, err := server.Start(cmd.Context(), c, log, time.Now)
			if err != nil {
				return no(err)
			}
			go func() {
				for range hangups {
					next, err := loadConfig(cmd)
					if err == nil {
						err = s.Reload(next)
					}
					if err != nil {
						log.Error("the new settings are refused, and the old ones stay", "cause", err)
					}
				}
			}()
			return no(s.Wait(cmd.Context()))
		},
	}
	flags, defaults := cmd.Flags(), config.Default().Server
	verifierFlags(flags)
	flags.String("data", defaults.DataDir, "keep the database, keys and audit log in this `folder`")
	flags.String("listen", defaults.BindAddress, "listen on this `address`")
	flags.Bool("plaintext", false, "serve without TLS off loopback, behind a gateway that ends it")
	flags.Bool("dev", false, "trust the simulator, which is made in the data folder")
	flags.String("verify-at", "", "judge evidence as at this `time` (needs --dev)")
	return cmd
}

func demoCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "demo", Short: "Show the main job, with no hardware, network or set-up", Args: takes(0, 0)}
	keep := cmd.Flags().Bool("keep", false, "leave the server up to play with, until interrupted")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return no(demo.Run(cmd.Context(), cmd.OutOrStdout(), *keep))
	}
	return cmd
}
