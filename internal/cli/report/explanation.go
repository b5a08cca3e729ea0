package report

import (
	"cmp"
	"fmt"
	"strconv"

	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// clauseDetailIndent lines a clause's details up with its text, which follows its outcome.
const clauseDetailIndent = "       "

// Explanation writes each step of a decision, and how to fix a denial.
func (p Page) Explanation(e *sts.Explanation) {
	for _, step := range e.Steps {
		p.step(step)
	}
	if e.Note != "" {
		p.Linef("note: %s", e.Note)
	}
	p.Fixes(e.WayOut)
}

func (p Page) step(step *sts.Step) {
	outcome := "FAIL"
	if step.Passed {
		outcome = "pass"
	}
	title := step.Name
	if step.Kind != "" {
		title = fmt.Sprintf("%s, %s %q", step.Name, step.Kind, step.ID)
	}
	marker := ""
	if step.Decisive {
		marker = "  ← this decided"
	}
	p.Linef("%s  %s: %s%s", outcome, title, step.Reason, marker)
	p.Indented().Statements(step.Statements)
}

// Fixes writes what to change so that a denied request is allowed.
func (p Page) Fixes(fixes []string) {
	for _, fix := range fixes {
		p.Linef("way out: %s", fix)
	}
}

// Statements writes each statement with its clauses.
func (p Page) Statements(statements []*policyengine.StatementTrace) {
	for _, s := range statements {
		switch {
		case s.Hidden:
			p.Linef("%s (%s): its outcome is not shown, because it reads another account's values", s.Name, s.Effect)
		case s.Applies:
			p.Linef("%s (%s) applies", s.Name, s.Effect)
		case s.Skipped != "":
			p.Linef("%s (%s) does not apply: %s", s.Name, s.Effect, s.Skipped)
		default:
			p.Linef("%s (%s) does not apply", s.Name, s.Effect)
		}
		for _, clause := range s.Clauses {
			p.Indented().clause(clause, s.Effect == "Deny")
		}
	}
}

// clause writes a clause's outcome and, if it counts against the request, what it wanted and what it saw.
func (p Page) clause(c *policyengine.Clause, inDeny bool) {
	if c.Hidden {
		p.Linef("%-5s  %s", "?", c.Text)
		return
	}
	outcome := strconv.FormatBool(c.Holds)
	if c.Error != "" {
		outcome = "error"
	}
	p.Linef("%-5s  %s", outcome, c.Text)

	// A false clause of an Allow counts against the request, and so does a true clause of a Deny.
	countsAgainst := c.Holds == inDeny
	if countsAgainst || c.Error != "" {
		p.Indent += clauseDetailIndent
		p.clauseDetails(c)
	}
}

func (p Page) clauseDetails(c *policyengine.Clause) {
	if c.Operator != "" {
		p.Linef("wanted %s %s", c.Operator, Value(c.Wanted))
	}
	for _, seen := range c.Seen {
		if seen.Value == nil {
			p.Linef("%s is absent", seen.Path)
		} else {
			p.Linef("%s is %s", seen.Path, Value(seen.Value))
		}
	}
	if c.Nearest != nil {
		p.nearestRelease(c.Nearest)
	}
}

func (p Page) nearestRelease(n *policyengine.Nearest) {
	if n.Release == "" {
		p.Linef("the set %q has no release", n.Set)
		return
	}
	retired := ""
	if n.Retired != "" {
		retired = ", and " + n.Retired
	}
	p.Linef("the nearest release in the set %q is %q%s", n.Set, n.Release, retired)
	for _, d := range n.Differences {
		p.Linef("%s differs", d.Claim)
		for _, wanted := range d.Wanted {
			p.Indented().Linef("wanted %v", wanted)
		}
		p.Indented().Linef("seen   %v", cmp.Or(d.Seen, any(absent)))
	}
}
