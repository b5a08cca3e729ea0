package cli

import (
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/cli/guestagent"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/guestclient"
)

func guestCommand() *cobra.Command {
	return group("guest", "Act as a guest", guestAssumeRoleCommand(), guestGetCommand(), guestAgentCommand())
}

func brokerFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("kbs", os.Getenv("VOUCHSAFE_KBS_URL"), "the key broker's `URL` (default: VOUCHSAFE_KBS_URL)")
}

func guestGetCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "get kbs:///REPO/TYPE/TAG --kbs URL --role ID --principal ID", Short: "Attest, and print a decrypted resource", Args: takes(1, 1)}
	guest, broker := newGuestFlags(cmd), brokerFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *broker == "" {
			return usageError(cmd, errors.New("--kbs or VOUCHSAFE_KBS_URL is required; as in guest-components, a host in the URI is ignored"))
		}
		client, err := guest.client(cmd)
		if err != nil {
			return err
		}
		path, isURI := strings.CutPrefix(args[0], "kbs://")
		if isURI {
			_, path, _ = strings.Cut(path, "/")
		}
		resource, err := client.Resource(cmd.Context(), *broker, path)
		if err != nil {
			return fromServer(err)
		}
		return printBytes(cmd, resource)
	}
	return cmd
}

func guestAgentCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "agent --role ID --principal ID", Short: "Keep a fresh token in a file and on a Unix socket", Args: takes(0, 0)}
	guest, broker, agent := newGuestFlags(cmd), brokerFlag(cmd), &guestagent.Agent{After: time.After}
	cmd.Flags().StringVar(&agent.TokenFile, "token-file", "", "keep the token in this `file`")
	cmd.Flags().StringVar(&agent.Socket, "socket", "", "serve tokens and resources on this Unix `socket`")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if agent.TokenFile == "" && agent.Socket == "" {
			return usageError(cmd, errors.New("give --token-file, --socket or both"))
		}
		if agent.Client, err = guest.client(cmd); err != nil {
			return err
		}
		agent.BrokerURL, agent.Log = *broker, logger(cmd)
		return no(agent.Run(cmd.Context()))
	}
	return cmd
}

func guestAssumeRoleCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "assume-role --role ID --principal ID", Short: "Attest, assume a role, and print its token", Args: takes(0, 0)}
	guest := newGuestFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		client, err := guest.client(cmd)
		if err != nil {
			return err
		}
		token, err := client.Token(cmd.Context())
		if err != nil {
			return fromServer(err)
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), token)
		return err
	}
	return cmd
}

// guestFlags say which role to assume, and how to attest.
type guestFlags struct {
	config    guestclient.Config
	source    string
	sources   guestclient.Sources
	simulated *simulatorFlags
}

func newGuestFlags(cmd *cobra.Command) *guestFlags {
	g, flags := &guestFlags{simulated: newSimulatorFlags(cmd)}, cmd.Flags()
	flags.StringVar(&g.config.RoleID, "role", "", "the role's `id`, or account/name")
	flags.StringVar(&g.config.PrincipalID, "principal", "", "the `id` of a runtime principal, or account/name")
	flags.StringVar(&g.config.Audience, "audience", "", `the token's audience (default "kbs")`)
	flags.StringVar(&g.config.SessionName, "session-name", "", "a `name` for the audit log")
	flags.DurationVar(&g.config.Duration, "duration", 0, "the token's life, such as 10m (default: the server's)")
	flags.StringVar(&g.source, "source", "auto", "attest through configfs, agent, agent-token or confidential-space")
	flags.StringVar(&g.sources.Agent.URL, "agent-url", "", "the `URL` of guest-components' REST API (default http://127.0.0.1:8006)")
	flags.BoolVar(&g.sources.Agent.EventLog, "send-event-log", false, "send the TDX event log too, for env.boot")
	flags.StringVar(&g.sources.ConfidentialSpace.Audience, "issuer-audience", "", `the audience to ask Confidential Space for (default "vouchsafe")`)
	return g
}

func (g *guestFlags) client(cmd *cobra.Command) (*guestclient.Client, error) {
	if g.config.RoleID == "" || g.config.PrincipalID == "" {
		return nil, usageError(cmd, errors.New("--role and --principal are required"))
	}
	err := g.pickSource(cmd)
	if err == nil {
		g.config.HTTPClient, err = httpClient()
	}
	if err != nil {
		return nil, err
	}
	g.config.URL = serverURL()
	return guestclient.New(g.config)
}

func (g *guestFlags) pickSource(cmd *cobra.Command) (err error) {
	if g.sources.Agent.EventLog {
		g.sources.ConfigFS.EventLog = "/sys/firmware/acpi/tables/data/CCEL"
	}
	switch c := &g.config; {
	case g.simulated.dir != "" && g.source == "auto":
		c.Attester, err = g.simulated.launch()
	case g.simulated.dir != "":
		return errors.New("choose --simulator or --source, not both")
	case slices.ContainsFunc([]string{"tee", "measurement", "init-data", "debug", "outdated", "revoked"}, cmd.Flags().Changed):
		return errors.New("--simulator is required to simulate a guest: give the simulator folder in the data folder of 'vouchsafe serve --dev'")
	case g.source == "auto":
		if c.Attester, c.TokenSource, err = guestclient.Detect(cmd.Context(), g.sources); err != nil {
			return no(fmt.Errorf("%w\nto try without a TEE, see --simulator", err))
		}
	case g.source == "configfs":
		c.Attester = g.sources.ConfigFS
	case g.source == "agent":
		c.Attester = g.sources.Agent
	case g.source == "agent-token":
		c.TokenSource = g.sources.Agent
	case g.source == "confidential-space":
		c.TokenSource = g.sources.ConfidentialSpace
	default:
		return errors.New("--source must be auto, configfs, agent, agent-token or confidential-space")
	}
	return err
}

// simulatorFlags describe a simulated guest.
type simulatorFlags struct {
	dir, measurement, initData string
	spec                       simulator.Spec
}

func newSimulatorFlags(cmd *cobra.Command) *simulatorFlags {
	s, flags := new(simulatorFlags), cmd.Flags()
	flags.StringVar(&s.dir, "simulator", "", "simulate the TEE, with the `folder` that 'serve --dev' made")
	flags.StringVar(&s.spec.TEE, "tee", envelope.TDX, "simulate tdx or snp")
	flags.StringVar(&s.measurement, "measurement", "", "the simulated guest's measurement, 48 bytes in `hex` (default: zeros)")
	flags.StringVar(&s.initData, "init-data", "", "the simulated guest's init data, 32 bytes in `hex` (default: zeros)")
	flags.BoolVar(&s.spec.Debug, "debug", false, "simulate a guest that the host can debug")
	flags.BoolVar(&s.spec.Outdated, "outdated", false, "simulate a machine with old firmware")
	flags.BoolVar(&s.spec.Revoked, "revoked", false, "simulate a machine that the vendor has revoked")
	return s
}

func (s *simulatorFlags) launch() (guestclient.Attester, error) {
	if err := readDigestFlag("measurement", s.measurement, s.spec.Measurement[:]); err != nil {
		return nil, err
	}
	if err := readDigestFlag("init-data", s.initData, s.spec.InitData[:]); err != nil {
		return nil, err
	}
	vendor, err := simulator.Open(s.dir)
	if err != nil {
		return nil, err
	}
	return vendor.Launch(s.spec)
}

// readDigestFlag fills in a digest from a flag's text, if there is any.
func readDigestFlag(flag, text string, digest []byte) error {
	if text == "" {
		return nil
	}
	spelled, _ := env.Lookup("measurement").Spell(text) // only one length will do
	raw, err := hex.DecodeString(spelled)
	if err != nil || len(raw) != len(digest) {
		return fmt.Errorf("--%s must be %d bytes: %d hex digits, or base64", flag, len(digest), 2*len(digest))
	}
	copy(digest, raw)
	return nil
}
