package cli

import (
	"encoding/hex"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/guestclient"
)

const (
	// autoSource is the value of --source that detects how to attest.
	autoSource = "auto"
	// eventLogPath is where Linux has the TDX event log (CCEL).
	eventLogPath = "/sys/firmware/acpi/tables/data/CCEL"
)

// guestFlags say which role to assume, and how to attest.
type guestFlags struct {
	config    guestclient.Config
	source    string
	sources   guestclient.Sources
	simulated simulatorFlags
}

func (g *guestFlags) define(cmd *cobra.Command) {
	g.simulated.define(cmd)
	flags := cmd.Flags()
	flags.StringVar(&g.config.RoleID, "role", "", "the role's `id`, or account/name")
	flags.StringVar(&g.config.PrincipalID, "principal", "", "the `id` of a runtime principal, or account/name")
	flags.StringVar(&g.config.Audience, "audience", "", `the token's audience (default "kbs")`)
	flags.StringVar(&g.config.SessionName, "session-name", "", "a `name` for the audit log")
	flags.DurationVar(&g.config.Duration, "duration", 0, "the token's life, such as 10m (default: the server's)")
	flags.StringVar(&g.source, "source", autoSource,
		"attest through configfs, agent, agent-token or confidential-space")
	flags.StringVar(&g.sources.Agent.URL, "agent-url", "",
		"the `URL` of guest-components' REST API (default http://127.0.0.1:8006)")
	flags.BoolVar(&g.sources.Agent.EventLog, "send-event-log", false, "send the TDX event log too, for env.boot")
	flags.StringVar(&g.sources.ConfidentialSpace.Audience, "issuer-audience", "",
		`the audience to ask Confidential Space for (default "vouchsafe")`)
}

func (g *guestFlags) newClient(cmd *cobra.Command) (*guestclient.Client, error) {
	if g.config.RoleID == "" || g.config.PrincipalID == "" {
		return nil, usageError(cmd, errors.New("--role and --principal are required"))
	}
	var err error
	g.config.Attester, g.config.TokenSource, err = g.chooseSource(cmd)
	if err != nil {
		return nil, err
	}
	g.config.HTTPClient, err = newHTTPClient()
	if err != nil {
		return nil, err
	}
	g.config.URL = serverURL()
	return guestclient.New(g.config)
}

// chooseSource returns what makes the guest's evidence, or else what gets it an issuer's token.
func (g *guestFlags) chooseSource(cmd *cobra.Command) (guestclient.Attester, guestclient.TokenSource, error) {
	if g.simulated.dir != "" {
		if g.source != autoSource {
			return nil, nil, errors.New("choose --simulator or --source, not both")
		}
		guest, err := g.simulated.launch()
		return guest, nil, err
	}
	// A real guest would ignore these flags, and attest as something else than the user asked for.
	if slices.ContainsFunc(simulatedGuestFlags, cmd.Flags().Changed) {
		return nil, nil, errors.New("--simulator is required to simulate a guest: " +
			"give the simulator folder in the data folder of 'vouchsafe serve --dev'")
	}

	if g.sources.Agent.EventLog {
		g.sources.ConfigFS.EventLog = eventLogPath
	}
	switch g.source {
	case autoSource:
		attester, tokenSource, err := guestclient.Detect(cmd.Context(), g.sources)
		if err != nil {
			return nil, nil, asFailure(fmt.Errorf("%w\nto try without a TEE, see --simulator", err))
		}
		return attester, tokenSource, nil
	case "configfs":
		return g.sources.ConfigFS, nil, nil
	case "agent":
		return g.sources.Agent, nil, nil
	case "agent-token":
		return nil, g.sources.Agent, nil
	case "confidential-space":
		return nil, g.sources.ConfidentialSpace, nil
	default:
		return nil, nil, errors.New("--source must be auto, configfs, agent, agent-token or confidential-space")
	}
}

// simulatorFlags describe a simulated guest.
type simulatorFlags struct {
	dir         string
	measurement string
	initData    string
	spec        simulator.Spec
}

// simulatedGuestFlags are the flags that mean nothing without --simulator.
var simulatedGuestFlags = []string{"tee", "measurement", "init-data", "debug", "outdated", "revoked"}

func (s *simulatorFlags) define(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&s.dir, "simulator", "", "simulate the TEE, with the `folder` that 'serve --dev' made")
	flags.StringVar(&s.spec.TEE, "tee", envelope.TDX, "simulate tdx or snp")
	flags.StringVar(&s.measurement, "measurement", "",
		"the simulated guest's measurement, 48 bytes in `hex` (default: zeros)")
	flags.StringVar(&s.initData, "init-data", "", "the simulated guest's init data, 32 bytes in `hex` (default: zeros)")
	flags.BoolVar(&s.spec.Debug, "debug", false, "simulate a guest that the host can debug")
	flags.BoolVar(&s.spec.Outdated, "outdated", false, "simulate a machine with old firmware")
	flags.BoolVar(&s.spec.Revoked, "revoked", false, "simulate a machine that the vendor has revoked")
}

func (s *simulatorFlags) launch() (guestclient.Attester, error) {
	if err := parseDigestFlag("measurement", s.measurement, s.spec.Measurement[:]); err != nil {
		return nil, err
	}
	if err := parseDigestFlag("init-data", s.initData, s.spec.InitData[:]); err != nil {
		return nil, err
	}
	vendor, err := simulator.Open(s.dir)
	if err != nil {
		return nil, err
	}
	return vendor.Launch(s.spec)
}

// parseDigestFlag fills in a digest from a flag's text, if there is any.
func parseDigestFlag(flag, text string, digest []byte) error {
	if text == "" {
		return nil
	}
	// This converts the other notations of a digest to hex. Its error is not needed, since the result is checked below.
	hexText, _ := env.Lookup("measurement").Spell(text)
	raw, err := hex.DecodeString(hexText)
	if err != nil || len(raw) != len(digest) {
		return fmt.Errorf("--%s must be %d bytes: %d hex digits, or base64",
			flag, len(digest), hex.EncodedLen(len(digest)))
	}
	copy(digest, raw)
	return nil
}
