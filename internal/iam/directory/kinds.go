package directory

import (
	"maps"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
)

// This file says how each kind of object gets into a view, and out of it.

// CheckCompiles returns why a stored object allows nothing, or nil.
func CheckCompiles(s *object.Stored) error {
	_, err := compileObject(s)
	return err
}

// compileObject returns the edit that puts an object into a view.
// With an error the edit still works, and the object then allows nothing.
func compileObject(s *object.Stored) (edit, error) {
	put, err := compileByKind(s)
	if !s.Kind.HasQualifiedNames() {
		return put, err
	}
	kind := s.Kind
	id := s.ID()
	name := object.NameOf(s.Object)
	return func(v *view) {
		put(v)
		v.names[kind].Put(id, name)
	}, err
}

func compileByKind(s *object.Stored) (edit, error) {
	switch o := s.Object.(type) {
	case *object.Account:
		compiled, err := o.Compile(s.PolicyNames())
		return func(v *view) { v.accounts[o.ID] = compiled }, err
	case *object.Principal:
		compiled := &Principal{Principal: o.Compile(s.Incarnation), LinkedGroups: slices.Sorted(maps.Keys(s.Links))}
		return func(v *view) { v.principals[o.ID] = compiled }, nil
	case *object.Role:
		lazy, err := newLazyRole(o, s.Incarnation, s.PolicyNames())
		return func(v *view) { v.putRole(lazy) }, err
	case *object.Resource:
		compiled, err := o.Compile(s.PolicyNames())
		entry := newResourceEntry(o.ARN, compiled)
		return func(v *view) { v.resources.put(entry) }, err
	case *object.ReferenceSet:
		compiled, err := o.Compile()
		if err != nil {
			return func(v *view) { delete(v.sets, o.ID) }, err
		}
		return func(v *view) { v.sets[o.ID] = compiled }, nil
	case *object.Binding:
		compiled, err := compileBinding(o, s)
		return func(v *view) { v.putBinding(compiled) }, err
	case *object.APIKey:
		versions := s.Hidden.Versions
		return func(v *view) { v.putKey(o, versions) }, nil
	case *object.Revocation:
		compiled := o.Compile()
		return func(v *view) { v.revocations.Put(compiled) }, nil
	default:
		return func(*view) {}, nil // decisions do not read this kind
	}
}

func compileBinding(b *object.Binding, s *object.Stored) (*Binding, error) {
	compiled, err := b.Compile(s.PolicyNames())
	return &Binding{
		Binding:     compiled,
		PrincipalID: b.PrincipalID,
		RoleID:      b.RoleID,
		Enabled:     *b.Enabled,
		incarnation: s.Links[b.PrincipalID],
	}, err
}

func (v *view) remove(k *object.Kind, id string) {
	if k.HasQualifiedNames() {
		v.names[k].remove(id)
	}
	switch k {
	case object.Accounts:
		delete(v.accounts, id)
	case object.Principals:
		delete(v.principals, id)
	case object.Roles:
		v.removeRole(id)
	case object.Resources:
		v.resources.remove(id)
	case object.ReferenceSets:
		delete(v.sets, id)
	case object.Revocations:
		v.revocations.Remove(id)
	case object.Bindings:
		v.removeBinding(id)
	case object.APIKeys:
		v.removeKey(id)
	}
}

// detach gives a copy of a view its own objects of a kind that a manifest can list.
func (v *view) detach(k *object.Kind) {
	if k.HasQualifiedNames() {
		v.names = maps.Clone(v.names)
		v.names[k] = v.names[k].clone()
	}
	switch k {
	case object.Accounts:
		v.accounts = maps.Clone(v.accounts)
	case object.Principals:
		v.principals = maps.Clone(v.principals)
	case object.Roles:
		v.roles = maps.Clone(v.roles)
		v.assumable = map[string]map[string]*Role{} // no lookup reads it
	case object.Resources:
		v.resources = v.resources.clone()
	case object.ReferenceSets:
		v.sets = maps.Clone(v.sets)
	case object.Bindings:
		shared := v.bindings
		v.bindings = map[string]*Binding{}
		v.byHolder = map[holder]bindingsByScope{}
		for _, b := range shared {
			v.putBinding(b)
		}
	}
}

func (v *view) putRole(r *Role) {
	v.removeRole(r.ID)
	v.roles[r.ID] = r
	if !r.Assumable {
		return
	}
	if v.assumable[r.Account] == nil {
		v.assumable[r.Account] = map[string]*Role{}
	}
	v.assumable[r.Account][r.ID] = r
}

func (v *view) removeRole(id string) {
	r := v.roles[id]
	if r == nil {
		return
	}
	delete(v.roles, id)
	delete(v.assumable[r.Account], id)
	if len(v.assumable[r.Account]) == 0 {
		delete(v.assumable, r.Account)
	}
}

// putKey leaves a disabled key out, so that neither its secret nor its tokens find it.
func (v *view) putKey(key *object.APIKey, versions []object.KeyVersion) {
	v.removeKey(key.ID)
	if !*key.Enabled {
		return
	}
	for _, version := range versions {
		compiled := key.Compile(version)
		v.keysByHash[string(version.Hash)] = compiled
		v.keysByVersion[version.ID] = compiled
		v.keyVersions[key.ID] = versions
	}
}

func (v *view) removeKey(id string) {
	for _, version := range v.keyVersions[id] {
		delete(v.keysByHash, string(version.Hash))
		delete(v.keysByVersion, version.ID)
	}
	delete(v.keyVersions, id)
}

// putBinding keeps a holder's bindings in one scope in the order of their ids.
func (v *view) putBinding(b *Binding) {
	v.removeBinding(b.ID)
	v.bindings[b.ID] = b
	byScope := v.byHolder[b.holder()]
	if byScope == nil {
		byScope = bindingsByScope{}
		v.byHolder[b.holder()] = byScope
	}
	position, _ := slices.BinarySearchFunc(byScope[b.Scope], b.ID, func(other *Binding, id string) int {
		return strings.Compare(other.ID, id)
	})
	byScope[b.Scope] = slices.Insert(byScope[b.Scope], position, b)
}

func (v *view) removeBinding(id string) {
	b := v.bindings[id]
	if b == nil {
		return
	}
	delete(v.bindings, id)
	byScope := v.byHolder[b.holder()]
	byScope[b.Scope] = slices.DeleteFunc(byScope[b.Scope], func(other *Binding) bool { return other == b })
	if len(byScope[b.Scope]) == 0 {
		delete(byScope, b.Scope)
	}
	if len(byScope) == 0 {
		delete(v.byHolder, b.holder())
	}
}
