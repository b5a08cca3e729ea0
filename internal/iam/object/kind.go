package object

import (
	"slices"
	"strings"
)

// A Kind is a type of object. Routes, actions, commands and storage all follow from it.
type Kind struct {
	// Name is the singular, as in ARNs and commands. Paths add an "s".
	Name string
	// Fields are those that tables show and lists filter by.
	Fields []string

	// listParameters are those that a list of this kind takes besides the common ones and Fields.
	listParameters    []string
	idPrefix          string
	hasQualifiedNames bool
	inManifests       bool
	newObject         func() Object
}

// Kinds returns the kinds of object, each after those that it may use.
func Kinds() []*Kind {
	return []*Kind{Accounts, ReferenceSets, Principals, Roles, Resources, Bindings, APIKeys, Revocations}
}

// ManifestKinds returns the kinds that a manifest can list, each after those that it may use.
func ManifestKinds() []*Kind {
	return slices.DeleteFunc(Kinds(), func(k *Kind) bool { return !k.inManifests })
}

// KindNamed returns the kind with a name, or nil.
func KindNamed(name string) *Kind {
	for _, k := range Kinds() {
		if k.Name == name {
			return k
		}
	}
	return nil
}

// New returns an empty object of the kind.
func (k *Kind) New() Object { return k.newObject() }

// Sample returns an empty object of the kind, whose type says what its JSON has.
func (k *Kind) Sample() any { return k.New() }

// JSONName returns the singular as a JSON field name, such as "reference_set".
func (k *Kind) JSONName() string { return strings.ReplaceAll(k.Name, "-", "_") }

// ListName returns the plural as a JSON field name.
func (k *Kind) ListName() string { return k.JSONName() + "s" }

// Action returns the name of a verb on the kind, such as "iam:CreateRole" or "iam:ListRoles".
func (k *Kind) Action(verb string) string {
	name := "iam:" + verb
	for word := range strings.SplitSeq(k.Name, "-") {
		name += strings.ToUpper(word[:1]) + word[1:]
	}
	if verb == "List" {
		name += "s"
	}
	return name
}

// ListParameters returns the names of the query parameters that a list of this kind takes.
func (k *Kind) ListParameters() []string {
	return slices.Concat([]string{"page_size", "page_token", "label", "search"}, k.Fields, k.listParameters)
}

// HasQualifiedNames reports whether <account>/<name> works in place of an id of this kind.
func (k *Kind) HasQualifiedNames() bool { return k.hasQualifiedNames }

// RemembersDeletedIDs reports whether a deleted id of this kind stays reserved for its account.
func (k *Kind) RemembersDeletedIDs() bool { return k.hasQualifiedNames || k == Accounts }
