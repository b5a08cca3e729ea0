package issuer

import (
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

// A node is a place in a token. Reading it as the wrong type refuses the token;
// reading what is absent or null gives the zero value.
type node struct {
	reader *reader
	path   string // for errors
	value  any
}

func (n node) child(name string, value any) node {
	return node{reader: n.reader, path: n.path + "/" + name, value: value}
}

func (n node) withValue(value any) node {
	n.value = value
	return n
}

func (n node) present() bool { return n.value != nil }

// or returns n if it is present, and otherwise other.
func (n node) or(other node) node {
	if n.present() {
		return n
	}
	return other
}

func as[T any](n node, wanted string) T {
	v, ok := n.value.(T)
	if !ok && n.present() {
		n.reader.fail("%s is not %s", n.path, wanted)
	}
	return v
}

func (n node) object() map[string]any { return as[map[string]any](n, "an object") }

// at follows the names through nested objects.
func (n node) at(names ...string) node {
	for _, name := range names {
		n = n.child(name, n.object()[name])
		n.path = strings.TrimPrefix(n.path, "/")
	}
	return n
}

// guestField is [node.at] for data whose shape the guest chose. What is not an object
// has no fields, and does not refuse the token.
func (n node) guestField(name string) node {
	fields, _ := n.value.(map[string]any)
	return n.child(name, fields[name])
}

// without returns a copy of an object that lacks one field.
func (n node) without(name string) node {
	fields := maps.Clone(n.object())
	delete(fields, name)
	return n.withValue(fields)
}

// names returns those of an object's fields, sorted.
func (n node) names() []string { return slices.Sorted(maps.Keys(n.object())) }

func (n node) text() string { return as[string](n, "a string") }

// elements returns those of a list, or a single value as a list of one.
func (n node) elements() (elements []node) {
	list, isList := n.value.([]any)
	if !isList && n.present() {
		return []node{n}
	}
	for i, element := range list {
		elements = append(elements, n.child(strconv.Itoa(i), element))
	}
	return elements
}

func (n node) texts() (texts []string) {
	for _, element := range n.elements() {
		texts = append(texts, element.text())
	}
	return texts
}

// isTrue also takes the strings and digits that older verifiers write.
func (n node) isTrue() bool {
	switch n.value {
	case "1", "true", int64(1):
		return true
	case "0", "false", int64(0):
		return false
	default:
		return as[bool](n, "true or false")
	}
}

// isFalse is not true for what is absent.
func (n node) isFalse() bool { return n.present() && !n.isTrue() }

// number also takes a number in a string. It returns nil for what is absent.
func (n node) number() *int64 {
	if text, ok := n.value.(string); ok {
		if parsed, err := strconv.ParseInt(text, 10, 64); err == nil {
			return &parsed
		}
	}
	if !n.present() {
		return nil
	}
	return new(as[int64](n, "a whole number"))
}

// digest returns the value as a claim, such as "tdx.rtmr0", is spelled.
func (n node) digest(claim string) string {
	if !n.present() {
		return ""
	}
	spelled, err := env.Lookup(claim).Spell(n.text())
	if err != nil {
		n.reader.fail("%s: %v", n.path, err)
		return ""
	}
	return spelled
}

// digestIfValid is [node.digest] for data that some TEEs give in sizes of their own.
// It returns "" instead of refusing the token.
func (n node) digestIfValid(claim string) string {
	text, _ := n.value.(string)
	spelled, err := env.Lookup(claim).Spell(text)
	if err != nil {
		return ""
	}
	return spelled
}
