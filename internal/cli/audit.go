package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/sts"
)

func auditCommand() *cobra.Command {
	return commandGroup("audit", "Read the audit log, and check that it is whole",
		auditQueryCommand(),
		auditTailCommand(),
		auditExportCommand(),
		auditVerifyCommand(),
		auditProveCommand(),
		auditCheckProofCommand(),
		auditCheckpointCommand(),
	)
}

type auditQueryOptions struct {
	limit  int
	asJSON bool
}

func auditQueryCommand() *cobra.Command {
	o := new(auditQueryOptions)
	cmd := &cobra.Command{
		Use:   "query",
		Short: "List the records that match, the newest first",
		Args:  noArgs,
		RunE:  o.run,
	}
	addAuditFilterFlags(cmd)
	cmd.Flags().IntVar(&o.limit, "limit", 100, "at most this many; 0 is all")
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *auditQueryOptions) run(cmd *cobra.Command, _ []string) error {
	records, err := newestRecords(cmd, o.limit)
	if err != nil {
		return err
	}
	if o.limit != noLimit && len(records) == o.limit {
		printWarnings(cmd, fmt.Sprintf("these are the newest %d; --limit 0 lists all", o.limit))
	}
	if o.asJSON {
		return printJSON(cmd, map[string]any{"records": records})
	}
	rows := [][]string{recordHeader}
	for _, r := range records {
		rows = append(rows, recordRow(r))
	}
	return printTable(cmd, rows)
}

type auditTailOptions struct {
	count  int
	follow bool
	asJSON bool
}

func auditTailCommand() *cobra.Command {
	o := new(auditTailOptions)
	cmd := &cobra.Command{
		Use:   "tail",
		Short: "Print the last records, and with -f those that follow",
		Args:  noArgs,
		RunE:  o.run,
	}
	addAuditFilterFlags(cmd)
	cmd.Flags().IntVarP(&o.count, "lines", "n", 10, "how many")
	cmd.Flags().BoolVarP(&o.follow, "follow", "f", false, "go on until interrupted")
	addJSONFlag(cmd, &o.asJSON)
	return cmd
}

func (o *auditTailOptions) run(cmd *cobra.Command, _ []string) error {
	// Even if none is to be printed, the newest record says where following starts.
	records, readErr := newestRecords(cmd, max(o.count, 1))
	// What could be read is printed even if a later page failed.
	for i, r := range slices.Backward(records) {
		if i >= o.count {
			continue
		}
		if err := o.printRecord(cmd, r); err != nil {
			return err
		}
	}
	if readErr != nil {
		return readErr
	}
	if !o.follow {
		return nil
	}
	return o.followAfter(cmd, records)
}

// followAfter prints new records until it is interrupted. known are those already read, the newest first.
func (o *auditTailOptions) followAfter(cmd *cobra.Command, known []*sts.Record) error {
	query := auditFilterQuery(cmd)
	query.Set("order", "asc")
	query.Set("follow", "true")
	if len(known) > 0 {
		query.Set("since", known[0].Time.Format(time.RFC3339Nano))
	}
	// "since" is inclusive, so some known records come again.
	isKnown := map[string]bool{}
	for _, r := range known {
		isKnown[r.ID] = true
	}
	_, err := forEachRecord(cmd, query, noLimit, func(r *sts.Record) error {
		if isKnown[r.ID] {
			return nil
		}
		return o.printRecord(cmd, r)
	})
	if errors.Is(cmd.Context().Err(), context.Canceled) {
		return nil
	}
	return err
}

func (o *auditTailOptions) printRecord(cmd *cobra.Command, r *sts.Record) error {
	// Reading the log is itself recorded, so following would print its own polling.
	if o.follow && r.Action == sts.ActionReadAudit && r.Allowed {
		return nil
	}
	if o.asJSON {
		return printRecordJSON(cmd, r)
	}
	return printLinef(cmd, "%s", recordLine(r))
}

func auditExportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "export",
		Short: "Print all records that match as JSON lines, the oldest first",
		Args:  noArgs,
		RunE:  runAuditExport,
	}
	addAuditFilterFlags(cmd)
	return cmd
}

func runAuditExport(cmd *cobra.Command, _ []string) error {
	query := auditFilterQuery(cmd)
	query.Set("order", "asc")
	incomplete, err := forEachRecord(cmd, query, noLimit, func(r *sts.Record) error { return printRecordJSON(cmd, r) })
	if err != nil {
		return err
	}
	if incomplete {
		return errIncompleteExport
	}
	return nil
}
