package directory

import (
	"maps"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
)

// A NameIndex finds the objects of one kind by their qualified names.
type NameIndex struct {
	byID   map[string]object.QualifiedName
	byName map[object.QualifiedName][]string
}

func newNameIndex() *NameIndex {
	return &NameIndex{byID: map[string]object.QualifiedName{}, byName: map[object.QualifiedName][]string{}}
}

// NewNameIndexes returns an empty index for each kind that has qualified names.
func NewNameIndexes() map[*object.Kind]*NameIndex {
	indexes := map[*object.Kind]*NameIndex{}
	for _, k := range object.Kinds() {
		if k.HasQualifiedNames() {
			indexes[k] = newNameIndex()
		}
	}
	return indexes
}

// Put adds an object, or renames it.
func (x *NameIndex) Put(id string, name object.QualifiedName) {
	if x.byID[id] == name {
		return
	}
	x.remove(id)
	x.byID[id] = name
	// A name that repeats the id is found as the id.
	if name.Name != "" && name.Name != id {
		x.byName[name] = append(x.byName[name], id)
	}
}

func (x *NameIndex) remove(id string) {
	name, found := x.byID[id]
	if !found {
		return
	}
	delete(x.byID, id)
	others := slices.DeleteFunc(x.byName[name], func(other string) bool { return other == id })
	if len(others) == 0 {
		delete(x.byName, name)
	} else {
		x.byName[name] = others
	}
}

func (x *NameIndex) clone() *NameIndex {
	clone := &NameIndex{byID: maps.Clone(x.byID), byName: maps.Clone(x.byName)}
	for name, ids := range clone.byName {
		clone.byName[name] = slices.Clone(ids)
	}
	return clone
}

// Resolve returns the id that a bare id or a qualified name stands for.
// It returns "" for a qualified name that no object has, or that several have.
func (x *NameIndex) Resolve(text string) string {
	wanted, qualified := object.ParseQualified(text)
	if !qualified {
		return text
	}
	withID, exists := x.byID[wanted.Name]
	if exists && withID.Account == wanted.Account {
		return wanted.Name
	}
	named := x.byName[wanted]
	if len(named) != 1 {
		return ""
	}
	return named[0]
}

// IDsNamed returns the ids of the objects that have a name other than their id. The caller may change the result.
func (x *NameIndex) IDsNamed(name object.QualifiedName) []string { return slices.Clone(x.byName[name]) }
