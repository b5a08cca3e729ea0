package cli

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/cli/report"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// This file has what the commands that search the audit log share: their filters, paging and output.

// followPollInterval is the wait after an empty page, when following the log.
const followPollInterval = 500 * time.Millisecond

// auditFilters are the flags that filter records. With underscores for hyphens, each is a query parameter too.
var auditFilters = []struct{ flag, usage string }{
	{flag: "since", usage: "from this `time`, or this long ago"},
	{flag: "until", usage: "before this `time`, or this long ago"},
	{flag: "account", usage: "in which the account with this `id` is a party"},
	{flag: "principal", usage: "about, or by, the principal with this `id` or account/name"},
	{flag: "role", usage: "about the role with this `id` or account/name"},
	{flag: "resource", usage: "about this `ARN`, which may have stars"},
	{flag: "action", usage: "about this `action`"},
	{flag: "result", usage: "that say `allow` or deny"},
	{flag: "code", usage: "denied with this `code`"},
	{flag: "kind", usage: "of this `kind`, such as evaluate or change"},
	{flag: "token", usage: "about, or with, this `token`, whole or by its jti"},
	{flag: "api-key", usage: "about, or with, the API key with this `id`"},
	{flag: "request-id", usage: "with this X-Request-ID, trace `id` or traceparent"},
	{flag: "search", usage: "that hold this `text`"},
}

// addAuditFilterFlags defines the flags that [auditFilterQuery] reads.
func addAuditFilterFlags(cmd *cobra.Command) {
	cmd.PreRunE = lookUpAuditFilters
	for _, filter := range auditFilters {
		cmd.Flags().String(filter.flag, "", "only records "+filter.usage)
	}
}

// lookUpAuditFilters replaces the names in --principal, --role and --api-key with ids.
func lookUpAuditFilters(cmd *cobra.Command, _ []string) error {
	for _, kind := range []*object.Kind{object.Principals, object.Roles, object.APIKeys} {
		id, err := findID(cmd, kind, flagText(cmd, kind.Name))
		if err != nil {
			return err
		}
		if err := cmd.Flag(kind.Name).Value.Set(id); err != nil {
			return err
		}
	}
	return nil
}

// auditFilterQuery returns a new query with the filters that were given.
func auditFilterQuery(cmd *cobra.Command) url.Values {
	query := url.Values{}
	for _, filter := range auditFilters {
		if value := flagText(cmd, filter.flag); value != "" {
			query.Set(strings.ReplaceAll(filter.flag, "-", "_"), value)
		}
	}
	// Only the id is sent, which keeps a live token out of URLs and access logs.
	if query.Has("token") {
		query.Set("token", tokenID(query.Get("token")))
	}
	return query
}

// tokenID returns a token's jti claim. Anything that is not a token is taken to be a jti already.
func tokenID(tokenOrID string) string {
	tokenOrID = strings.TrimSpace(tokenOrID)
	var claims struct {
		ID string `json:"jti"`
	}
	if err := jose.PeekClaims(tokenOrID, &claims); err != nil {
		return tokenOrID
	}
	return claims.ID
}

// noLimit is the limit that lets all records through.
const noLimit = 0

// forEachRecord visits up to limit records that match a query, which it changes.
// It reports whether the server warned that some may be missing.
func forEachRecord(
	cmd *cobra.Command, query url.Values, limit int, visit func(*sts.Record) error,
) (incomplete bool, err error) {
	remaining := limit
	if limit == noLimit {
		remaining = math.MaxInt
	}
	query.Set("page_size", strconv.Itoa(min(remaining, maxPageSize)))
	warnings := warningSet{}
	for {
		page, err := getJSON[auditquery.Records](cmd, "/audit", query)
		if err != nil {
			return incomplete, err
		}
		warnings.printNew(cmd, page.Warnings...)
		incomplete = len(warnings) > 0

		records := page.Records[:min(len(page.Records), remaining)]
		for _, record := range records {
			if err := visit(record); err != nil {
				return incomplete, err
			}
		}
		remaining -= len(records)
		if page.NextToken == "" || remaining == 0 {
			return incomplete, nil
		}
		query.Set("page_token", page.NextToken)
		if query.Has("follow") && len(page.Records) == 0 {
			select {
			case <-time.After(followPollInterval):
			case <-cmd.Context().Done():
				return incomplete, nil
			}
		}
	}
}

// newestRecords returns up to limit records that match the filters, the newest first.
// With an error it returns those that it has read.
func newestRecords(cmd *cobra.Command, limit int) ([]*sts.Record, error) {
	if limit < 0 {
		return nil, errors.New("the number of records must not be negative")
	}
	var records []*sts.Record
	_, err := forEachRecord(cmd, auditFilterQuery(cmd), limit, func(r *sts.Record) error {
		records = append(records, r)
		return nil
	})
	return records, err
}

var recordHeader = []string{"TIME", "ID", "RESULT", "PRINCIPAL", "ROLE", "ACTION", "RESOURCE"}

// recordRow returns the columns of [recordHeader].
func recordRow(r *sts.Record) []string {
	return []string{
		formatValue(r.Time),
		r.ID,
		cmp.Or(string(r.Code), report.Verdict(r.Allowed)),
		formatValue(cmp.Or(r.Principal, r.Caller)),
		formatValue(r.Role),
		cmp.Or(r.Action, r.Kind),
		formatValue(r.Resource),
	}
}

func recordLine(r *sts.Record) string {
	return strings.Join(recordRow(r), "  ")
}

// unsafeInJSON matches the characters that JSON need not escape, but that a terminal or
// a reader of lines would act on: control characters, line separators and changes of direction.
var unsafeInJSON = regexp.MustCompile(`[\x{7f}-\x{9f}\x{2028}-\x{202e}\x{2066}-\x{2069}]`)

// printRecordJSON prints a record as one line of JSON.
func printRecordJSON(cmd *cobra.Command, r *sts.Record) error {
	line, err := strictjson.Marshal(r)
	if err != nil {
		return err
	}
	line = unsafeInJSON.ReplaceAllFunc(line, escapeJSONCharacter)
	_, err = cmd.OutOrStdout().Write(append(line, '\n'))
	return err
}

func escapeJSONCharacter(character []byte) []byte {
	r, _ := utf8.DecodeRune(character)
	return fmt.Appendf(nil, `\u%04x`, r)
}
