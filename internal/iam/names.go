package iam

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A qualifiedName is <account>/<name>. It means that account's object with this id,
// or else its only one with this name. The account of the system's objects is "system".
type qualifiedName struct {
	account string
	name    string
}

// parseQualified reports false for a bare word, which is an id. No id has a slash, but a name may.
func parseQualified(text string) (qualifiedName, bool) {
	account, name, found := strings.Cut(text, "/")
	return qualifiedName{account, name}, found
}

func isQualified(text string) bool { return strings.Contains(text, "/") }

func (q qualifiedName) String() string { return q.account + "/" + q.name }

// qualifiedKinds are the kinds whose objects can be given as <account>/<name>.
var qualifiedKinds = []*Kind{Principals, Roles, ReferenceSets, APIKeys}

// HasQualifiedNames reports whether <account>/<name> works in place of an id of this kind.
func (k *Kind) HasQualifiedNames() bool { return slices.Contains(qualifiedKinds, k) }

// accountOf returns the id of an object's account, which is "system" for the system's.
func accountOf(o object) string { return cmp.Or(*o.owner(), sts.SystemAccount) }

func nameOf(o object) qualifiedName { return qualifiedName{accountOf(o), o.meta().Name} }

// A nameIndex finds the objects of one kind by their qualified names.
type nameIndex struct {
	byID   map[string]qualifiedName
	byName map[qualifiedName][]string
}

func newNameIndex() *nameIndex {
	return &nameIndex{byID: map[string]qualifiedName{}, byName: map[qualifiedName][]string{}}
}

// newNameIndexes returns an empty index for each kind that has qualified names.
func newNameIndexes() map[*Kind]*nameIndex {
	indexes := map[*Kind]*nameIndex{}
	for _, k := range qualifiedKinds {
		indexes[k] = newNameIndex()
	}
	return indexes
}

func (x *nameIndex) put(id string, name qualifiedName) {
	if x.byID[id] == name {
		return
	}
	x.remove(id)
	x.byID[id] = name
	// A name that repeats the id is found as the id.
	if name.name != "" && name.name != id {
		x.byName[name] = append(x.byName[name], id)
	}
}

func (x *nameIndex) remove(id string) {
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

func (x *nameIndex) clone() *nameIndex {
	clone := &nameIndex{byID: maps.Clone(x.byID), byName: maps.Clone(x.byName)}
	for name, ids := range clone.byName {
		clone.byName[name] = slices.Clone(ids)
	}
	return clone
}

// resolve returns the id that a bare id or a qualified name stands for.
// It returns "" for a qualified name that no object has, or that several have.
func (x *nameIndex) resolve(text string) string {
	wanted, qualified := parseQualified(text)
	if !qualified {
		return text
	}
	withID, exists := x.byID[wanted.name]
	if exists && withID.account == wanted.account {
		return wanted.name
	}
	named := x.byName[wanted]
	if len(named) != 1 {
		return ""
	}
	return named[0]
}

// withName extends what enters an object into a view, so that it also enters the object's name.
func withName(o object, enter func(*view)) func(*view) {
	var k *Kind
	switch o.(type) {
	case *principal:
		k = Principals
	case *role:
		k = Roles
	case *referenceSet:
		k = ReferenceSets
	case *apiKey:
		k = APIKeys
	default:
		return enter
	}
	id, name := o.meta().ID, nameOf(o)
	return func(v *view) {
		enter(v)
		v.names[k].put(id, name)
	}
}

// withIDs returns the query with ids in place of qualified names.
func (v *view) withIDs(q sts.Query) sts.Query {
	if isQualified(q.Principal) {
		q.Principal = v.names[Principals].resolve(q.Principal)
	}
	if isQualified(q.Role) {
		// A role that is not found stays in the query: without one, the query would ask for bindings.
		q.Role = cmp.Or(v.names[Roles].resolve(q.Role), q.Role)
	}
	return q
}
