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

func serveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the server",
		Long: "Run the server. " +
			"Its first start makes the data folder, sealed signing keys, and the root API key in root.key.\n" +
			"Flags beat VOUCHSAFE_* variables, which beat the file. SIGHUP reloads certificates and issuers.",
		Args: noArgs,
		RunE: runServe,
	}
	// loadConfig reads all these flags.
	addVerifierFlags(cmd)
	flags := cmd.Flags()
	defaults := config.Default().Server
	flags.String("data", defaults.DataDir, "keep the database, keys and audit log in this `folder`")
	flags.String("listen", defaults.BindAddress, "listen on this `address`")
	flags.Bool("plaintext", false, "serve without TLS off loopback, behind a gateway that ends it")
	flags.Bool("dev", false, "trust the simulator, which is made in the data folder")
	flags.String("verify-at", "", "judge evidence as at this `time` (needs --dev)")
	return cmd
}

func runServe(cmd *cobra.Command, _ []string) error {
	c, err := loadConfig(cmd)
	if err != nil {
		return err
	}
	if err := c.CheckServing(); err != nil {
		return err
	}
	log := c.Logger(cmd.ErrOrStderr())
	// SIGHUP is caught before the server starts, or one that came during start-up would end the process.
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	server.TuneGarbageCollector(cmd.Context())
	running, err := server.Start(cmd.Context(), c, server.Options{Log: log, Now: time.Now})
	if err != nil {
		return asFailure(err)
	}
	go reloadOnSignal(cmd, running, hangups, log)
	return asFailure(running.Wait(cmd.Context()))
}

func reloadOnSignal(cmd *cobra.Command, running *server.Server, signals <-chan os.Signal, log *slog.Logger) {
	for range signals {
		if err := reloadConfig(cmd, running); err != nil {
			log.Error("the new settings are refused, and the old ones stay", "cause", err)
		}
	}
}

func reloadConfig(cmd *cobra.Command, running *server.Server) error {
	c, err := loadConfig(cmd)
	if err != nil {
		return err
	}
	return running.Reload(c)
}

type demoOptions struct {
	keep bool
}

func demoCommand() *cobra.Command {
	o := new(demoOptions)
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Show the main job, with no hardware, network or set-up",
		Args:  noArgs,
		RunE:  o.run,
	}
	cmd.Flags().BoolVar(&o.keep, "keep", false, "leave the server up to play with, until interrupted")
	return cmd
}

func (o *demoOptions) run(cmd *cobra.Command, _ []string) error {
	return asFailure(demo.Run(cmd.Context(), cmd.OutOrStdout(), o.keep))
}
