package report

import (
	"fmt"
	"maps"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
)

// Changes writes each as a diff of its fields.
func (p Page) Changes(changes []iam.Change) {
	for _, c := range changes {
		p.Say("%s %s %s", map[string]string{"create": "+", "update": "~", "delete": "-"}[c.Verb], c.Kind, c.ID)
		if c.Verb == "delete" {
			continue
		}
		for _, d := range Diff(c.Before, c.After) {
			if d.Before != "" {
				p.In().In().Say("- %s: %s", d.Path, d.Before)
			}
			if d.After != "" {
				p.In().In().Say("+ %s: %s", d.Path, d.After)
			}
		}
	}
}

// A Difference is one value in two versions of an object, as JSON. It is empty where there is none.
type Difference struct{ Path, Before, After string }

// Diff returns the values that differ, but for the id.
func Diff(before, after map[string]any) (all []Difference) {
	was, is := map[string]string{}, map[string]string{}
	for name, value := range before {
		flatten(name, value, was)
	}
	for name, value := range after {
		flatten(name, value, is)
	}
	paths := slices.AppendSeq(slices.Collect(maps.Keys(was)), maps.Keys(is))
	slices.Sort(paths)
	for _, path := range slices.Compact(paths) {
		if was[path] != is[path] && path != "id" {
			all = append(all, Difference{path, was[path], is[path]})
		}
	}
	return all
}

// flatten keeps a list of plain values, and whatever is empty, as one value.
func flatten(path string, value any, into map[string]string) {
	object, _ := value.(map[string]any)
	list, _ := value.([]any)
	switch {
	case len(object) > 0:
		for name, member := range object {
			flatten(path+"."+name, member, into)
		}
	case slices.ContainsFunc(list, func(element any) bool { _, isObject := element.(map[string]any); return isObject }):
		for i, element := range list {
			flatten(fmt.Sprintf("%s[%d]", path, i), element, into)
		}
	default:
		into[path] = Value(value)
	}
}
