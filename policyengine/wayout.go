package policyengine

import (
	"fmt"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// Closest returns the statement to look at after a denial: the Deny that applied, or one whose outcome
// is hidden, or else the Allow that came closest. It may be nil.
func Closest(statements []*StatementTrace) (closest *StatementTrace) {
	if i := slices.IndexFunc(statements, func(s *StatementTrace) bool { return s.Effect == "Deny" && s.Applies }); i >= 0 {
		return statements[i]
	}
	for _, s := range statements {
		if s.Effect == "Deny" && s.Hidden {
			return s
		}
	}
	for _, s := range statements {
		if s.Effect == "Allow" && (closest == nil || s.distance() < closest.distance()) {
			closest = s
		}
	}
	return closest
}

func (t *StatementTrace) distance() (d int) {
	const far = 1 << 20
	switch t.Skipped {
	case skipAction:
		return 3 * far
	case skipResource:
		return 2 * far
	case skipDisabled, skipEarly, skipExpired, skipUnnamed, skipAccount:
		return far
	}
	for _, c := range t.Clauses {
		if !c.Holds {
			d++
		}
	}
	return d
}

// WayOut says, a sentence each, what would have to change for a policy that denied to allow.
func WayOut(statements []*StatementTrace) (ways []string) {
	const most = 5
	switch s := Closest(statements); {
	case s == nil:
		return []string{"add a statement that allows this"}
	case s.Unnamed == "" && s.Hidden:
		return []string{askForHidden(s.Name)}
	case s.Effect == "Deny" && s.Error != "":
		return []string{fmt.Sprintf("%s denies because %s: supply that value, or guard it with has() or ??", s.Name, s.Error)}
	case s.Effect == "Deny":
		return []string{fmt.Sprintf("%s denies this, and no Allow outweighs it: narrow or remove it", s.Name)}
	case s.Applies:
		return nil
	case s.Unnamed != "":
		return []string{fmt.Sprintf("%s does not name account %q; if you trust that account's administrators, %s", s.Name, s.Unnamed, s.LineToAdd)}
	case s.Skipped != "":
		return []string{fmt.Sprintf("change %s, since %s; or add one that allows this", s.Name, s.Skipped)}
	default:
		for _, c := range s.Clauses {
			if way := c.wayOut(s.Name); !c.Holds && len(ways) < most && !slices.Contains(ways, way) {
				ways = append(ways, way)
			}
		}
		if ways == nil {
			ways = []string{fmt.Sprintf("%s could not be evaluated: %s", s.Name, s.Error)}
		}
		return ways
	}
}

func (c *Clause) wayOut(statement string) string {
	switch n := c.Nearest; {
	case n != nil && n.Retired != "" && n.Differences == nil:
		return fmt.Sprintf("the guest runs release %q of the set %q, and %s: move the guest to a live release, or restore that one", n.Release, n.Set, n.Retired)
	case n != nil && (n.Release == "" || n.Differences != nil):
		return fmt.Sprintf("if you trust what the guest runs, add this release to the set %q", n.Set)
	case c.Hidden:
		return askForHidden(statement)
	case c.Error != "":
		return fmt.Sprintf("%s: supply that value, or guard it in %s with has() or ??", c.Error, statement)
	case c.Operator != "" && len(c.Seen) == 1:
		seen, _ := strictjson.Marshal(c.Seen[0].Value) // shown has made it JSON
		return fmt.Sprintf("if %s may be %s, allow that value in %s", c.Seen[0].Path, seen, statement)
	default:
		return fmt.Sprintf("meet the clause %.200s, or change it in %s", c.Text, statement)
	}
}

func askForHidden(statement string) string {
	return statement + " reads a value that is another account's: ask its administrators what it is"
}
