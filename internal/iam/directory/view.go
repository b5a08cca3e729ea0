package directory

import (
	"cmp"
	"maps"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/quota"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A view holds what decisions read: compiled and indexed. Its entries are never changed in place.
type view struct {
	sequence   int64
	accounts   map[string]*sts.Account
	principals map[string]*Principal
	roles      map[string]*Role
	// assumable has, by account and id, the roles that have a trust policy.
	assumable   map[string]map[string]*Role
	resources   resourceIndex
	sets        map[string]*policyengine.ReferenceSet
	revocations *sts.Revocations

	bindings map[string]*Binding
	byHolder map[holder]bindingsByScope

	keysByHash    map[string]*sts.APIKey
	keysByVersion map[string]*sts.APIKey
	keyVersions   map[string][]object.KeyVersion // by the key's id

	names map[*object.Kind]*NameIndex
	usage *quota.Index
}

// A Principal is one as the directory has it.
type Principal struct {
	sts.Principal
	// LinkedGroups are those of its groups that existed when it was saved. Only they bring it bindings.
	LinkedGroups []string
}

// A Binding is one as the directory has it. The embedded Role is nil: a lookup finds it by RoleID.
type Binding struct {
	sts.Binding
	PrincipalID string
	RoleID      string
	Enabled     bool
	// incarnation is the principal's, so that one which is made again with the same id does not get the binding.
	incarnation string
}

// A holder is one incarnation of a principal.
type holder struct{ id, incarnation string }

func (b *Binding) holder() holder { return holder{id: b.PrincipalID, incarnation: b.incarnation} }

func (p *Principal) holder() holder { return holder{id: p.ID, incarnation: p.Incarnation} }

type bindingsByScope map[sts.Scope][]*Binding

// newView returns one that has only the built-in roles.
func newView() *view {
	v := &view{
		accounts:      map[string]*sts.Account{},
		principals:    map[string]*Principal{},
		roles:         map[string]*Role{},
		assumable:     map[string]map[string]*Role{},
		resources:     newResourceIndex(),
		sets:          map[string]*policyengine.ReferenceSet{},
		revocations:   new(sts.Revocations),
		bindings:      map[string]*Binding{},
		byHolder:      map[holder]bindingsByScope{},
		keysByHash:    map[string]*sts.APIKey{},
		keysByVersion: map[string]*sts.APIKey{},
		keyVersions:   map[string][]object.KeyVersion{},
		names:         NewNameIndexes(),
		usage:         quota.NewIndex(),
	}
	for _, id := range object.BuiltInRoles() {
		builtIn := object.BuiltInRole(id)
		v.roles[id] = newCompiledRole(builtIn.Compiled)
		v.names[object.Roles].Put(id, object.NameOf(builtIn.Role))
	}
	return v
}

// Principal implements [object.Index].
func (v *view) Principal(id string) *sts.Principal {
	if p := v.principals[id]; p != nil {
		return &p.Principal
	}
	return nil
}

// ResourceProject implements [object.Index].
func (v *view) ResourceProject(name string) string { return v.resources.project(name) }

// lookup returns the objects that a decision needs. With an error, their resource is one that allows nothing.
func (v *view) lookup(q sts.Query) (sts.Objects, error) {
	q = v.withIDs(q)
	found, err := v.resources.get(q.Resource)
	o := sts.Objects{
		Revision:        v.sequence,
		Role:            v.roles[q.Role].Compiled(),
		Resource:        found,
		APIKey:          v.keysByVersion[q.APIKey],
		Revocations:     v.revocations,
		SystemAccount:   v.accounts[sts.SystemAccount],
		ResourceAccount: v.accounts[q.Place.Account],
	}
	if o.Resource != nil {
		q.Place.Project = o.Resource.Project
		o.Sets = v.appendSets(o.Sets, o.Resource.Policy)
	}
	if p := v.principals[q.Principal]; p != nil {
		o.Principal = &p.Principal
		o.PrincipalAccount = v.accounts[p.Account]
		o.Groups = p.LinkedGroups
		if q.Role == "" {
			o.Bindings = v.enabledBindings(p, q)
		}
	}
	if o.Role != nil {
		o.RoleAccount = v.accounts[cmp.Or(o.Role.Account, sts.SystemAccount)]
		o.Sets = v.appendSets(o.Sets, o.Role.Trust, o.Role.Access)
	}
	for _, b := range o.Bindings {
		o.Sets = v.appendSets(o.Sets, b.When, b.Role.Access)
	}
	for _, account := range [...]*sts.Account{o.SystemAccount, o.PrincipalAccount, o.ResourceAccount} {
		if account != nil {
			o.Sets = v.appendSets(o.Sets, account.Guardrails)
		}
	}
	return o, err
}

// withIDs returns the query with ids in place of qualified names.
func (v *view) withIDs(q sts.Query) sts.Query {
	if object.IsQualified(q.Principal) {
		q.Principal = v.names[object.Principals].Resolve(q.Principal)
	}
	if object.IsQualified(q.Role) {
		// A role that is not found stays in the query: without one, the query would ask for bindings.
		q.Role = cmp.Or(v.names[object.Roles].Resolve(q.Role), q.Role)
	}
	return q
}

// enabledBindings returns those of a principal, and of its enabled groups, that the query asks for.
func (v *view) enabledBindings(p *Principal, q sts.Query) []sts.Binding {
	place := q.Place
	scopes := slices.Compact([]sts.Scope{
		{},
		{Account: place.Account},
		{Account: place.Account, Project: place.Project},
		{Account: place.Account, ARN: place.ARN},
		{Account: place.Account, ARN: q.Resource},
	})
	bindings := v.appendEnabled(nil, p, scopes, q.AllBindings)
	for _, id := range p.LinkedGroups {
		group := v.principals[id]
		if group != nil && group.Enabled {
			bindings = v.appendEnabled(bindings, group, scopes, q.AllBindings)
		}
	}
	return bindings
}

// appendEnabled adds the enabled bindings that name p itself: those in the scopes, or with allScopes in any.
func (v *view) appendEnabled(bindings []sts.Binding, p *Principal, scopes []sts.Scope, allScopes bool) []sts.Binding {
	byScope := v.byHolder[p.holder()]
	if allScopes {
		scopes = slices.Collect(maps.Keys(byScope))
	}
	for i, scope := range scopes {
		inScope := byScope[scope]
		if len(inScope) == 0 {
			continue
		}
		if !allScopes && slices.Contains(scopes[:i], scope) {
			continue // its bindings have been added
		}
		for _, b := range inScope {
			boundRole := v.roles[b.RoleID]
			if b.Enabled && boundRole != nil {
				withRole := b.Binding
				withRole.Role = boundRole.Compiled()
				bindings = append(bindings, withRole)
			}
		}
	}
	return bindings
}

// boundRoles is [Directory.BoundRoles].
func (v *view) boundRoles(id string) (*Principal, []BoundRole) {
	p := v.principals[id]
	if p == nil {
		return nil, nil
	}
	holders := []holder{p.holder()}
	for _, groupID := range p.LinkedGroups {
		if group := v.principals[groupID]; group != nil {
			holders = append(holders, group.holder())
		}
	}
	var all []BoundRole
	for _, h := range holders {
		for _, inScope := range v.byHolder[h] {
			for _, b := range inScope {
				if boundRole := v.roles[b.RoleID]; boundRole != nil {
					all = append(all, BoundRole{Binding: b, Role: boundRole})
				}
			}
		}
	}
	return p, all
}

// appendSets adds to sets those that the policies ask about.
func (v *view) appendSets(
	sets []*policyengine.ReferenceSet, policies ...*policyengine.Policy,
) []*policyengine.ReferenceSet {
	for _, policy := range policies {
		for _, id := range policy.Sets() {
			if set := v.sets[id]; set != nil {
				sets = append(sets, set)
			}
		}
	}
	return sets
}
