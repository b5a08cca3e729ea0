package cli

import (
	"cmp"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/vouchsafe-sts/vouchsafe/internal/cli/report"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

const (
	// emptyCell is shown in a table in place of a value that is missing or empty.
	emptyCell     = "-"
	columnPadding = 2
	// eraseLine returns a terminal's cursor to the start of the line, and clears the line.
	eraseLine = "\r\x1b[K"
)

func newPage(cmd *cobra.Command) report.Page {
	return report.Page{Writer: cmd.OutOrStdout()}
}

func newLogger(cmd *cobra.Command) *slog.Logger {
	return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
}

func isTerminal(stream any) bool {
	file, isFile := stream.(*os.File)
	return isFile && term.IsTerminal(int(file.Fd()))
}

// printLinef prints one line of a result, escaped by [report.Printable].
func printLinef(cmd *cobra.Command, format string, args ...any) error {
	_, err := fmt.Fprintln(cmd.OutOrStdout(), report.Printable(fmt.Sprintf(format, args...)))
	return err
}

// printableLines is [report.Printable] for a text whose line breaks are kept. It ends the last line too.
func printableLines(text string) string {
	var escaped strings.Builder
	for line := range strings.Lines(text) {
		escaped.WriteString(report.Printable(strings.TrimSuffix(line, "\n")))
		escaped.WriteString("\n")
	}
	return escaped.String()
}

// printBytes writes data exactly as it is, except to a terminal, for which it is escaped.
func printBytes(cmd *cobra.Command, data []byte) error {
	if isTerminal(cmd.OutOrStdout()) {
		data = []byte(printableLines(string(data)))
	}
	_, err := cmd.OutOrStdout().Write(data)
	return err
}

func printJSON(cmd *cobra.Command, v any) error {
	data, err := strictjson.Indent(v)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s\n", data)
	return err
}

func printTable(cmd *cobra.Command, rows [][]string) error {
	table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, columnPadding, ' ', 0)
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, text := range row {
			cells[i] = report.Printable(text)
		}
		fmt.Fprintln(table, strings.Join(cells, "\t"))
	}
	return table.Flush()
}

// formatValue formats a time or a decoded JSON value for people.
func formatValue(v any) string {
	switch v := v.(type) {
	case nil:
		return emptyCell
	case string:
		return cmp.Or(v, emptyCell)
	case time.Time:
		if v.IsZero() {
			return emptyCell
		}
		return v.Format(time.RFC3339)
	case []any:
		if len(v) == 0 {
			return emptyCell
		}
		return strings.Join(formatValues(v), ", ")
	default:
		data, _ := strictjson.Marshal(v) // it was decoded from JSON
		return string(data)
	}
}

func formatValues(values []any) []string {
	texts := make([]string, len(values))
	for i, value := range values {
		texts[i] = formatValue(value)
	}
	return texts
}

// showProgress rewrites one line of stderr if that is a terminal, and otherwise does nothing.
func showProgress(cmd *cobra.Command, format string, args ...any) {
	if isTerminal(cmd.ErrOrStderr()) {
		fmt.Fprint(cmd.ErrOrStderr(), eraseLine, report.Printable(fmt.Sprintf(format, args...)))
	}
}

func clearProgress(cmd *cobra.Command) {
	showProgress(cmd, "")
}

func printWarnings(cmd *cobra.Command, warnings ...string) {
	for _, warning := range warnings {
		fmt.Fprintln(cmd.ErrOrStderr(), "warning:", report.Printable(warning))
	}
}

// A warningSet has the warnings that were printed, for commands that get the same ones with every page.
type warningSet map[string]bool

func (printed warningSet) printNew(cmd *cobra.Command, warnings ...string) {
	for _, warning := range warnings {
		if !printed[warning] {
			printed[warning] = true
			printWarnings(cmd, warning)
		}
	}
}
