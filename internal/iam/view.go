package iam

import (
	"cmp"
	"iter"
	"maps"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A view holds what decisions read: compiled and indexed. Its entries are never changed in place.
type view struct {
	sequence   int64
	accounts   map[string]*sts.Account
	principals map[string]*member
	roles      map[string]*dormant
	// assumable has, by account and id, the roles that have a trust policy.
	assumable   map[string]map[string]*dormant
	resources   shelf
	sets        map[string]*policyengine.ReferenceSet
	revocations *sts.Revocations

	grants   map[string]*grant
	byHolder map[holder]map[sts.Scope][]*grant

	keysByHash, keysByVersion map[string]*sts.APIKey
	keyVersions               map[string][]keyVersion // by the key's id

	names map[*Kind]*nameIndex
	usage *usageIndex
}

// A member is a principal, with the groups that bring it bindings.
type member struct {
	sts.Principal
	groups []string
}

// A holder is one incarnation of a principal.
type holder struct{ id, incarnation string }

// A grant is a binding whose role has yet to be looked up.
type grant struct {
	sts.Binding
	holder  holder
	role    string
	enabled bool
}

func newView() *view {
	v := &view{
		accounts: map[string]*sts.Account{}, principals: map[string]*member{}, roles: map[string]*dormant{}, resources: newShelf(),
		sets: map[string]*policyengine.ReferenceSet{}, revocations: new(sts.Revocations), assumable: map[string]map[string]*dormant{},
		grants: map[string]*grant{}, byHolder: map[holder]map[sts.Scope][]*grant{},
		keysByHash: map[string]*sts.APIKey{}, keysByVersion: map[string]*sts.APIKey{}, keyVersions: map[string][]keyVersion{},
		names: newNameIndexes(),
		usage: newUsageIndex(),
	}
	for id, b := range builtIn {
		v.roles[id] = awake(b.compiled)
		v.names[Roles].put(id, nameOf(b.role))
	}
	return v
}

func (v *view) remove(k *Kind, id string) {
	if k.HasQualifiedNames() {
		v.names[k].remove(id)
	}
	switch k {
	case Accounts:
		delete(v.accounts, id)
	case Principals:
		delete(v.principals, id)
	case Roles:
		v.removeRole(id)
	case Resources:
		v.resources.remove(id)
	case ReferenceSets:
		delete(v.sets, id)
	case Revocations:
		v.revocations.Remove(id)
	case Bindings:
		v.removeGrant(id)
	case APIKeys:
		v.removeKey(id)
	}
}

func (v *view) putRole(id string, role *dormant) {
	v.removeRole(id)
	v.roles[id] = role
	if role.assumable {
		if v.assumable[role.account] == nil {
			v.assumable[role.account] = map[string]*dormant{}
		}
		v.assumable[role.account][id] = role
	}
}

func (v *view) removeRole(id string) {
	if role := v.roles[id]; role != nil {
		delete(v.roles, id)
		if delete(v.assumable[role.account], id); len(v.assumable[role.account]) == 0 {
			delete(v.assumable, role.account)
		}
	}
}

func (v *view) removeKey(id string) {
	for _, version := range v.keyVersions[id] {
		delete(v.keysByHash, string(version.Hash))
		delete(v.keysByVersion, version.ID)
	}
	delete(v.keyVersions, id)
}

func (v *view) putGrant(g *grant) {
	if v.removeGrant(g.ID); v.byHolder[g.holder] == nil {
		v.byHolder[g.holder] = map[sts.Scope][]*grant{}
	}
	others := v.byHolder[g.holder][g.Scope]
	at, _ := slices.BinarySearchFunc(others, g.ID, func(other *grant, id string) int { return strings.Compare(other.ID, id) })
	v.grants[g.ID], v.byHolder[g.holder][g.Scope] = g, slices.Insert(others, at, g)
}

func (v *view) removeGrant(id string) {
	g := v.grants[id]
	if g == nil {
		return
	}
	scopes := v.byHolder[g.holder]
	if scopes[g.Scope] = slices.DeleteFunc(scopes[g.Scope], func(other *grant) bool { return other == g }); len(scopes[g.Scope]) == 0 {
		delete(scopes, g.Scope)
	}
	if delete(v.grants, id); len(scopes) == 0 {
		delete(v.byHolder, g.holder)
	}
}

// place gives the scope of a registered ARN its project.
func (v *view) place(scope sts.Scope) sts.Scope {
	if r := v.resources.get(scope.ARN); r != nil {
		scope.Project = r.Project
	}
	return scope
}

func (v *view) lookup(q sts.Query) sts.Objects {
	q = v.withIDs(q)
	o := sts.Objects{
		Revision: v.sequence, Role: v.roles[q.Role].wake(), Resource: v.resources.get(q.Resource), APIKey: v.keysByVersion[q.APIKey], Revocations: v.revocations,
		SystemAccount: v.accounts[sts.SystemAccount], ResourceAccount: v.accounts[q.Place.Account],
	}
	if o.Resource != nil {
		q.Place.Project, o.Sets = o.Resource.Project, v.withSets(o.Sets, o.Resource.Policy)
	}
	if m := v.principals[q.Principal]; m != nil {
		o.Principal, o.PrincipalAccount, o.Groups = &m.Principal, v.accounts[m.Account], m.groups
		if q.Role == "" {
			o.Bindings = v.bound(m, q)
		}
	}
	if o.Role != nil {
		o.RoleAccount = v.accounts[cmp.Or(o.Role.Account, sts.SystemAccount)]
		o.Sets = v.withSets(o.Sets, o.Role.Trust, o.Role.Access)
	}
	for _, b := range o.Bindings {
		o.Sets = v.withSets(o.Sets, b.When, b.Role.Access)
	}
	for _, account := range [...]*sts.Account{o.SystemAccount, o.PrincipalAccount, o.ResourceAccount} {
		if account != nil {
			o.Sets = v.withSets(o.Sets, account.Guardrails)
		}
	}
	return o
}

// holders yields the bindings, by scope, of a principal and of its groups. all includes groups that are switched off.
func (v *view) holders(m *member, all bool) iter.Seq[map[sts.Scope][]*grant] {
	return func(yield func(map[sts.Scope][]*grant) bool) {
		yield(v.byHolder[holder{m.ID, m.Incarnation}])
		for _, id := range m.groups {
			if group := v.principals[id]; group != nil && (group.Enabled || all) {
				yield(v.byHolder[holder{id, group.Incarnation}])
			}
		}
	}
}

// bound returns the bindings that are switched on, and that the query asks for.
func (v *view) bound(m *member, q sts.Query) (bindings []sts.Binding) {
	place := q.Place
	scopes := slices.Compact([]sts.Scope{
		{}, {Account: place.Account}, {Account: place.Account, Project: place.Project}, {Account: place.Account, ARN: place.ARN}, {Account: place.Account, ARN: q.Resource},
	})
	for byScope := range v.holders(m, false) {
		if q.AllBindings {
			scopes = slices.Collect(maps.Keys(byScope))
		}
		for i, scope := range scopes {
			for _, g := range byScope[scope] {
				if g.enabled && v.roles[g.role] != nil && (q.AllBindings || slices.Index(scopes, scope) == i) {
					b := g.Binding
					b.Role = v.roles[g.role].wake()
					bindings = append(bindings, b)
				}
			}
		}
	}
	return bindings
}

// everBound returns a principal's bindings, also those that are switched off for now.
func (v *view) everBound(m *member) (bindings []sts.Binding) {
	for byScope := range v.holders(m, true) {
		for _, grants := range byScope {
			for _, g := range grants {
				if b := g.Binding; v.roles[g.role] != nil {
					b.Role, b.Scope = v.roles[g.role].wake(), v.place(g.Scope)
					bindings = append(bindings, b)
				}
			}
		}
	}
	return bindings
}

// withSets adds to sets those that the policies ask about.
func (v *view) withSets(sets []*policyengine.ReferenceSet, policies ...*policyengine.Policy) []*policyengine.ReferenceSet {
	for _, policy := range policies {
		for _, id := range policy.Sets() {
			if set := v.sets[id]; set != nil {
				sets = append(sets, set)
			}
		}
	}
	return sets
}
