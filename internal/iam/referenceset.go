package iam

import (
	"cmp"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A referenceSet lists the releases of a workload, for approved().
type referenceSet struct {
	Meta
	AccountID string                 `json:"account_id,omitzero"`
	Releases  []policyengine.Release `json:"releases"`

	// reinstated has the places of the releases for which the request says "revoked": false.
	reinstated map[int]bool
}

func (s *referenceSet) owner() *string { return &s.AccountID }

// setAlias is the key under which an account's policies find a set by its id or name.
func setAlias(account, name string) string {
	return aliasPrefix + "reference-set/" + cmp.Or(account, sts.SystemAccount) + "/" + url.PathEscape(name)
}

func (s *referenceSet) check(c *checker, old object) error {
	if s.AccountID == sts.SystemAccount {
		return invalid("%v; leave account_id out for a set of the system", errSystemAccount)
	}
	if before, replaces := old.(*referenceSet); replaces && before.Name != "" && before.Name != s.ID {
		if s.Name = cmp.Or(s.Name, before.Name); s.Name != before.Name {
			if err := c.t.checkUnused(reference{ReferenceSets, s.ID}); err != nil {
				return api.Errorf(cmp.Or(api.CodeOf(err), api.Unavailable), "the set cannot be renamed: %v", err)
			}
		}
	}
	for _, name := range slices.Compact([]string{s.ID, cmp.Or(s.Name, s.ID)}) {
		c.aliases = append(c.aliases, alias{setAlias(s.AccountID, name), fmt.Sprintf("the id or name %q", name)})
	}
	return s.keepRetired(c, old)
}

func (s *referenceSet) enter(_ string, c *checker) (func(*view), error) {
	set, err := policyengine.CompileSet(s.ID, s.Releases)
	if err != nil {
		return func(v *view) { delete(v.sets, s.ID) }, c.report("", nil, err)
	}
	s.Releases = set.Releases()
	if c.t != nil {
		// Spelled out, it must still fit in a request, or nobody could retire a release.
		const maxSize = 1900 << 10
		if spelled, _ := strictjson.Marshal(s.Releases); len(spelled) > maxSize {
			return nil, api.Errorf(api.LimitExceeded, "the releases take %d KiB, and the limit is %d; remove old ones, or use two sets", len(spelled)>>10, maxSize>>10)
		}
	}
	return func(v *view) { v.sets[s.ID] = set }, c.report("", set.Warnings(), nil)
}

// ParseReferenceSet compiles a set as the API takes it, with no server.
func ParseReferenceSet(document []byte) (set *policyengine.ReferenceSet, name string, err error) {
	o, err := decode(ReferenceSets, document, "", "")
	if err != nil {
		return nil, "", err
	}
	set, err = policyengine.CompileSet(o.meta().ID, o.(*referenceSet).Releases)
	return set, o.meta().Name, err
}

// findSet looks in the object's own account, and then in the system's. A qualified name can mean only those two.
func (c *checker) findSet(name string) (string, error) {
	if id, bound := c.sets[name]; bound {
		return id, nil
	}
	var hint string
	if c.t != nil {
		for _, key := range c.setAliases(name) {
			item, err := c.t.get(key)
			if err != nil {
				c.failure = err
				return "", err
			}
			if id := string(item.Value); id != "" {
				c.sets[name] = id
				return id, nil
			}
		}
		hint = suggest.Hint(name, c.setNames())
	}
	return "", fmt.Errorf("there is no reference set %.100q in this account or the system's%s", name, hint)
}

// setAliases returns the keys under which a name in approved() may be, in the order in which they count.
func (c *checker) setAliases(name string) []string {
	plain := slices.Compact([]string{setAlias(c.account, name), setAlias("", name)})
	wanted, qualified := parseQualified(name)
	if !qualified || wanted.account == "" || wanted.account != c.account && wanted.account != sts.SystemAccount {
		return plain
	}
	// A set's own name may have a slash, but it must not stand in for another set's qualified name.
	return append([]string{setAlias(wanted.account, wanted.name)}, plain...)
}

// setNames returns some of the names that approved() could have. They are only for a hint, so errors are ignored.
func (c *checker) setNames() []string {
	var names []string
	for _, account := range slices.Compact([]string{c.account, ""}) {
		prefix := setAlias(account, "")
		items, _ := c.t.store.Scan(c.t.ctx, prefix, "", defaultPageSize)
		for _, item := range items {
			name, _ := url.PathUnescape(strings.TrimPrefix(item.Key, prefix))
			names = append(names, name)
		}
	}
	return names
}

// loadSets compiles sets as this transaction has them.
func (t *transaction) loadSets(ids []string) (sets []*policyengine.ReferenceSet, err error) {
	for _, id := range ids {
		found, err := t.load(ReferenceSets, id)
		if err != nil || found == nil {
			return nil, cmp.Or(err, notFound(ReferenceSets, id))
		}
		set, err := policyengine.CompileSet(id, found.object.(*referenceSet).Releases)
		if err != nil {
			return nil, err
		}
		sets = append(sets, set)
	}
	return sets, nil
}
