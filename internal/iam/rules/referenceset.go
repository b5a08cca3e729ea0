package rules

import (
	"cmp"
	"fmt"
	"net/url"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

type setRules struct {
	noRules
	*object.ReferenceSet
}

// setAlias is the key under which an account's policies find a set by its id or name.
func setAlias(account, name string) string {
	return object.AliasPrefix + "reference-set/" + cmp.Or(account, sts.SystemAccount) + "/" + url.PathEscape(name)
}

func (s setRules) check(c *Checker) error {
	before, replaces := c.old.ObjectOrNil().(*object.ReferenceSet)
	if replaces && before.HasOwnName() && s.Name != before.Name {
		// The policies that use the set may have the old name in their text.
		if err := c.t.checkUnused(object.ReferenceSets.Ref(s.ID)); err != nil {
			return api.Errorf(cmp.Or(api.CodeOf(err), api.Unavailable), "the set cannot be renamed: %v", err)
		}
	}
	for _, name := range s.Names() {
		description := fmt.Sprintf("the id or name %q", name)
		c.aliases = append(c.aliases, alias{key: setAlias(s.AccountID, name), description: description})
	}
	return s.keepRetired(c)
}

// maxReleasesKiB keeps a set, as it is stored, within the size of a request. Otherwise nobody could retire a release.
const maxReleasesKiB = 1900

// compile gives the releases the canonical form in which they are stored.
func (s setRules) compile(c *Checker) error {
	set, err := s.Compile()
	if err != nil {
		return err
	}
	s.Releases = set.Releases()
	encoded, _ := strictjson.Marshal(s.Releases) // they were decoded from JSON
	if len(encoded) > maxReleasesKiB<<10 {
		return api.Errorf(api.LimitExceeded,
			"the releases take %d KiB, and the limit is %d; remove old ones, or use two sets",
			len(encoded)>>10, maxReleasesKiB)
	}
	c.warnOfProblems(object.PolicyField{}, set.Warnings())
	return nil
}

// loadSets compiles sets as this transaction has them.
func (t *Transaction) loadSets(ids []string) (sets []*policyengine.ReferenceSet, err error) {
	for _, id := range ids {
		found, err := t.Load(object.ReferenceSets, id)
		if err != nil {
			return nil, err
		}
		if found == nil {
			return nil, object.NotFound(object.ReferenceSets, id)
		}
		set, err := policyengine.CompileSet(id, found.Object.(*object.ReferenceSet).Releases)
		if err != nil {
			return nil, err
		}
		sets = append(sets, set)
	}
	return sets, nil
}
