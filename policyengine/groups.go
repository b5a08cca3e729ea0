package policyengine

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
)

// groups has the names below each path that contains fields: "", "env", "env.tdx" and so on.
var groups = indexGroups()

func indexGroups() map[string][]string {
	below := map[string][]string{}
	for _, path := range slices.Sorted(maps.Keys(fields)) {
		group := ""
		for name := range strings.SplitSeq(path, ".") {
			if !slices.Contains(below[group], name) {
				below[group] = append(below[group], name)
			}
			group = joinPath(group, name)
		}
	}
	return below
}

func joinPath(group, name string) string {
	if group == "" {
		return name
	}
	return group + "." + name
}

// groupPresent reports whether any field in a group has a value.
func groupPresent(group string, in *Input) bool {
	if f, isField := fields[group]; isField {
		return f.get(in) != nil
	}
	return slices.ContainsFunc(groups[group], func(name string) bool {
		return groupPresent(joinPath(group, name), in)
	})
}

// freeFormFields has, for a group, the field that takes names of the user's own choosing.
var freeFormFields = map[string]string{
	"env":       "env.claims",
	"request":   "request.context",
	"principal": "principal.attributes",
	"resource":  "resource.tags",
}

// unknownNameMessage says that a group lacks a name, and suggests what was meant.
func unknownNameMessage(group, name string) string {
	message := fmt.Sprintf("unknown name %.100q", joinPath(group, name))
	if near := suggest.Nearest(name, groups[group]); near != "" {
		return fmt.Sprintf("%s; did you mean %q?", message, joinPath(group, near))
	}
	for _, subgroup := range slices.Sorted(maps.Keys(groups)) {
		if strings.HasPrefix(subgroup, group) && slices.Contains(groups[subgroup], name) {
			return fmt.Sprintf("%s; did you mean %q?", message, joinPath(subgroup, name))
		}
	}
	expected := "expected one of " + strings.Join(groups[group], ", ")
	if freeForm, exists := freeFormFields[group]; exists {
		return fmt.Sprintf("%s; did you mean %.100q? Otherwise %s", message, joinPath(freeForm, name), expected)
	}
	return message + "; " + expected
}
