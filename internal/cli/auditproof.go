package cli

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/server"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
)

func auditVerifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "verify --data DIR", Short: "Check a data folder's log against its signed checkpoints, with no server", Args: takes(0, 0),
		Long: "Find a record that was edited, removed or reordered, and a cut tail. Exit status 1 means that there is one.",
	}
	installationFlags(cmd)
	var v audit.Verification
	cmd.Flags().StringVar(&v.Key, "key", "", "trust this audit `key`, not the one in the store or the folder")
	kept, asJSON := cmd.Flags().StringArray("checkpoint", nil, "the log must also agree with this `file` from 'audit checkpoint' (may repeat)"), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		c, err := loadConfig(cmd)
		if err != nil {
			return err
		}
		for _, path := range *kept {
			if err := readCheckpoints(cmd, path, &v); err != nil {
				return err
			}
		}
		v.Progress = func(done, of int) { progress(cmd, "verifying segment %d of %d", done+1, of) }
		r, err := server.VerifyAudit(cmd.Context(), c, v)
		if progress(cmd, ""); err != nil {
			return err
		} else if *asJSON {
			err = printJSON(cmd.OutOrStdout(), r)
		} else {
			printReport(cmd, r)
		}
		if r.Faults != nil {
			return errSaidNo
		}
		return err
	}
	return cmd
}

func printReport(cmd *cobra.Command, r *audit.Report) {
	printWarnings(cmd, r.Notes)
	out := page(cmd)
	for _, fault := range r.Faults {
		out.Say("fault: %s", fault)
	}
	if r.Faults != nil {
		out.Say("the log has been tampered with, or is damaged")
		return
	}
	out.Say("the log is whole: %d records, of which the last %d are not yet signed; a retention has removed %d", r.Records, r.Unsigned, r.Expired)
	out.Say("key %s", r.Key)
}

// signedNote finds a checkpoint, however its lines were spaced.
var signedNote = regexp.MustCompile(`(\S+/\S+)\s+(\d+)\s+(\S{44})\s+— (\S+) (\S+)`)

// readCheckpoints takes the key in the file too, unless one was given.
func readCheckpoints(cmd *cobra.Command, path string, v *audit.Verification) error {
	text, err := textfile.Read(path, cmd.InOrStdin())
	if err != nil {
		return err
	}
	found := signedNote.FindAllStringSubmatch(string(text), -1)
	if found == nil {
		return fmt.Errorf("%s holds no checkpoint", path)
	}
	for _, parts := range found {
		v.Checkpoints = append(v.Checkpoints, fmt.Sprintf("%s\n%s\n%s\n\n— %s %s\n", parts[1], parts[2], parts[3], parts[4], parts[5]))
	}
	if key := regexp.MustCompile(`(?m)^\s*key (\S+)`).FindSubmatch(text); key != nil && v.Key == "" {
		v.Key = string(key[1])
	}
	return nil
}

func auditCheckpointCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "checkpoint", Short: "Print the audit key and the latest signed checkpoints, to keep elsewhere", Args: takes(0, 0)}
	onlyKey := cmd.Flags().Bool("key", false, "print only the key")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		latest, err := get[audit.Checkpoints](cmd, "/audit/checkpoints", nil)
		if err != nil {
			return err
		} else if *onlyKey {
			return say(cmd, "%s", latest.Key)
		}
		return printBytes(cmd, []byte("key "+latest.Key+"\n\n"+strings.Join(latest.Checkpoints, "\n")))
	}
	return cmd
}

func auditProveCommand() *cobra.Command {
	return &cobra.Command{
		Use: "prove ID", Short: "Print a proof that one record is in the signed log", Args: takes(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			proof, err := get[audit.Proof](cmd, "/decisions/"+url.PathEscape(strings.TrimSpace(args[0]))+"/proof", nil)
			if err != nil {
				return err
			} else if _, err := proof.Check(proof.Key); err != nil {
				return no(err)
			}
			return printJSON(cmd.OutOrStdout(), proof)
		},
	}
}

func auditCheckProofCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "check-proof FILE --key KEY", Short: "Check a proof, with no server", Args: takes(1, 1)}
	key := cmd.Flags().String("key", "", "the audit `key`, from 'audit checkpoint --key' or from the operator")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *key == "" {
			return usageError(cmd, errors.New("--key is required: anyone can make a proof under a key of their own"))
		}
		document, err := readDocument(cmd, args[0])
		var proof audit.Proof
		if err != nil {
			return err
		} else if err := strictjson.UnmarshalKnown(document, &proof); err != nil {
			return fmt.Errorf("%s: %w", args[0], err)
		}
		record, err := proof.Check(strings.TrimSpace(*key))
		if err != nil {
			return no(err)
		}
		if err := say(cmd, "proven: %s", strings.Join(recordRow(record), "  ")); err != nil {
			return err
		}
		if proof.ExtractedAt().IsZero() {
			return nil
		}
		return say(cmd, "this is an extract, made at %s without what other accounts own", cell(proof.ExtractedAt()))
	}
	return cmd
}
