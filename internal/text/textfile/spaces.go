package textfile

import (
	"fmt"
	"regexp"
	"strings"
)

// Tabs and non-breaking spaces look like spaces, and YAML takes neither for indentation. Both may occur
// within a value, so they are only ever offered as the cause of another error.

var (
	tabIndent = regexp.MustCompile(`(?m)^[ -]*\t[ \t]*[^\s#]`)
	// misplacedSpace finds a non-breaking space in the indentation, or after punctuation that needs a space.
	misplacedSpace = regexp.MustCompile(`(?m)(^[ \t-]*|[:,\[{] *)[\x{A0}\x{2007}\x{202F}]`)
)

// firstLine returns the number of the first line that matches, or zero.
func firstLine(pattern *regexp.Regexp, text []byte) int {
	found := pattern.FindIndex(text)
	if found == nil {
		return 0
	}
	return lineAt(text, found[0])
}

// SpaceHint names a non-breaking space that may be why a document was refused, or returns "".
func SpaceHint(text []byte) string {
	line := firstLine(misplacedSpace, text)
	if line == 0 {
		return ""
	}
	return fmt.Sprintf("line %d has a non-breaking space, as text copied from a web page may; use plain spaces", line)
}

// syntaxHint names the likely cause of an error of the YAML parser.
func syntaxHint(text []byte, err error) string {
	message := err.Error()
	mayBeTab := strings.Contains(message, "tab character") || strings.Contains(message, "cannot start any token")
	line := firstLine(tabIndent, text)
	if mayBeTab && line != 0 {
		return fmt.Sprintf("line %d is indented with a tab, and YAML takes only spaces", line)
	}
	hint := SpaceHint(text)
	if hint != "" {
		return hint
	}
	return "if an expression is at fault, put the value in quotes"
}
