package demo

import (
	"fmt"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/cli/report"
)

const terminalWidth = 100

func (d *demo) linef(format string, args ...any) {
	fmt.Fprintf(d.out, format+"\n", args...)
}

func (d *demo) page() report.Page {
	return report.Page{Writer: d.out}.Indented()
}

// printOutcome prints a row of three columns, and wraps the last to fit a terminal.
func (d *demo) printOutcome(outcome, subject, detail string) {
	line := fmt.Sprintf("  %-8s %-22s", outcome, subject)
	indent := strings.Repeat(" ", len(line))
	for word := range strings.FieldsSeq(detail) {
		if len(line)+len(" ")+len(word) > terminalWidth {
			d.linef("%s", line)
			line = indent
		}
		line += " " + word
	}
	d.linef("%s", line)
}
