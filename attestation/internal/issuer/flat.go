package issuer

import (
	"slices"
	"strconv"
	"strings"
)

// A flat object has only leaves, under dotted names such as "quote.body.mr_td". That is how
// Trustee's simple tokens have their claims. Other claims are flattened too, so that one reader serves both.

// flatten returns an object as a flat one.
func (n node) flatten() node {
	leaves := map[string]any{}
	collectLeaves(leaves, "", n.object())
	return n.withValue(leaves)
}

func collectLeaves(leaves map[string]any, prefix string, value any) {
	switch value := value.(type) {
	case map[string]any:
		for name, field := range value {
			if name != "uefi_event_logs" { // most of a token, and nothing that we read
				collectLeaves(leaves, prefix+name+".", field)
			}
		}
	case []any:
		for i, element := range value {
			collectLeaves(leaves, prefix+strconv.Itoa(i)+".", element)
		}
	default:
		leaves[strings.TrimSuffix(prefix, ".")] = value
	}
}

// flatGroup returns the part of a flat object under a name. It is absent if there is none.
func (n node) flatGroup(name string) node {
	group := map[string]any{}
	for dotted, value := range n.object() {
		if rest, found := strings.CutPrefix(dotted, name+"."); found {
			group[rest] = value
		}
	}
	if len(group) == 0 {
		return node{reader: n.reader}
	}
	return n.child(name, group)
}

// flatGroupNames returns what comes before the first dot in the names of a flat object.
func (n node) flatGroupNames() (names []string) {
	for _, dotted := range n.names() {
		first, _, found := strings.Cut(dotted, ".")
		if found && !slices.Contains(names, first) {
			names = append(names, first)
		}
	}
	return names
}

// flatList reads a list that was flattened, or a single text.
func (n node) flatList(name string) []string {
	list := n.at(name).texts()
	elements := n.flatGroup(name)
	for _, index := range elements.names() {
		list = append(list, elements.at(index).text())
	}
	return list
}
