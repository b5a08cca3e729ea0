package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

// ToJSON returns a document in JSON or YAML as JSON.
func ToJSON(text []byte) ([]byte, error) {
	documents, err := Documents(text)
	if err != nil {
		return nil, err
	}
	if len(documents) == 0 {
		return nil, errors.New("it is empty")
	}
	if len(documents) > 1 {
		return nil, errors.New("it has more than one YAML document, and only the first would count")
	}
	return documents[0].JSON, nil
}

// A Document is one of the documents in a file.
type Document struct {
	JSON []byte
	node *yaml.Node // may be nil
}

// Line returns the line of an element of a top-level list or, for a negative index, of the list.
// It is zero if unknown.
func (d Document) Line(list string, index int) int {
	if d.node == nil {
		return 0
	}
	key, value := mappingEntry(d.node, list)
	if key == nil {
		return 0
	}
	if index >= 0 && index < len(value.Content) {
		return value.Content[index].Line
	}
	return key.Line
}

// mappingEntry returns the key and value of a name, or nils if n is no mapping or lacks the name.
func mappingEntry(n *yaml.Node, name string) (key, value *yaml.Node) {
	if n.Kind != yaml.MappingNode {
		return nil, nil
	}
	for i := 0; i < len(n.Content); i += 2 { // keys and values alternate
		if n.Content[i].Value == name {
			return n.Content[i], n.Content[i+1]
		}
	}
	return nil, nil
}

// Documents returns the documents of a JSON or YAML file that are not empty.
func Documents(text []byte) ([]Document, error) {
	if bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) {
		return []Document{jsonDocument(text)}, nil
	}
	c := newConverter(text)
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	var documents []Document
	for {
		var parsed yaml.Node
		err := decoder.Decode(&parsed)
		if errors.Is(err, io.EOF) {
			return documents, nil
		}
		if err != nil {
			return nil, fmt.Errorf("%w; %s", err, syntaxHint(text, err))
		}
		root := parsed.Content[0]
		if root.Tag == "!!null" {
			continue
		}
		value, err := c.convert(root, 0)
		if err != nil {
			return nil, err
		}
		encoded, err := strictjson.Marshal(value)
		if err != nil {
			return nil, err
		}
		documents = append(documents, Document{JSON: encoded, node: root})
	}
}

// jsonDocument keeps the text as it is. It parses it as YAML only to know its line numbers.
func jsonDocument(text []byte) Document {
	var parsed yaml.Node
	if err := yaml.Unmarshal(text, &parsed); err != nil {
		return Document{JSON: text}
	}
	return Document{JSON: text, node: parsed.Content[0]}
}

// plainNumber matches the only YAML numbers that stay numbers.
// To YAML, 0x12ab, 0012 and 12e4 are numbers too, but here they are digests.
var plainNumber = regexp.MustCompile(`^-?(0|[1-9][0-9]*)(\.[0-9]+)?$`)

// YAML allows a space in place of the T of a time, and before its zone. RFC 3339 does not.
var (
	timeKeys  = []string{"expires_at", "not_before", "time"}
	looseTime = regexp.MustCompile(`^(\d{4}-\d\d-\d\d)[ tT]([\d:.]+) ?(Z|[-+]\d\d:\d\d)$`)
)

// bytesPerCostUnit is how much of a value's text costs as much as one node.
const bytesPerCostUnit = 16

// A converter turns YAML nodes into JSON values.
type converter struct {
	lines [][]rune
	// budget is the cost that may still be converted. It keeps aliases from expanding a small file without bound.
	budget int
}

func newConverter(text []byte) *converter {
	c := &converter{budget: MaxSize / bytesPerCostUnit}
	for line := range bytes.Lines(text) {
		c.lines = append(c.lines, bytes.Runes(line))
	}
	return c
}

// hasTag reports whether a node begins with "!".
func (c *converter) hasTag(n *yaml.Node) bool {
	if n.Style&yaml.TaggedStyle != 0 {
		return true
	}
	if n.Kind != yaml.ScalarNode || n.Value == "" {
		return false
	}
	// The parser drops a lone ! without a trace, so look at the source.
	if n.Line < 1 || n.Line > len(c.lines) || n.Column > len(c.lines[n.Line-1]) {
		return true // its position cannot be trusted
	}
	rest := c.lines[n.Line-1][n.Column-1:]
	if n.Anchor != "" {
		afterAnchor := strings.TrimPrefix(string(rest), "&"+n.Anchor)
		rest = []rune(strings.TrimSpace(afterAnchor))
	}
	return len(rest) > 0 && rest[0] == '!'
}

func (c *converter) convert(n *yaml.Node, depth int) (any, error) {
	c.budget -= 1 + len(n.Value)/bytesPerCostUnit
	if c.budget < 0 || depth > strictjson.MaxDepth {
		return nil, fmt.Errorf("line %d: the YAML nests too deeply, or its aliases make it too large", n.Line)
	}
	// An expression that begins with ! would lose its negation.
	if c.hasTag(n) {
		return nil, fmt.Errorf("line %d: YAML reads a leading ! as a tag; put the value in quotes", n.Line)
	}
	switch n.Kind {
	case yaml.AliasNode:
		return c.convert(n.Alias, depth+1)
	case yaml.SequenceNode:
		return c.convertSequence(n, depth)
	case yaml.MappingNode:
		return c.convertMapping(n, depth)
	default:
		return convertScalar(n)
	}
}

func (c *converter) convertSequence(n *yaml.Node, depth int) (any, error) {
	list := make([]any, len(n.Content))
	for i, element := range n.Content {
		value, err := c.convert(element, depth+1)
		if err != nil {
			return nil, err
		}
		list[i] = value
	}
	return list, nil
}

func (c *converter) convertMapping(n *yaml.Node, depth int) (any, error) {
	object := map[string]any{}
	for i := 0; i < len(n.Content); i += 2 { // keys and values alternate
		key := n.Content[i]
		_, isDuplicate := object[key.Value]
		if isDuplicate || key.Kind != yaml.ScalarNode {
			return nil, fmt.Errorf("line %d: the key %.64q is a duplicate, or not text", key.Line, key.Value)
		}
		value, err := c.convert(n.Content[i+1], depth+1)
		if err != nil {
			return nil, err
		}
		text, isText := value.(string)
		if isText && slices.Contains(timeKeys, key.Value) {
			value = looseTime.ReplaceAllString(text, "${1}T${2}${3}")
		}
		object[key.Value] = value
	}
	return object, nil
}

// convertScalar returns text for everything but null, a boolean and a [plainNumber] that fits in 64 bits.
func convertScalar(n *yaml.Node) (any, error) {
	switch n.Tag {
	case "!!null", "!!bool":
		var value any
		err := n.Decode(&value)
		return value, err
	case "!!int", "!!float":
		number, err := strictjson.ParseNumber(n.Value)
		if err == nil && plainNumber.MatchString(n.Value) {
			return number, nil
		}
	}
	return n.Value, nil
}
