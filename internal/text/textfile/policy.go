package textfile

import (
	"bytes"
	"encoding/json"
	"regexp"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// yamlPolicy finds a top-level key of a policy, which no expression has at the start of a line.
var yamlPolicy = regexp.MustCompile(`(?m)^(statements|version) *:`)

// Policy returns JSON, YAML or a bare expression as the API takes it. The file's extension may be empty.
func Policy(text []byte, extension string) (json.RawMessage, error) {
	switch trimmed := bytes.TrimSpace(text); {
	case extension == ".json", bytes.HasPrefix(trimmed, []byte("{")) && extension != ".expr", json.Valid(trimmed):
		return trimmed, strictjson.Unmarshal(text, new(any))
	case extension == ".yaml", extension == ".yml", yamlPolicy.Match(text):
		return ToJSON(text)
	default:
		return strictjson.Marshal(strings.TrimRight(string(text), " \t\n"))
	}
}

// Locate turns a place in a policy, such as line 1 and column 5 of "statements[0].when", into
// a line and a column of its text. All count from 1, and zero is unknown.
func Locate(text []byte, where string, line, column int) (int, int) {
	var parsed yaml.Node
	if where == "" || yaml.Unmarshal(text, &parsed) != nil || len(parsed.Content) == 0 {
		return line, column
	}
	n := parsed.Content[0]
	for step := range strings.FieldsFuncSeq(where, func(r rune) bool { return strings.ContainsRune(".[]", r) }) {
		n = child(n, step)
	}
	if line == 0 || n.Kind != yaml.ScalarNode {
		return n.Line, n.Column
	}
	// The value's characters stand in the source in their order, with quotes, escapes and indentation between them.
	lines := strings.SplitAfter(n.Value, "\n")
	wanted := []rune(strings.Join(lines[:min(line-1, len(lines))], ""))
	wanted = []rune(n.Value + " ")[:min(len(wanted)+column, len([]rune(n.Value)))]
	wanted = []rune(strings.Join(strings.Fields(string(wanted)), ""))
	line, column = 1, 0
	start := n.Column
	if n.Style&(yaml.SingleQuotedStyle|yaml.DoubleQuotedStyle|yaml.LiteralStyle|yaml.FoldedStyle) != 0 {
		start++
	}
	for _, r := range string(text) {
		if column++; r == '\n' {
			line, column = line+1, 0
		} else if len(wanted) > 0 && r == wanted[0] && (line > n.Line || line == n.Line && column >= start) {
			if wanted = wanted[1:]; len(wanted) == 0 {
				return line, column
			}
		}
	}
	return n.Line, n.Column
}

// child returns n itself if it has no such member or element.
func child(n *yaml.Node, step string) *yaml.Node {
	if i, err := strconv.Atoi(step); err == nil && n.Kind == yaml.SequenceNode && i >= 0 && i < len(n.Content) {
		return n.Content[i]
	}
	for i := 0; n.Kind == yaml.MappingNode && i < len(n.Content); i += 2 {
		if n.Content[i].Value == step {
			return n.Content[i+1]
		}
	}
	return n
}
