package apply

import (
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
)

// assignIDs replaces the ids that a manifest gives as <account>/<name>. Each means the object that
// has this qualified name, or else a new one.
func (p *planner) assignIDs(all []declaration) error {
	// taken has each object by its id, and by the qualified names that will find it.
	taken := map[object.Ref]bool{}
	for _, d := range all {
		if d.Object.Metadata().QualifiedID() != "" {
			continue
		}
		qualifiedID := object.QualifiedName{Account: object.AccountOf(d.Object), Name: d.ID}
		taken[d.Ref] = true
		taken[d.Kind.Ref(qualifiedID.String())] = true
		taken[d.Kind.Ref(object.NameOf(d.Object).String())] = true
	}
	for i, d := range all {
		if d.Object.Metadata().QualifiedID() == "" {
			continue
		}
		id, err := p.idFor(d, taken)
		if err != nil {
			return at(d.Place, err)
		}
		if taken[d.Kind.Ref(id)] {
			return at(d.Place, errDeclaredTwice(d))
		}
		d.Object.Metadata().AssignID(id)
		all[i].ID = id
		taken[all[i].Ref] = true
	}
	return nil
}

func (p *planner) idFor(d declaration, taken map[object.Ref]bool) (string, error) {
	m := d.Object.Metadata()
	existing, err := p.t.LoadNamed(p.by, d.Kind, m.QualifiedID())
	if err != nil {
		return "", err
	}
	if p.knows(existing) {
		return existing.ID(), nil
	}
	// Only those who may create such an object learn whether the name is in use.
	m.CreatedBy = p.by.PrincipalID
	if err := p.t.Require(p.by, d.Kind, "Create", d.Object); err != nil {
		return "", err
	}
	if err := p.t.CheckNameFree(d.Kind, m.QualifiedID()); err != nil {
		return "", err
	}
	if taken[d.Ref] {
		return "", errDeclaredTwice(d)
	}
	return p.t.ChooseID(d.Kind, d.Object, taken)
}

func errDeclaredTwice(d declaration) error {
	return object.Invalid("%s %.200q is declared twice, also by its id or its name", d.Kind.Name, d.ID)
}
