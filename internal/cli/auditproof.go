package cli

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

func auditProveCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "prove ID",
		Short: "Print a proof that one record is in the signed log",
		Args:  exactArgs(1),
		RunE:  runAuditProve,
	}
}

func runAuditProve(cmd *cobra.Command, args []string) error {
	proof, err := getJSON[audit.Proof](cmd, decisionPath(args[0])+"/proof", nil)
	if err != nil {
		return err
	}
	// This only shows that the proof is consistent. 'audit check-proof' checks it against a trusted key.
	if _, err := proof.Check(proof.Key); err != nil {
		return asFailure(err)
	}
	return printJSON(cmd, &proof)
}

type auditCheckProofOptions struct {
	key string
}

func auditCheckProofCommand() *cobra.Command {
	o := new(auditCheckProofOptions)
	cmd := &cobra.Command{
		Use:   "check-proof FILE --key KEY",
		Short: "Check a proof, with no server",
		Args:  exactArgs(1),
		RunE:  o.run,
	}
	cmd.Flags().StringVar(&o.key, "key", "", "the audit `key`, from 'audit checkpoint --key' or from the operator")
	return cmd
}

func (o *auditCheckProofOptions) run(cmd *cobra.Command, args []string) error {
	if o.key == "" {
		return usageError(cmd, errors.New("--key is required: anyone can make a proof under a key of their own"))
	}
	document, err := readDocument(cmd, args[0])
	if err != nil {
		return err
	}
	var proof audit.Proof
	if err := strictjson.UnmarshalKnown(document, &proof); err != nil {
		return fmt.Errorf("%s: %w", args[0], err)
	}
	record, err := proof.Check(strings.TrimSpace(o.key))
	if err != nil {
		return asFailure(err)
	}

	if err := printLinef(cmd, "proven: %s", recordLine(record)); err != nil {
		return err
	}
	if proof.ExtractedAt().IsZero() {
		return nil
	}
	return printLinef(cmd, "this is an extract, made at %s without what other accounts own",
		formatValue(proof.ExtractedAt()))
}
