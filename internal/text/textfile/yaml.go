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
	switch documents, err := Documents(text); {
	case err != nil:
		return nil, err
	case len(documents) == 0:
		return nil, errors.New("it is empty")
	case len(documents) > 1:
		return nil, errors.New("it has more than one YAML document, and only the first would count")
	default:
		return documents[0].JSON, nil
	}
}

// A Document is one of a file's.
type Document struct {
	JSON []byte
	node *yaml.Node // may be nil
}

// Line returns where an element of a top-level list stands, or for a negative index the list. It is zero if unknown.
func (d Document) Line(list string, index int) int {
	for i := 0; d.node != nil && d.node.Kind == yaml.MappingNode && i < len(d.node.Content); i += 2 {
		if key, elements := d.node.Content[i], d.node.Content[i+1].Content; key.Value == list && index >= 0 && index < len(elements) {
			return elements[index].Line
		} else if key.Value == list {
			return key.Line
		}
	}
	return 0
}

// Documents returns those in JSON or YAML that are not empty.
func Documents(text []byte) (documents []Document, err error) {
	if bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) {
		var parsed yaml.Node
		if yaml.Unmarshal(text, &parsed) != nil { // only for its lines
			parsed.Content = []*yaml.Node{nil}
		}
		return []Document{{text, parsed.Content[0]}}, nil
	}
	c := converter{budget: MaxSize / 16}
	for line := range bytes.Lines(text) {
		c.lines = append(c.lines, bytes.Runes(line))
	}
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var parsed yaml.Node
		if err := decoder.Decode(&parsed); errors.Is(err, io.EOF) {
			return documents, nil
		} else if err != nil {
			return nil, fmt.Errorf("%w; %s", err, syntaxHint(text, err))
		} else if parsed.Content[0].Tag == "!!null" {
			continue
		}
		value, err := c.convert(parsed.Content[0], 0)
		encoded, errEncode := strictjson.Marshal(value)
		if err != nil || errEncode != nil {
			return nil, errors.Join(err, errEncode)
		}
		documents = append(documents, Document{encoded, parsed.Content[0]})
	}
}

// plainNumber is what JSON would read as a number too. To YAML, 0x12ab, 0012 and 12e4 are numbers, but here they are digests.
var plainNumber = regexp.MustCompile(`^-?(0|[1-9][0-9]*)(\.[0-9]+)?$`)

// YAML lets a space stand for the T of a time, and before its zone.
var (
	timeKeys  = []string{"expires_at", "not_before", "time"}
	looseTime = regexp.MustCompile(`^(\d{4}-\d\d-\d\d)[ tT]([\d:.]+) ?(Z|[-+]\d\d:\d\d)$`)
)

type converter struct {
	lines  [][]rune
	budget int
}

// tagged looks at the source, because the parser drops a lone ! without a trace.
func (c *converter) tagged(n *yaml.Node) bool {
	if n.Line < 1 || n.Line > len(c.lines) || n.Column > len(c.lines[n.Line-1]) {
		return true // its position cannot be trusted
	}
	rest := c.lines[n.Line-1][n.Column-1:]
	if n.Anchor != "" {
		rest = []rune(strings.TrimSpace(strings.TrimPrefix(string(rest), "&"+n.Anchor)))
	}
	return len(rest) > 0 && rest[0] == '!'
}

func (c *converter) convert(n *yaml.Node, depth int) (any, error) {
	if c.budget -= 1 + len(n.Value)/16; c.budget < 0 || depth > strictjson.MaxDepth {
		return nil, fmt.Errorf("line %d: the YAML nests too deeply, or its aliases make it too large", n.Line)
	}
	if n.Style&yaml.TaggedStyle != 0 || (n.Kind == yaml.ScalarNode && n.Value != "" && c.tagged(n)) {
		// An expression that begins with ! would lose its negation.
		return nil, fmt.Errorf("line %d: YAML reads a leading ! as a tag; put the value in quotes", n.Line)
	}
	switch n.Kind {
	case yaml.AliasNode:
		return c.convert(n.Alias, depth+1)
	case yaml.SequenceNode:
		list := make([]any, len(n.Content))
		for i, element := range n.Content {
			var err error
			if list[i], err = c.convert(element, depth+1); err != nil {
				return nil, err
			}
		}
		return list, nil
	case yaml.MappingNode:
		object := map[string]any{}
		for i := 0; i < len(n.Content); i += 2 {
			key := n.Content[i]
			if _, twice := object[key.Value]; twice || key.Kind != yaml.ScalarNode {
				return nil, fmt.Errorf("line %d: the key %.64q is a duplicate, or not text", key.Line, key.Value)
			}
			var err error
			if object[key.Value], err = c.convert(n.Content[i+1], depth+1); err != nil {
				return nil, err
			} else if text, isText := object[key.Value].(string); isText && slices.Contains(timeKeys, key.Value) {
				object[key.Value] = looseTime.ReplaceAllString(text, "${1}T${2}${3}")
			}
		}
		return object, nil
	default:
		return scalar(n)
	}
}

func scalar(n *yaml.Node) (v any, err error) {
	switch n.Tag {
	case "!!null", "!!bool":
		err = n.Decode(&v)
		return v, err
	case "!!int", "!!float":
		if number, err := strictjson.ParseNumber(n.Value); err == nil && plainNumber.MatchString(n.Value) {
			return number, nil
		}
	}
	return n.Value, nil
}
