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

type verifyOptions struct {
	evidence evidenceFlags
	asJSON   bool
}

func verifyCommand() *cobra.Command {
	o := new(verifyOptions)
	cmd := &cobra.Command{
		Use:   "verify FILE",
		Short: "Verify evidence, and print its claims and risks",
		Long: "Verify an attestation token, its JSON, an issuer's JWT, " +
			"or a bare quote or report (as bytes, hex or base64). No server is needed.\n" +
			"Exit status 0 means genuine, whatever the risks.",
		Args: exactArgs(1),
		RunE: o.run,
	}
	o.evidence.define(cmd)
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *verifyOptions) run(cmd *cobra.Command, args []string) error {
	result, err := o.evidence.verify(cmd, args[0])
	// A script gets the refusal as JSON too.
	if o.asJSON && errors.Is(err, attestation.ErrInvalid) {
		printErr := printJSON(cmd, api.Errorf(api.AttestationInvalid, "%v", err))
		return errors.Join(err, printErr)
	}
	if err != nil {
		return err
	}
	if o.asJSON {
		return printJSON(cmd, map[string]any{"env": result.Env, "causes": result.Causes})
	}
	return printTable(cmd, claimRows(result))
}

func claimRows(result *attestation.Result) [][]string {
	var rows [][]string
	for _, claim := range env.Claims() {
		if value := claim.Value(result.Env); value != nil {
			rows = append(rows, []string{"env." + claim.Path(), formatValue(value)})
		}
	}
	for _, risk := range result.Env.Risks {
		rows = append(rows, []string{"risk " + string(risk), result.Causes[risk]})
	}
	return rows
}

// evidenceFlags say how to verify a file on this machine.
type evidenceFlags struct {
	certFile     string
	eventLogFile string
	at           string
	simulatorDir string
}

func (e *evidenceFlags) define(cmd *cobra.Command) {
	addVerifierFlags(cmd)
	flags := cmd.Flags()
	flags.StringVar(&e.certFile, "cert", "", "the VCEK or VLEK `file` of an SNP report")
	flags.StringVar(&e.eventLogFile, "event-log", "", "the CCEL `file` of a TDX quote, to replay")
	flags.StringVar(&e.at, "at", "", "judge the evidence as at this `time`")
	flags.StringVar(&e.simulatorDir, "simulator", "", "trust the simulator in this `folder` too")
}

func (e *evidenceFlags) newVerifier(cmd *cobra.Command) (*attestation.Verifier, error) {
	c, err := loadConfig(cmd)
	if err != nil {
		return nil, err
	}
	settings, err := c.Verifier()
	if err != nil {
		return nil, err
	}
	if e.at != "" {
		at, err := config.ParseTime(e.at)
		if err != nil {
			return nil, fmt.Errorf("--at: %w", err)
		}
		settings.VerifyAt = at
		settings.Now = func() time.Time { return at }
	}
	if e.simulatorDir != "" {
		settings.Simulator, err = simulator.Open(e.simulatorDir)
		if err != nil {
			return nil, err
		}
	}
	settings.Log = newLogger(cmd)
	return attestation.NewVerifier(settings)
}

func (e *evidenceFlags) verify(cmd *cobra.Command, path string) (*attestation.Result, error) {
	verifier, err := e.newVerifier(cmd)
	if err != nil {
		return nil, err
	}
	return e.verifyWith(cmd, verifier, path)
}

func (e *evidenceFlags) verifiedClaims(cmd *cobra.Command, path string) (*env.Env, error) {
	result, err := e.verify(cmd, path)
	if err != nil {
		return nil, err
	}
	return result.Env, nil
}

// verifyWith returns a [failure] for evidence that is not genuine.
func (e *evidenceFlags) verifyWith(
	cmd *cobra.Command, verifier *attestation.Verifier, path string,
) (*attestation.Result, error) {
	content, err := textfile.ReadEither(path, cmd.InOrStdin())
	if err != nil {
		return nil, err
	}
	attachments, err := e.readAttachments(cmd)
	if err != nil {
		return nil, err
	}
	token, err := attestation.TokenFromFile(content, attachments)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	result, err := verifier.Verify(cmd.Context(), token, attestation.Caller{})
	if errors.Is(err, attestation.ErrInvalid) {
		return nil, asFailure(err)
	}
	return result, err
}

func (e *evidenceFlags) readAttachments(cmd *cobra.Command) (attestation.Attachments, error) {
	var attachments attestation.Attachments
	if e.certFile != "" {
		certificate, err := textfile.ReadEither(e.certFile, cmd.InOrStdin())
		if err != nil {
			return attestation.Attachments{}, err
		}
		attachments.Certificate = certificate
	}
	if e.eventLogFile != "" {
		content, err := textfile.ReadBytes(e.eventLogFile, cmd.InOrStdin())
		if err != nil {
			return attestation.Attachments{}, err
		}
		attachments.EventLog = decodeEventLog(content)
	}
	return attachments, nil
}

// decodeEventLog takes a log as raw bytes, or in base64 as guest-components' JSON has it.
func decodeEventLog(content []byte) []byte {
	withoutSpace := strings.Join(strings.Fields(string(content)), "")
	decoded, err := base64.StdEncoding.DecodeString(withoutSpace)
	if err != nil {
		return content
	}
	// An empty file must not become nil, which would mean that no log was given.
	return append([]byte{}, decoded...)
}
