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

// leading are the names that come first, in this order.
var leading = strings.Fields("accounts reference_sets principals roles resources bindings id sid name effect account_id principal_id role_id scope")

// Encode writes decoded JSON as YAML, or as JSON.
func Encode(value any, asJSON bool) (text []byte, err error) {
	if asJSON {
		text, err = strictjson.Indent(value)
		text = append(text, '\n')
	} else {
		var out bytes.Buffer
		encoder := yaml.NewEncoder(&out)
		encoder.SetIndent(2)
		err = cmp.Or(encoder.Encode(node(value)), encoder.Close())
		text = out.Bytes()
	}
	// On reading, that character means a file in a wrong encoding. Both formats have it in double quotes here.
	return bytes.ReplaceAll(text, []byte(string(unicode.ReplacementChar)), []byte(`\uFFFD`)), err
}

func node(value any) *yaml.Node {
	n := &yaml.Node{Kind: yaml.ScalarNode}
	switch value := value.(type) {
	case map[string]any:
		rank := func(name string) uint { return uint(slices.Index(leading, name)) } // so -1 is last
		n.Kind = yaml.MappingNode
		for _, name := range slices.SortedFunc(maps.Keys(value), func(a, b string) int { return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(a, b)) }) {
			n.Content = append(n.Content, node(name), node(value[name]))
		}
	case []any:
		n.Kind = yaml.SequenceNode
		for _, element := range value {
			n.Content = append(n.Content, node(element))
		}
	case string:
		odd := func(r rune) bool { return r != '\n' && !unicode.IsPrint(r) || r == unicode.ReplacementChar }
		if n.Tag, n.Value = "!!str", value; strings.ContainsFunc(value, odd) || strings.TrimLeft(value, " \n") != value || value == "<<" {
			n.Style = yaml.DoubleQuotedStyle
		}
	case float64:
		if n.Value = strconv.FormatFloat(value, 'f', -1, 64); len(n.Value) > 18 && !strings.Contains(n.Value, ".") {
			n.Value += ".0"
		}
	case nil:
		n.Value = "null"
	default:
		n.Value = fmt.Sprint(value)
	}
	return n
}
