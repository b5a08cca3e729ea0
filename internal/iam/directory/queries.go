package directory

import (
	"maps"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/quota"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// These queries serve the rules and the reports, and are not for decisions. Unlike [Directory.Lookup] they do not
// check that the view is current. Callers must not change what they return.

// Target returns what an action on o is about.
func (d *Directory) Target(k *object.Kind, o object.Object) sts.Target {
	m := o.Metadata()
	target := sts.Target{
		ARN:   sts.ObjectARN(object.OwnerOf(o), k.Name, m.ID),
		Facts: &sts.Resource{CreatedBy: m.CreatedBy},
	}
	d.mu.RLock()
	defer d.mu.RUnlock()
	o.Locate(d.view, &target)
	return target
}

// WithProject gives a scope that is a registered ARN the project of that resource.
func (d *Directory) WithProject(scope sts.Scope) sts.Scope {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return object.WithProject(d.view, scope)
}

// Account returns nil if there is none with that id.
func (d *Directory) Account(id string) *sts.Account {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.view.accounts[id]
}

// HasAccount reports whether an account exists.
func (d *Directory) HasAccount(id string) bool { return d.Account(id) != nil }

// AccountIDs returns the ids of all accounts, in no order.
func (d *Directory) AccountIDs() []string {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return slices.Collect(maps.Keys(d.view.accounts))
}

// AccountOf returns the account of an account, or of an object with a qualified name. The system's is "system".
func (d *Directory) AccountOf(k *object.Kind, id string) (account string, exists bool) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if k == object.Accounts {
		return id, d.view.accounts[id] != nil
	}
	name, exists := d.view.names[k].byID[id]
	return name.Account, exists
}

// Principal returns nil if there is none with that id.
func (d *Directory) Principal(id string) *Principal {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.view.principals[id]
}

// Resource returns nil for an ARN that is not registered.
func (d *Directory) Resource(name string) (*sts.Resource, error) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.view.resources.get(name)
}

// SetsOf returns the reference sets that a policy asks about.
func (d *Directory) SetsOf(policy *policyengine.Policy) []*policyengine.ReferenceSet {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.view.appendSets(nil, policy)
}

// ResolveName is [NameIndex.Resolve] for a kind that has qualified names.
func (d *Directory) ResolveName(k *object.Kind, text string) string {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.view.names[k].Resolve(text)
}

// IDsNamed is [NameIndex.IDsNamed] for a kind that has qualified names.
func (d *Directory) IDsNamed(k *object.Kind, name object.QualifiedName) []string {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.view.names[k].IDsNamed(name)
}

// Role returns nil if there is none with that id.
func (d *Directory) Role(id string) *Role {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.view.roles[id]
}

// FindRoles returns the roles that match, in no order. matches must not call the directory.
func (d *Directory) FindRoles(matches func(*Role) bool) (roles []*Role) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	for _, one := range d.view.roles {
		if matches(one) {
			roles = append(roles, one)
		}
	}
	return roles
}

// AssumableRoles returns the roles of an account, or with "" of the system, that have a trust policy.
func (d *Directory) AssumableRoles(account string) []*Role {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return slices.Collect(maps.Values(d.view.assumable[account]))
}

// A BoundRole is a binding together with its role.
type BoundRole struct {
	Binding *Binding
	Role    *Role
}

// FindBindings returns the bindings that match, in no order. matches must not call the directory.
func (d *Directory) FindBindings(matches func(BoundRole) bool) (found []BoundRole) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	for _, b := range d.view.bindings {
		bound := BoundRole{Binding: b, Role: d.view.roles[b.RoleID]}
		if bound.Role != nil && matches(bound) {
			found = append(found, bound)
		}
	}
	return found
}

// LookupPrincipal returns the objects about a principal, with its enabled bindings in every scope.
func (d *Directory) LookupPrincipal(id string) sts.Objects {
	d.mu.RLock()
	defer d.mu.RUnlock()
	objects, _ := d.view.lookup(sts.Query{Principal: id, AllBindings: true}) // only reading a resource can fail
	return objects
}

// BoundRoles returns a principal, or nil, with its bindings and its groups'. That includes what is disabled or expired.
func (d *Directory) BoundRoles(id string) (*Principal, []BoundRole) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.view.boundRoles(id)
}

// AllBindings is [Directory.BoundRoles] with the roles compiled, and the scopes of resources given their projects.
func (d *Directory) AllBindings(id string) (*Principal, []sts.Binding) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	p, boundRoles := d.view.boundRoles(id)
	var bindings []sts.Binding
	for _, bound := range boundRoles {
		b := bound.Binding.Binding
		b.Role = bound.Role.Compiled()
		b.Scope = object.WithProject(d.view, b.Scope)
		bindings = append(bindings, b)
	}
	return p, bindings
}

// UsageAfter implements [quota.Counter].
func (d *Directory) UsageAfter(account string, added *quota.Usage) *quota.Usage {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.view.usage.UsageAfter(account, added)
}

// Counts returns how many objects there are of each kind.
func (d *Directory) Counts() map[string]float64 {
	d.mu.RLock()
	defer d.mu.RUnlock()
	v := d.view
	return map[string]float64{
		object.Accounts.Name:      float64(len(v.accounts)),
		object.Principals.Name:    float64(len(v.principals)),
		object.Roles.Name:         float64(len(v.roles) - len(object.BuiltInRoles())),
		object.Resources.Name:     float64(v.resources.len()),
		object.ReferenceSets.Name: float64(len(v.sets)),
		object.Bindings.Name:      float64(len(v.bindings)),
		object.APIKeys.Name:       float64(len(v.keyVersions)),
		object.Revocations.Name:   float64(v.revocations.Len()),
	}
}
