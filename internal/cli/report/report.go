// Package report writes explanations, replays and plans for a terminal.
//
// It guarantees that other people's text cannot move the cursor or begin a line.
package report

import (
	"cmp"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// absent is shown in place of a value that does not exist.
const absent = "(absent)"

// Printable escapes whatever could move the cursor or break a table.
func Printable(text string) string {
	var b strings.Builder
	for _, r := range text {
		if unicode.IsPrint(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}

// A Page writes lines with an indent.
type Page struct {
	io.Writer
	Indent string
}

// Linef writes one line, escaped by [Printable].
func (p Page) Linef(format string, args ...any) {
	fmt.Fprintln(p, p.Indent+Printable(fmt.Sprintf(format, args...)))
}

// Indented returns the page with one more level of indent.
func (p Page) Indented() Page {
	return Page{Writer: p.Writer, Indent: p.Indent + "  "}
}

// Verdict returns "allowed" or "denied".
func Verdict(allowed bool) string {
	if allowed {
		return "allowed"
	}
	return "denied"
}

// Value formats a value that a policy saw or wanted.
func Value(v any) string {
	if v == nil {
		return absent
	}
	encoded, _ := strictjson.Marshal(v) // it came from JSON, or was converted to be valid in it
	return string(encoded)
}

// Workload returns a short name for a workload.
func Workload(w audit.Workload) string {
	digest := cmp.Or(w.ImageDigest, w.Measurement)
	if digest == "" {
		return cmp.Or(w.TEEType, "no attestation")
	}
	name := strings.TrimSpace(fmt.Sprintf("%s %.16s…", w.TEEType, digest))
	if w.Boot != 0 {
		name += fmt.Sprintf(" boot %08x", w.Boot)
	}
	return name
}

// Unlisted explains an element of [iam.Access.Unlisted].
func Unlisted(where string) string {
	switch where {
	case "other accounts":
		return "there may be more in other accounts, whose administrators can add roles at any time"
	case sts.SystemAccount:
		return "there may be more in the system, which you may not see"
	default:
		return "there may be more in " + where + ", which you may not see"
	}
}
