package cli

import (
	"encoding/base64"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

func verifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "verify FILE", Short: "Verify evidence, and print its claims and risks", Args: takes(1, 1),
		Long: "Verify an attestation token, its JSON, an issuer's JWT, or a bare quote or report (as bytes, hex or base64). No server is needed.\n" +
			"Exit status 0 means genuine, whatever the risks.",
	}
	evidence, asJSON := newEvidenceFlags(cmd), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		result, err := evidence.verify(cmd, args[0])
		switch out := cmd.OutOrStdout(); {
		case *asJSON && errors.Is(err, attestation.ErrInvalid):
			return errors.Join(err, printJSON(out, api.Errorf(api.AttestationInvalid, "%v", err)))
		case err != nil:
			return err
		case *asJSON:
			return printJSON(out, map[string]any{"env": result.Env, "causes": result.Causes})
		default:
			return printTable(out, claimRows(result))
		}
	}
	return cmd
}

func claimRows(result *attestation.Result) (rows [][]string) {
	for _, claim := range env.Claims() {
		if v := claim.Value(result.Env); v != nil {
			rows = append(rows, []string{"env." + claim.Path(), cell(v)})
		}
	}
	for _, risk := range result.Env.Risks {
		rows = append(rows, []string{"risk " + string(risk), result.Causes[risk]})
	}
	return rows
}

// evidenceFlags say how to verify a file on this machine.
type evidenceFlags struct {
	cert, eventLog, at, simulator string
}

func newEvidenceFlags(cmd *cobra.Command) *evidenceFlags {
	e, flags := new(evidenceFlags), cmd.Flags()
	verifierFlags(flags)
	flags.StringVar(&e.cert, "cert", "", "the VCEK or VLEK `file` of an SNP report")
	flags.StringVar(&e.eventLog, "event-log", "", "the CCEL `file` of a TDX quote, to replay")
	flags.StringVar(&e.at, "at", "", "judge the evidence as at this `time`")
	flags.StringVar(&e.simulator, "simulator", "", "trust the simulator in this `folder` too")
	return e
}

func (e *evidenceFlags) verify(cmd *cobra.Command, path string) (*attestation.Result, error) {
	verifier, err := e.verifier(cmd)
	if err != nil {
		return nil, err
	}
	return e.verifyWith(cmd, verifier, path)
}

func (e *evidenceFlags) verifyWith(cmd *cobra.Command, verifier *attestation.Verifier, path string) (*attestation.Result, error) {
	content, err := textfile.ReadEither(path, cmd.InOrStdin())
	var attached attestation.Attachments
	if err == nil && e.cert != "" {
		attached.Certificate, err = textfile.ReadEither(e.cert, cmd.InOrStdin())
	}
	if err == nil && e.eventLog != "" {
		attached.EventLog, err = textfile.ReadBytes(e.eventLog, cmd.InOrStdin())
		if decoded, errText := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(string(attached.EventLog)), "")); errText == nil {
			attached.EventLog = append([]byte{}, decoded...) // as it is in guest-components' JSON
		}
	}
	if err != nil {
		return nil, err
	}
	token, err := attestation.TokenFromFile(content, attached)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	result, err := verifier.Verify(cmd.Context(), token, attestation.Caller{})
	if errors.Is(err, attestation.ErrInvalid) {
		err = no(err)
	}
	return result, err
}

func (e *evidenceFlags) verifier(cmd *cobra.Command) (*attestation.Verifier, error) {
	c, err := loadConfig(cmd)
	if err != nil {
		return nil, err
	}
	settings, err := c.Verifier()
	if err != nil {
		return nil, err
	}
	if e.at != "" {
		if settings.VerifyAt, err = config.ParseTime(e.at); err != nil {
			return nil, fmt.Errorf("--at: %w", err)
		}
		settings.Now = func() time.Time { return settings.VerifyAt }
	}
	if e.simulator != "" {
		if settings.Simulator, err = simulator.Open(e.simulator); err != nil {
			return nil, err
		}
	}
	settings.Log = logger(cmd)
	return attestation.NewVerifier(settings)
}
