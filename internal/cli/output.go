package cli

import (
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/vouchsafe-sts/vouchsafe/internal/cli/report"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

func jsonFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("json", false, "print JSON, for scripts")
}

var printable = report.Printable

func page(cmd *cobra.Command) report.Page { return report.Page{Writer: cmd.OutOrStdout()} }

// progress rewrites one line of a terminal, and does nothing elsewhere.
func progress(cmd *cobra.Command, format string, args ...any) {
	if isTerminal(cmd.ErrOrStderr()) {
		fmt.Fprint(cmd.ErrOrStderr(), "\r\x1b[K", printable(fmt.Sprintf(format, args...)))
	}
}

func printJSON(w io.Writer, v any) error {
	data, err := strictjson.Indent(v)
	if err == nil {
		_, err = fmt.Fprintf(w, "%s\n", data)
	}
	return err
}

func printTable(w io.Writer, rows [][]string) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, text := range row {
			cells[i] = printable(text)
		}
		fmt.Fprintln(table, strings.Join(cells, "\t"))
	}
	return table.Flush()
}

// cell writes a decoded JSON value for people.
func cell(v any) string {
	switch v := v.(type) {
	case nil:
		return "-"
	case string:
		if v == "" {
			return "-"
		}
		return v
	case time.Time:
		if v.IsZero() {
			return "-"
		}
		return v.Format(time.RFC3339)
	case []any:
		if len(v) == 0 {
			return "-"
		}
		parts := make([]string, len(v))
		for i, element := range v {
			parts[i] = cell(element)
		}
		return strings.Join(parts, ", ")
	default:
		data, _ := strictjson.Marshal(v) // it was decoded from JSON
		return string(data)
	}
}

// printFields shows an object a field to a line, the id first.
func printFields(w io.Writer, object map[string]any) error {
	rows := [][]string{{"id", cell(object["id"])}}
	for _, name := range slices.Sorted(maps.Keys(object)) {
		if name != "id" {
			rows = append(rows, []string{name, cell(object[name])})
		}
	}
	return printTable(w, rows)
}

func printWarnings(cmd *cobra.Command, warnings []string) {
	for _, warning := range warnings {
		fmt.Fprintln(cmd.ErrOrStderr(), "warning:", printable(warning))
	}
}

// A warner prints each warning once, for commands that get the same one with every page.
type warner map[string]bool

func (seen warner) print(cmd *cobra.Command, warnings ...string) {
	for _, warning := range warnings {
		if !seen[warning] {
			seen[warning] = true
			printWarnings(cmd, []string{warning})
		}
	}
}

// printBytes writes a resource exactly as it is, but keeps a terminal safe from it.
func printBytes(cmd *cobra.Command, data []byte) error {
	if isTerminal(cmd.OutOrStdout()) {
		var shown []byte
		for line := range strings.Lines(string(data)) {
			shown = append(shown, printable(strings.TrimSuffix(line, "\n"))+"\n"...)
		}
		data = shown
	}
	_, err := cmd.OutOrStdout().Write(data)
	return err
}

func isTerminal(stream any) bool {
	file, isFile := stream.(*os.File)
	return isFile && term.IsTerminal(int(file.Fd()))
}

// say prints one line of a result.
func say(cmd *cobra.Command, format string, args ...any) error {
	_, err := fmt.Fprintln(cmd.OutOrStdout(), printable(fmt.Sprintf(format, args...)))
	return err
}
