// Package suggest finds the name that a user probably meant, for error messages.
//
// It guarantees that a hint names only known names, and that a long input costs nothing.
package suggest

import (
	"fmt"
	"strings"
)

// Hint returns `; did you mean "x"?` for the known name nearest to the given
// one, or "" when none is near.
func Hint(name string, known []string) string {
	best := Nearest(name, known)
	if best == "" {
		return ""
	}
	return fmt.Sprintf("; did you mean %q?", best)
}

// HintOrList is [Hint], but lists the known names when none is near.
func HintOrList(name string, known []string) string {
	if hint := Hint(name, known); hint != "" {
		return hint
	}
	return "; expected one of " + strings.Join(known, ", ")
}

// Nearest returns the known name that is a few typos away from name, or "".
func Nearest(name string, known []string) string {
	const maxNameBytes = 64 // keeps the quadratic distance cheap on hostile input
	if len(name) > maxNameBytes {
		return ""
	}
	best := ""
	maxDistance := len(name)/3 + 1
	for _, candidate := range known {
		d := distance(strings.ToLower(name), strings.ToLower(candidate))
		if d <= maxDistance && d < len(name) {
			best = candidate
			maxDistance = d - 1
		}
	}
	return best
}

// distance is the Levenshtein distance in bytes.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			replace := diagonal
			if a[i] != b[j] {
				replace++
			}
			diagonal = row[j+1]
			row[j+1] = min(replace, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
