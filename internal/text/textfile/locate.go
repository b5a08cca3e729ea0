package textfile

import (
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// Locate turns a place in a policy, such as line 1 and column 5 of "statements[0].when", into
// a line and a column of its text. All count from 1, and zero is unknown.
func Locate(text []byte, where string, line, column int) (int, int) {
	if where == "" {
		return line, column
	}
	var parsed yaml.Node
	err := yaml.Unmarshal(text, &parsed)
	if err != nil || len(parsed.Content) == 0 {
		return line, column
	}
	n := parsed.Content[0]
	isSeparator := func(r rune) bool { return strings.ContainsRune(".[]", r) }
	for step := range strings.FieldsFuncSeq(where, isSeparator) {
		n = child(n, step)
	}
	if line == 0 || n.Kind != yaml.ScalarNode {
		return n.Line, n.Column
	}
	return findInSource(text, n, charactersUpTo(n.Value, line, column))
}

// child returns a field or an element of n, or n itself if it has no such child.
func child(n *yaml.Node, step string) *yaml.Node {
	if n.Kind == yaml.SequenceNode {
		i, err := strconv.Atoi(step)
		if err == nil && i >= 0 && i < len(n.Content) {
			return n.Content[i]
		}
	}
	_, value := mappingEntry(n, step)
	if value == nil {
		return n
	}
	return value
}

// charactersUpTo returns the characters of value up to and including a position, without white space.
func charactersUpTo(value string, line, column int) []rune {
	lines := strings.SplitAfter(value, "\n")
	earlierLines := strings.Join(lines[:min(line-1, len(lines))], "")
	characters := []rune(value)
	end := min(len([]rune(earlierLines))+column, len(characters))
	words := strings.Fields(string(characters[:end]))
	return []rune(strings.Join(words, ""))
}

// findInSource returns the position in text of the last of the first characters of a scalar. They appear in the
// source in their order, with quotes, escapes and indentation between them. If not, it returns the scalar's position.
func findInSource(text []byte, scalar *yaml.Node, characters []rune) (line, column int) {
	const stylesWithOpeningMark = yaml.SingleQuotedStyle | yaml.DoubleQuotedStyle | yaml.LiteralStyle | yaml.FoldedStyle
	startColumn := scalar.Column
	if scalar.Style&stylesWithOpeningMark != 0 {
		startColumn++
	}
	line = 1
	for _, r := range string(text) {
		if len(characters) == 0 {
			break
		}
		if r == '\n' {
			line++
			column = 0
			continue
		}
		column++
		reachedValue := line > scalar.Line || (line == scalar.Line && column >= startColumn)
		if !reachedValue || r != characters[0] {
			continue
		}
		characters = characters[1:]
		if len(characters) == 0 {
			return line, column
		}
	}
	return scalar.Line, scalar.Column
}
