package report

import (
	"fmt"
	"maps"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/apply"
)

var verbSigns = map[string]string{"create": "+", "update": "~", "delete": "-"}

// Changes writes each change of a plan as a diff of its fields.
func (p Page) Changes(changes []apply.Change) {
	fields := p.Indented().Indented()
	for _, c := range changes {
		p.Linef("%s %s %s", verbSigns[c.Verb], c.Kind, c.ID)
		if c.Verb == "delete" {
			continue
		}
		for _, d := range Diff(c.Before, c.After) {
			if d.Before != "" {
				fields.Linef("- %s: %s", d.Path, d.Before)
			}
			if d.After != "" {
				fields.Linef("+ %s: %s", d.Path, d.After)
			}
		}
	}
}

// A Difference is one value in two versions of an object.
type Difference struct {
	Path string
	// Before and After are JSON, or empty where the version has no such value.
	Before string
	After  string
}

// Diff returns the values that differ, except the id, in the order of their paths.
func Diff(before, after map[string]any) []Difference {
	oldValues := flattenObject(before)
	newValues := flattenObject(after)
	paths := slices.Collect(maps.Keys(oldValues))
	paths = slices.AppendSeq(paths, maps.Keys(newValues))
	slices.Sort(paths)

	var differences []Difference
	for _, path := range slices.Compact(paths) {
		if path != "id" && oldValues[path] != newValues[path] {
			differences = append(differences, Difference{Path: path, Before: oldValues[path], After: newValues[path]})
		}
	}
	return differences
}

// flattenObject returns an object's values as JSON, by paths such as "releases[0].name".
func flattenObject(object map[string]any) map[string]string {
	values := map[string]string{}
	for name, value := range object {
		flatten(name, value, values)
	}
	return values
}

// flatten keeps a list of plain values, and whatever is empty, as one value.
func flatten(path string, value any, into map[string]string) {
	object, _ := value.(map[string]any)
	list, _ := value.([]any)
	switch {
	case len(object) > 0:
		for name, field := range object {
			flatten(path+"."+name, field, into)
		}
	case slices.ContainsFunc(list, isObject):
		for i, element := range list {
			flatten(fmt.Sprintf("%s[%d]", path, i), element, into)
		}
	default:
		into[path] = Value(value)
	}
}

func isObject(value any) bool {
	_, ok := value.(map[string]any)
	return ok
}
