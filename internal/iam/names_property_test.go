package iam

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// resolveByScan is the rule as the manual has it.
func resolveByScan(objects map[string]qualifiedName, wanted qualifiedName) string {
	var named []string
	for id, name := range objects {
		if name.account == wanted.account && id == wanted.name {
			return id
		}
		if name == wanted && wanted.name != "" {
			named = append(named, id)
		}
	}
	if len(named) != 1 {
		return ""
	}
	return named[0]
}

func TestTheNameIndexAgreesWithAScan(t *testing.T) {
	accounts, ids, names := []string{"a", "b"}, []string{"w", "x", "y", "z"}, []string{"", "x", "y", "x/y"}
	testkit.Property(t, 200, func(t *rapid.T) {
		index, objects := newNameIndex(), map[string]qualifiedName{}
		change := func(x *nameIndex, objects map[string]qualifiedName) {
			id := rapid.SampledFrom(ids).Draw(t, "id")
			if rapid.IntRange(0, 3).Draw(t, "step") == 0 {
				x.remove(id)
				delete(objects, id)
				return
			}
			objects[id] = qualifiedName{
				account: rapid.SampledFrom(accounts).Draw(t, "account"),
				name:    rapid.SampledFrom(names).Draw(t, "name"),
			}
			x.put(id, objects[id])
		}
		for range 30 {
			change(index, objects)
			change(index.clone(), map[string]qualifiedName{}) // as a draft does, which must leave no trace
			for _, account := range accounts {
				for _, name := range append(names, ids...) {
					wanted := qualifiedName{account, name}
					got, want := index.resolve(wanted.String()), resolveByScan(objects, wanted)
					if got != want {
						t.Fatalf("%s gives %q, want %q, among %v", wanted, got, want, objects)
					}
				}
			}
		}
	})
}
