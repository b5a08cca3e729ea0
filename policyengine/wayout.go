package policyengine

import (
	"fmt"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// This file says how to fix a denial, from the traces of an explanation.

// Closest returns the statement to look at after a denial: the Deny that applied, or one whose outcome
// is hidden, or else the Allow that came closest. It may be nil.
func Closest(statements []*StatementTrace) *StatementTrace {
	for _, s := range statements {
		if s.Effect == effectDeny && s.Applies {
			return s
		}
	}
	for _, s := range statements {
		if s.Effect == effectDeny && s.Hidden {
			return s
		}
	}
	var closest *StatementTrace
	for _, s := range statements {
		if s.Effect != effectAllow {
			continue
		}
		if closest == nil || s.distance() < closest.distance() {
			closest = s
		}
	}
	return closest
}

// distance says how far an Allow was from applying: the number of its false clauses, or more if it was skipped.
func (t *StatementTrace) distance() int {
	const moreThanAllClauses = 1 << 20
	switch t.Skipped {
	case skipAction:
		return 3 * moreThanAllClauses
	case skipResource:
		return 2 * moreThanAllClauses
	case skipDisabled, skipEarly, skipExpired, skipUnnamed, skipAccount:
		return moreThanAllClauses
	}
	falseClauses := 0
	for _, c := range t.Clauses {
		if !c.Holds {
			falseClauses++
		}
	}
	return falseClauses
}

// WayOut says, a sentence each, what would have to change for a policy that denied to allow.
func WayOut(statements []*StatementTrace) []string {
	s := Closest(statements)
	var fix string
	switch {
	case s == nil:
		fix = "add a statement that allows this"
	case s.Unnamed == "" && s.Hidden:
		fix = askForHidden(s.Name)
	case s.Effect == effectDeny && s.Error != "":
		fix = fmt.Sprintf("%s denies because %s: supply that value, or guard it with has() or ??", s.Name, s.Error)
	case s.Effect == effectDeny:
		fix = fmt.Sprintf("%s denies this, and no Allow outweighs it: narrow or remove it", s.Name)
	case s.Applies:
		return nil
	case s.Unnamed != "":
		fix = fmt.Sprintf("%s does not name account %q; if you trust that account's administrators, %s",
			s.Name, s.Unnamed, s.LineToAdd)
	case s.Skipped != "":
		fix = fmt.Sprintf("change %s, since %s; or add one that allows this", s.Name, s.Skipped)
	default:
		return s.clauseFixes()
	}
	return []string{fix}
}

// clauseFixes says how to fix the first few clauses that are not true.
func (t *StatementTrace) clauseFixes() []string {
	const maxFixes = 5
	var fixes []string
	for _, c := range t.Clauses {
		if c.Holds || len(fixes) == maxFixes {
			continue
		}
		fix := c.fix(t.Name)
		if !slices.Contains(fixes, fix) {
			fixes = append(fixes, fix)
		}
	}
	if fixes == nil {
		return []string{fmt.Sprintf("%s could not be evaluated: %s", t.Name, t.Error)}
	}
	return fixes
}

func (c *Clause) fix(statement string) string {
	if fix := c.Nearest.fix(); fix != "" {
		return fix
	}
	switch {
	case c.Hidden:
		return askForHidden(statement)
	case c.Error != "":
		return fmt.Sprintf("%s: supply that value, or guard it in %s with has() or ??", c.Error, statement)
	case c.Operator != "" && len(c.Seen) == 1:
		seen, _ := strictjson.Marshal(c.Seen[0].Value) // displayValue has made sure that it can be encoded
		return fmt.Sprintf("if %s may be %s, allow that value in %s", c.Seen[0].Path, seen, statement)
	default:
		return fmt.Sprintf("meet the clause %.200s, or change it in %s", c.Text, statement)
	}
}

// fix says how to make approved() true. It returns "" if n is nil, or a live release matches.
func (n *Nearest) fix() string {
	switch {
	case n == nil:
		return ""
	case n.Retired != "" && n.Differences == nil:
		return fmt.Sprintf("the guest runs release %q of the set %q, and %s: "+
			"move the guest to a live release, or restore that one", n.Release, n.Set, n.Retired)
	case n.Release == "" || n.Differences != nil:
		return fmt.Sprintf("if you trust what the guest runs, add this release to the set %q", n.Set)
	default:
		return ""
	}
}

func askForHidden(statement string) string {
	return statement + " reads a value that is another account's: ask its administrators what it is"
}
