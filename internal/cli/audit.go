package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/cli/report"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

func auditCommand() *cobra.Command {
	return group("audit", "Read the audit log, and check that it is whole",
		auditQueryCommand(), auditTailCommand(), auditExportCommand(), auditVerifyCommand(), auditProveCommand(), auditCheckProofCommand(), auditCheckpointCommand())
}

var auditFilters = [][2]string{
	{"since", "from this `time`, or this long ago"}, {"until", "before this `time`, or this long ago"},
	{"account", "in which the account with this `id` is a party"}, {"principal", "about, or by, the principal with this `id` or account/name"},
	{"role", "about the role with this `id` or account/name"}, {"resource", "about this `ARN`, which may have stars"}, {"action", "about this `action`"},
	{"result", "`allow` or deny"}, {"code", "denied with this `code`"}, {"kind", "of this `kind`, such as evaluate or change"},
	{"token", "about, or with, this `token`, whole or by its jti"}, {"api-key", "about, or with, the API key with this `id`"},
	{"request-id", "with this X-Request-ID, trace `id` or traceparent"}, {"search", "that hold this `text`"},
}

// filterFlags returns what makes a query of them.
func filterFlags(cmd *cobra.Command) func() url.Values {
	cmd.PreRunE = lookUpAuditFilters
	for _, filter := range auditFilters {
		cmd.Flags().String(filter[0], "", "only records "+strings.Replace(filter[1], "`allow`", "that say `allow`", 1))
	}
	return func() url.Values {
		query := url.Values{}
		for _, filter := range auditFilters {
			if value := cmd.Flag(filter[0]).Value.String(); value != "" {
				query.Set(strings.ReplaceAll(filter[0], "-", "_"), value)
			}
		}
		if query.Has("token") {
			query.Set("token", tokenID(query.Get("token")))
		}
		return query
	}
}

// tokenID takes a token, whole or by its jti.
func tokenID(given string) string {
	var token struct {
		ID string `json:"jti"`
	}
	if given = strings.TrimSpace(given); jose.PeekClaims(given, &token) == nil {
		return token.ID
	}
	return given
}

// eachRecord visits up to limit records, or with zero all. It reports whether some may have been left out.
func eachRecord(cmd *cobra.Command, query url.Values, limit int, visit func(*sts.Record) error) (partial bool, err error) {
	const largestPage = 1000
	query.Set("page_size", fmt.Sprint(min(cmp.Or(limit, largestPage), largestPage)))
	warned := warner{}
	for seen := 0; ; {
		found, err := get[auditquery.Records](cmd, "/audit", query)
		if err != nil {
			return partial, err
		}
		warned.print(cmd, found.Warnings...)
		partial = partial || len(found.Warnings) > 0
		for _, record := range found.Records {
			if seen++; limit == 0 || seen <= limit {
				err = cmp.Or(err, visit(record))
			}
		}
		if err != nil || found.NextToken == "" || limit > 0 && seen >= limit {
			return partial, err
		}
		if query.Set("page_token", found.NextToken); query.Has("follow") && len(found.Records) == 0 {
			select {
			case <-time.After(500 * time.Millisecond):
			case <-cmd.Context().Done():
				return partial, nil
			}
		}
	}
}

func newest(cmd *cobra.Command, query url.Values, limit int) (records []*sts.Record, err error) {
	if limit < 0 {
		return nil, errors.New("the number of records must not be negative")
	}
	_, err = eachRecord(cmd, query, limit, func(r *sts.Record) error {
		records = append(records, r)
		return nil
	})
	return records, err
}

func recordRow(r *sts.Record) []string {
	return []string{cell(r.Time), r.ID, cmp.Or(string(r.Code), report.Verdict(r.Allowed)), cell(cmp.Or(r.Principal, r.Caller)), cell(r.Role), cmp.Or(r.Action, r.Kind), cell(r.Resource)}
}

func auditQueryCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "query", Short: "List the records that match, the newest first", Args: takes(0, 0)}
	filter, limit, asJSON := filterFlags(cmd), cmd.Flags().Int("limit", 100, "at most this many; 0 is all"), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		records, err := newest(cmd, filter(), *limit)
		if err != nil {
			return err
		} else if len(records) == *limit && *limit > 0 {
			printWarnings(cmd, []string{fmt.Sprintf("these are the newest %d; --limit 0 lists all", *limit)})
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), map[string]any{"records": records})
		}
		rows := [][]string{{"TIME", "ID", "RESULT", "PRINCIPAL", "ROLE", "ACTION", "RESOURCE"}}
		for _, r := range records {
			rows = append(rows, recordRow(r))
		}
		return printTable(cmd.OutOrStdout(), rows)
	}
	return cmd
}

// invisible finds what JSON may leave as it is, and a terminal or a reader of lines would act on.
var invisible = regexp.MustCompile(`[\x{7f}-\x{9f}\x{2028}-\x{202e}\x{2066}-\x{2069}]`)

func printLine(cmd *cobra.Command, r *sts.Record) error {
	line, err := strictjson.Marshal(r)
	if err == nil {
		line = invisible.ReplaceAllFunc(line, func(found []byte) []byte { return fmt.Appendf(nil, `\u%04x`, []rune(string(found))[0]) })
		_, err = cmd.OutOrStdout().Write(append(line, '\n'))
	}
	return err
}

func auditTailCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "tail", Short: "Print the last records, and with -f those that follow", Args: takes(0, 0)}
	filter, asJSON := filterFlags(cmd), jsonFlag(cmd)
	count, follow := cmd.Flags().IntP("lines", "n", 10, "how many"), cmd.Flags().BoolP("follow", "f", false, "go on until interrupted")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		records, err := newest(cmd, filter(), max(*count, 1))
		shown := map[string]bool{}
		show := func(r *sts.Record) error {
			switch {
			case shown[r.ID], *follow && r.Action == sts.ActionReadAudit && r.Allowed: // its own polling
				return nil
			case *asJSON:
				return printLine(cmd, r)
			default:
				return say(cmd, "%s", strings.Join(recordRow(r), "  "))
			}
		}
		query := filter()
		for i, r := range slices.Backward(records) {
			if i < *count {
				err = cmp.Or(err, show(r))
			}
			shown[r.ID] = true
			query.Set("since", r.Time.Format(time.RFC3339Nano))
		}
		if err != nil || !*follow {
			return err
		}
		query.Set("order", "asc")
		query.Set("follow", "true")
		if _, err = eachRecord(cmd, query, 0, show); errors.Is(cmd.Context().Err(), context.Canceled) {
			return nil
		}
		return err
	}
	return cmd
}

func auditExportCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "export", Short: "Print all records that match as JSON lines, the oldest first", Args: takes(0, 0)}
	filter := filterFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		query := filter()
		query.Set("order", "asc")
		partial, err := eachRecord(cmd, query, 0, func(r *sts.Record) error { return printLine(cmd, r) })
		if err == nil && partial {
			return errIncompleteExport
		}
		return err
	}
	return cmd
}
