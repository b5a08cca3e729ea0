package directory

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// resolveByScan is the rule as the manual has it.
func resolveByScan(objects map[string]object.QualifiedName, wanted object.QualifiedName) string {
	var named []string
	for id, name := range objects {
		if name.Account == wanted.Account && id == wanted.Name {
			return id
		}
		if name == wanted && wanted.Name != "" {
			named = append(named, id)
		}
	}
	if len(named) != 1 {
		return ""
	}
	return named[0]
}

func TestTheNameIndexAgreesWithAScan(t *testing.T) {
	accounts := []string{"a", "b"}
	ids := []string{"w", "x", "y", "z"}
	names := []string{"", "x", "y", "x/y"}
	testkit.Property(t, 200, func(t *rapid.T) {
		index := newNameIndex()
		objects := map[string]object.QualifiedName{}
		change := func(x *NameIndex, objects map[string]object.QualifiedName) {
			id := rapid.SampledFrom(ids).Draw(t, "id")
			if rapid.IntRange(0, 3).Draw(t, "step") == 0 {
				x.remove(id)
				delete(objects, id)
				return
			}
			objects[id] = object.QualifiedName{
				Account: rapid.SampledFrom(accounts).Draw(t, "account"),
				Name:    rapid.SampledFrom(names).Draw(t, "name"),
			}
			x.Put(id, objects[id])
		}
		for range 30 {
			change(index, objects)
			change(index.clone(), map[string]object.QualifiedName{}) // as a draft does, which must leave no trace
			for _, account := range accounts {
				for _, name := range append(names, ids...) {
					wanted := object.QualifiedName{Account: account, Name: name}
					got := index.Resolve(wanted.String())
					want := resolveByScan(objects, wanted)
					if got != want {
						t.Fatalf("%s gives %q, want %q, among %v", wanted, got, want, objects)
					}
				}
			}
		}
	})
}
