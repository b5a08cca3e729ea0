package cli

import (
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/guestclient"
)

func guestCommand() *cobra.Command {
	return group("guest", "Act as a guest", guestAssumeRoleCommand())
}

func guestAssumeRoleCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "assume-role --role ID --principal ID", Short: "Attest, assume a role, and print its token", Args: takes(0, 0)}
	var config guestclient.Config
	flags := cmd.Flags()
	flags.StringVar(&config.RoleID, "role", "", "the role's `id`")
	flags.StringVar(&config.PrincipalID, "principal", "", "the `id` of a runtime principal")
	flags.StringVar(&config.Audience, "audience", "", `the token's audience (default "kbs")`)
	flags.StringVar(&config.SessionName, "session-name", "", "a `name` for the audit log")
	flags.DurationVar(&config.Duration, "duration", 0, "the token's life, such as 10m (default: the server's)")
	simulated := newSimulatorFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if config.RoleID == "" || config.PrincipalID == "" {
			return usageError(cmd, errors.New("--role and --principal are required"))
		}
		if config.Attester, err = simulated.launch(); err != nil {
			return err
		}
		if config.HTTPClient, err = httpClient(); err != nil {
			return err
		}
		config.URL = serverURL()
		client, err := guestclient.New(config)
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

// simulatorFlags describe a simulated guest.
type simulatorFlags struct {
	dir, measurement string
	spec             simulator.Spec
}

func newSimulatorFlags(cmd *cobra.Command) *simulatorFlags {
	s, flags := new(simulatorFlags), cmd.Flags()
	flags.StringVar(&s.dir, "simulator", "", "simulate the TEE, with the `folder` that 'serve --dev' made")
	flags.StringVar(&s.spec.TEE, "tee", envelope.TDX, "simulate tdx or snp")
	flags.StringVar(&s.measurement, "measurement", "", "the simulated guest's measurement, 48 bytes in `hex` (default: zeros)")
	flags.BoolVar(&s.spec.Debug, "debug", false, "simulate a guest that the host can debug")
	flags.BoolVar(&s.spec.Outdated, "outdated", false, "simulate a machine with old firmware")
	flags.BoolVar(&s.spec.Revoked, "revoked", false, "simulate a machine that the vendor has revoked")
	return s
}

func (s *simulatorFlags) launch() (guestclient.Attester, error) {
	if s.dir == "" {
		return nil, errors.New("--simulator is required: give the simulator folder in the data folder of 'vouchsafe serve --dev'")
	}
	if s.measurement != "" {
		spelled, _ := env.Lookup("measurement").Spell(s.measurement) // only one length will do
		raw, err := hex.DecodeString(spelled)
		if err != nil || len(raw) != len(s.spec.Measurement) {
			return nil, errors.New("--measurement must be 48 bytes: 96 hex digits, or base64")
		}
		copy(s.spec.Measurement[:], raw)
	}
	vendor, err := simulator.Open(s.dir)
	if err != nil {
		return nil, err
	}
	return vendor.Launch(s.spec)
}
