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
	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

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

// A Page takes lines.
type Page struct {
	io.Writer
	Indent string
}

// Say writes one line.
func (p Page) Say(format string, args ...any) {
	fmt.Fprintln(p, p.Indent+Printable(fmt.Sprintf(format, args...)))
}

// In returns the page one level further in.
func (p Page) In() Page { return Page{p.Writer, p.Indent + "  "} }

// Verdict returns "allowed" or "denied".
func Verdict(allowed bool) string { return map[bool]string{true: "allowed", false: "denied"}[allowed] }

// Value writes what a policy saw or wanted.
func Value(v any) string {
	if v == nil {
		return "(absent)"
	}
	encoded, _ := strictjson.Marshal(v) // it came from JSON, or was made fit for it
	return string(encoded)
}

// Explanation writes each step, and the way out.
func (p Page) Explanation(e *sts.Explanation) {
	for _, step := range e.Steps {
		title := step.Name
		if step.Kind != "" {
			title = fmt.Sprintf("%s, %s %q", step.Name, step.Kind, step.ID)
		}
		p.Say("%s  %s: %s%s", map[bool]string{true: "pass", false: "FAIL"}[step.Passed], title, step.Reason, map[bool]string{true: "  ← this decided"}[step.Decisive])
		p.In().Statements(step.Statements)
	}
	if e.Note != "" {
		p.Say("note: %s", e.Note)
	}
	p.WayOut(e.WayOut)
}

// WayOut writes what to change.
func (p Page) WayOut(ways []string) {
	for _, way := range ways {
		p.Say("way out: %s", way)
	}
}

// Statements writes each clause, and for one that does not hold what it wanted and what it saw.
func (p Page) Statements(statements []*policyengine.StatementTrace) {
	for _, s := range statements {
		switch {
		case s.Hidden:
			p.Say("%s (%s): its outcome is not shown, because it reads another account's values", s.Name, s.Effect)
		case s.Applies:
			p.Say("%s (%s) applies", s.Name, s.Effect)
		case s.Skipped != "":
			p.Say("%s (%s) does not apply: %s", s.Name, s.Effect, s.Skipped)
		default:
			p.Say("%s (%s) does not apply", s.Name, s.Effect)
		}
		for _, clause := range s.Clauses {
			p.In().clause(clause, s.Effect == "Deny")
		}
	}
}

func (p Page) clause(c *policyengine.Clause, ofDeny bool) {
	if c.Hidden {
		p.Say("%-5s  %s", "?", c.Text)
		return
	}
	outcome := strconv.FormatBool(c.Holds)
	if c.Error != "" {
		outcome = "error"
	}
	p.Say("%-5s  %s", outcome, c.Text)
	if p.Indent += "       "; c.Holds != ofDeny && c.Error == "" {
		return
	}
	if c.Operator != "" {
		p.Say("wanted %s %s", c.Operator, Value(c.Wanted))
	}
	for _, seen := range c.Seen {
		if seen.Value == nil {
			p.Say("%s is absent", seen.Path)
		} else {
			p.Say("%s is %s", seen.Path, Value(seen.Value))
		}
	}
	if n := c.Nearest; n != nil && n.Release == "" {
		p.Say("the set %q has no release", n.Set)
	} else if n != nil {
		p.Say("the nearest release in the set %q is %q%s", n.Set, n.Release, strings.TrimSuffix(", and "+n.Retired, ", and "))
		for _, d := range n.Differences {
			p.Say("%s differs", d.Claim)
			for _, wanted := range d.Wanted {
				p.In().Say("wanted %v", wanted)
			}
			p.In().Say("seen   %v", cmp.Or(d.Seen, any("(absent)")))
		}
	}
}

// Workload names one in a few characters.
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

// Replay writes what would flip.
func (p Page) Replay(r *auditquery.Replay) {
	p.Say("replayed %d decision(s): %d allowed would be denied, %d denied would be allowed; nothing was saved", r.Replayed, r.LockedOut, r.LetIn)
	if r.NotReplayed > 0 {
		p.Say("%d more that the draft may affect could not be replayed", r.NotReplayed)
	}
	for _, f := range r.Flips {
		p.Say("%s  %s, principal %q, role %q: %d decision(s), %s", map[bool]string{true: "LET IN  ", false: "LOCK-OUT"}[f.Allowed],
			Workload(f.Workload), f.Principal, f.Role, f.Count, f.Code)
		p.Say("          such as %s, %s on %s", f.Sample, f.Action, f.Resource)
	}
}
