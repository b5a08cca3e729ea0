package console

import (
	"bytes"
	"cmp"
	"encoding/csv"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/cli/report"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// These bound an export, which is built in memory.
const (
	exportPageSize = "1000"
	maxExportPages = 50
)

var csvColumns = []string{
	"time", "id", "kind", "result", "code", "account", "principal", "role", "action", "resource",
	"session_name", "measurement", "request_id", "token_id", "source_ip", "reason",
}

// auditCSV exports the records that match a search. Its last rows say so if some are missing.
func (r *request) auditCSV() error {
	records, warnings, err := r.exportRows()
	if err != nil {
		return err
	}
	for _, warning := range warnings {
		cells := make([]string, len(csvColumns))
		cells[0] = "incomplete: " + warning
		records = append(records, cells)
	}
	for _, cells := range records {
		for i := range cells {
			cells[i] = escapeFormula(cells[i])
		}
	}
	var file bytes.Buffer
	if err := csv.NewWriter(&file).WriteAll(slices.Insert(records, 0, csvColumns)); err != nil {
		return err
	}
	r.writer.Header().Set("Content-Disposition", `attachment; filename="audit.csv"`)
	r.write(http.StatusOK, "text/csv; charset=utf-8", file.Bytes())
	return nil
}

// exportRows returns a row for each record that matches the search, and each warning once.
func (r *request) exportRows() (rows [][]string, warnings []string, err error) {
	query := r.auditSearch()
	query.Set("page_size", exportPageSize)
	query.Del("page_token")
	for range maxExportPages {
		found, err := r.AuditQuery.Search(r.ctx, r.caller, query)
		if err != nil {
			return nil, nil, err
		}
		for _, record := range found.Records {
			rows = append(rows, csvRow(record))
		}
		for _, warning := range found.Warnings {
			if !slices.Contains(warnings, warning) {
				warnings = append(warnings, warning)
			}
		}
		if found.NextToken == "" {
			return rows, warnings, nil
		}
		query.Set("page_token", found.NextToken)
	}
	return rows, append(warnings, "there are older records; 'vouchsafe audit export' gives all"), nil
}

// csvRow returns a record's values for [csvColumns].
func csvRow(record *sts.Record) []string {
	return []string{
		record.Time.Format(time.RFC3339),
		record.ID,
		record.Kind,
		report.Verdict(record.Allowed),
		string(record.Code),
		record.Account,
		cmp.Or(record.Principal, record.Caller),
		record.Role,
		record.Action,
		record.Resource,
		record.SessionName,
		audit.WorkloadOf(record.Claims()).Measurement,
		record.RequestID,
		record.TokenID,
		record.SourceIP,
		record.Reason,
	}
}

// escapeFormula keeps a spreadsheet from running text that a guest has chosen as a formula.
func escapeFormula(text string) string {
	const formulaStarts = "=+-@\t\r\n＝＋－＠"
	if strings.IndexAny(strings.TrimLeft(text, " "), formulaStarts) == 0 {
		return "'" + text
	}
	return text
}
