package manifest

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

const (
	yamlIndent = 2
	// yamlMergeKey has a special meaning unless it is quoted.
	yamlMergeKey = "<<"
	// maxIntegerDigits is the length up to which any integer fits in an int64.
	maxIntegerDigits = 18
)

// leadingKeys come first in a YAML mapping, in this order. The others follow alphabetically.
var leadingKeys = []string{
	"accounts", "reference_sets", "principals", "roles", "resources", "bindings",
	"id", "sid", "name", "effect", "account_id", "principal_id", "role_id", "scope",
}

// Encode writes decoded JSON as YAML, or as JSON.
func Encode(value any, asJSON bool) ([]byte, error) {
	encode := encodeYAML
	if asJSON {
		encode = encodeJSON
	}
	text, err := encode(value)
	if err != nil {
		return nil, err
	}
	// The reader takes a literal U+FFFD as the sign of a wrong encoding. Both
	// formats have it inside double quotes here, where the escape means the same.
	return bytes.ReplaceAll(text, []byte(string(unicode.ReplacementChar)), []byte(`\uFFFD`)), nil
}

func encodeJSON(value any) ([]byte, error) {
	text, err := strictjson.Indent(value)
	if err != nil {
		return nil, err
	}
	return append(text, '\n'), nil
}

func encodeYAML(value any) ([]byte, error) {
	var out bytes.Buffer
	encoder := yaml.NewEncoder(&out)
	encoder.SetIndent(yamlIndent)
	if err := encoder.Encode(yamlNode(value)); err != nil {
		return nil, err
	}
	if err := encoder.Close(); err != nil {
		return nil, err
	}
	return out.Bytes(), nil
}

func yamlNode(value any) *yaml.Node {
	node := &yaml.Node{Kind: yaml.ScalarNode}
	switch value := value.(type) {
	case map[string]any:
		node.Kind = yaml.MappingNode
		for _, key := range slices.SortedFunc(maps.Keys(value), compareKeys) {
			node.Content = append(node.Content, yamlNode(key), yamlNode(value[key]))
		}
	case []any:
		node.Kind = yaml.SequenceNode
		for _, element := range value {
			node.Content = append(node.Content, yamlNode(element))
		}
	case string:
		node.Tag = "!!str"
		node.Value = value
		if needsDoubleQuotes(value) {
			node.Style = yaml.DoubleQuotedStyle
		}
	case float64:
		node.Value = formatFloat(value)
	case nil:
		node.Value = "null"
	default:
		node.Value = fmt.Sprint(value)
	}
	return node
}

func compareKeys(a, b string) int {
	return cmp.Or(cmp.Compare(keyRank(a), keyRank(b)), cmp.Compare(a, b))
}

func keyRank(key string) int {
	rank := slices.Index(leadingKeys, key)
	if rank < 0 {
		return len(leadingKeys)
	}
	return rank
}

// needsDoubleQuotes reports whether a string might not read back the same in the style that the encoder would choose.
func needsDoubleQuotes(text string) bool {
	startsWithSpace := strings.HasPrefix(text, " ") || strings.HasPrefix(text, "\n")
	return startsWithSpace || text == yamlMergeKey || strings.ContainsFunc(text, needsEscape)
}

func needsEscape(r rune) bool {
	if r == unicode.ReplacementChar {
		return true
	}
	return r != '\n' && !unicode.IsPrint(r)
}

// formatFloat gives a large whole number a decimal point, so that it is not read back as an integer that overflows.
func formatFloat(value float64) string {
	text := strconv.FormatFloat(value, 'f', -1, 64)
	if len(text) > maxIntegerDigits && !strings.Contains(text, ".") {
		return text + ".0"
	}
	return text
}
