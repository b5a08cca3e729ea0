package cli

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
)

type auditVerifyOptions struct {
	key             string
	checkpointFiles []string
	asJSON          bool
}

func auditVerifyCommand() *cobra.Command {
	o := new(auditVerifyOptions)
	cmd := &cobra.Command{
		Use:   "verify --data DIR",
		Short: "Check a data folder's log against its signed checkpoints, with no server",
		Long: "Find a record that was edited, removed or reordered, and a cut tail. " +
			"Exit status 1 means that there is one.",
		Args: noArgs,
		RunE: o.run,
	}
	addInstallationFlags(cmd)
	cmd.Flags().StringVar(&o.key, "key", "", "trust this audit `key`, not the one in the store or the folder")
	cmd.Flags().StringArrayVar(&o.checkpointFiles, "checkpoint", nil,
		"the log must also agree with this `file` from 'audit checkpoint' (may repeat)")
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *auditVerifyOptions) run(cmd *cobra.Command, _ []string) error {
	c, err := loadConfig(cmd)
	if err != nil {
		return err
	}
	verification := audit.Verification{
		Key:      o.key,
		Progress: func(done, total int) { showProgress(cmd, "verifying segment %d of %d", done+1, total) },
	}
	for _, path := range o.checkpointFiles {
		file, err := readCheckpointFile(cmd, path)
		if err != nil {
			return err
		}
		verification.Checkpoints = append(verification.Checkpoints, file.Checkpoints...)
		verification.Key = cmp.Or(verification.Key, file.Key)
	}
	result, err := server.VerifyAudit(cmd.Context(), c, verification)
	clearProgress(cmd)
	if err != nil {
		return err
	}

	if o.asJSON {
		err = printJSON(cmd, result)
	} else {
		printAuditReport(cmd, result)
	}
	if result.Faults != nil {
		return errFailureReported
	}
	return err
}

func printAuditReport(cmd *cobra.Command, r *audit.Report) {
	printWarnings(cmd, r.Notes...)
	page := newPage(cmd)
	for _, fault := range r.Faults {
		page.Linef("fault: %s", fault)
	}
	if r.Faults != nil {
		page.Linef("the log has been tampered with, or is damaged")
		return
	}
	page.Linef("the log is whole: %d records, of which the last %d are not yet signed; a retention has removed %d",
		r.Records, r.Unsigned, r.Expired)
	page.Linef("key %s", r.Key)
}

var (
	// checkpointPattern matches a signed checkpoint, however its lines were spaced.
	checkpointPattern = regexp.MustCompile(
		`(?P<origin>\S+/\S+)\s+(?P<size>\d+)\s+(?P<hash>\S{44})\s+— (?P<signer>\S+) (?P<signature>\S+)`)
	keyLinePattern = regexp.MustCompile(`(?m)^\s*key (\S+)`)
)

// checkpointTemplate restores the spacing with which a match of [checkpointPattern] was signed.
const checkpointTemplate = "${origin}\n${size}\n${hash}\n\n— ${signer} ${signature}\n"

// readCheckpointFile reads what 'audit checkpoint' printed. The key is empty if the file has none.
func readCheckpointFile(cmd *cobra.Command, path string) (*audit.Checkpoints, error) {
	text, err := textfile.Read(path, cmd.InOrStdin())
	if err != nil {
		return nil, err
	}
	file := new(audit.Checkpoints)
	for _, match := range checkpointPattern.FindAllSubmatchIndex(text, -1) {
		checkpoint := checkpointPattern.Expand(nil, []byte(checkpointTemplate), text, match)
		file.Checkpoints = append(file.Checkpoints, string(checkpoint))
	}
	if len(file.Checkpoints) == 0 {
		return nil, fmt.Errorf("%s holds no checkpoint", path)
	}
	if match := keyLinePattern.FindSubmatch(text); match != nil {
		file.Key = string(match[1])
	}
	return file, nil
}

type auditCheckpointOptions struct {
	onlyKey bool
}

func auditCheckpointCommand() *cobra.Command {
	o := new(auditCheckpointOptions)
	cmd := &cobra.Command{
		Use:   "checkpoint",
		Short: "Print the audit key and the latest signed checkpoints, to keep elsewhere",
		Args:  noArgs,
		RunE:  o.run,
	}
	cmd.Flags().BoolVar(&o.onlyKey, "key", false, "print only the key")
	return cmd
}

func (o *auditCheckpointOptions) run(cmd *cobra.Command, _ []string) error {
	latest, err := getJSON[audit.Checkpoints](cmd, "/audit/checkpoints", nil)
	if err != nil {
		return err
	}
	if o.onlyKey {
		return printLinef(cmd, "%s", latest.Key)
	}
	text := "key " + latest.Key + "\n\n" + strings.Join(latest.Checkpoints, "\n")
	return printBytes(cmd, []byte(text))
}
