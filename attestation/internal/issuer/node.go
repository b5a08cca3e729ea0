package issuer

import (
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

// A node is a place in a token. Reading it as the wrong type fails the whole
// reading; reading what is absent or null gives the zero value.
type node struct {
	*reading
	path  string
	value any
}

func (n node) present() bool { return n.value != nil }

func (n node) or(other node) node {
	if n.present() {
		return n
	}
	return other
}

func as[T any](n node, wanted string) T {
	v, ok := n.value.(T)
	if !ok && n.present() {
		n.fail("%s is not %s", n.path, wanted)
	}
	return v
}

func (n node) at(names ...string) node {
	for _, name := range names {
		n = node{n.reading, strings.TrimPrefix(n.path+"/"+name, "/"), as[map[string]any](n, "an object")[name]}
	}
	return n
}

// member is at for data whose shape the guest chose: what is no object has no members.
func (n node) member(name string) node {
	members, _ := n.value.(map[string]any)
	return node{n.reading, n.path + "/" + name, members[name]}
}

// without returns an object less one member.
func (n node) without(name string) node {
	members := maps.Clone(as[map[string]any](n, "an object"))
	delete(members, name)
	return node{n.reading, n.path, members}
}

func (n node) names() []string { return slices.Sorted(maps.Keys(as[map[string]any](n, "an object"))) }

func (n node) text() string { return as[string](n, "a string") }

// each returns the elements of a list, or a single value as a list of one.
func (n node) each() (elements []node) {
	list, isList := n.value.([]any)
	if !isList && n.present() {
		return []node{n}
	}
	for i, element := range list {
		elements = append(elements, node{n.reading, n.path + "/" + strconv.Itoa(i), element})
	}
	return elements
}

func (n node) texts() (texts []string) {
	for _, element := range n.each() {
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

// digest returns the value as the claim at path is spelled.
func (n node) digest(path string) string {
	if !n.present() {
		return ""
	}
	spelled, err := env.Lookup(path).Spell(n.text())
	if err != nil {
		n.fail("%s: %v", n.path, err)
		return ""
	}
	return spelled
}

// digestIfAny is digest for data that some TEEs give in sizes of their own.
func (n node) digestIfAny(path string) string {
	text, _ := n.value.(string)
	if spelled, err := env.Lookup(path).Spell(text); err == nil {
		return spelled
	}
	return ""
}

// flat returns an object's leaves under dotted names, which is how Trustee's simple tokens have them.
func (n node) flat() node {
	leaves := map[string]any{}
	var walk func(prefix string, value any)
	walk = func(prefix string, value any) {
		switch value := value.(type) {
		case map[string]any:
			for name, member := range value {
				if name != "uefi_event_logs" { // most of a token, and nothing that we read
					walk(prefix+name+".", member)
				}
			}
		case []any:
			for i, element := range value {
				walk(prefix+strconv.Itoa(i)+".", element)
			}
		default:
			leaves[strings.TrimSuffix(prefix, ".")] = value
		}
	}
	walk("", as[map[string]any](n, "an object"))
	return node{n.reading, n.path, leaves}
}

// below returns the part of a flat object under a name. It is absent if there is none.
func (n node) below(name string) node {
	part := map[string]any{}
	for dotted, value := range as[map[string]any](n, "an object") {
		if rest, found := strings.CutPrefix(dotted, name+"."); found {
			part[rest] = value
		}
	}
	if len(part) == 0 {
		return node{reading: n.reading}
	}
	return node{n.reading, n.path + "/" + name, part}
}
