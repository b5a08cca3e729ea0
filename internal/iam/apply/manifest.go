// Package apply turns a manifest, which declares objects, into the changes that make the store match it.
//
// Each change goes through package rules, and needs the same rights as if it were made alone. All are made in
// one transaction, so either all are committed or none. Applying a manifest again changes nothing. Nothing that was
// disabled, or given an expiry, comes back unless the manifest says so, and the plan then has a warning.
// Pruning never deletes a secret, or the author's or root's own access.
//
// Package manifest reads manifests from files.
package apply

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A Manifest has lists of objects as the API takes them, under names such as "reference_sets".
type Manifest map[string][]json.RawMessage

// CheckListName returns why a manifest cannot have this list, or nil.
func CheckListName(name string) error {
	var known []string
	for _, k := range object.ManifestKinds() {
		known = append(known, k.ListName())
	}
	if !slices.Contains(known, name) {
		return object.Invalid("unknown list %.64q%s", name, suggest.HintOrList(name, known))
	}
	return nil
}

// Size returns how many objects the manifest declares.
func (m Manifest) Size() (objects int) {
	for _, list := range m {
		objects += len(list)
	}
	return objects
}

// WithAccounts returns the manifest, with an empty account for each that its objects are in
// and that it does not declare.
func (m Manifest) WithAccounts() Manifest {
	all, _ := m.declarations() // applying it reports the error
	completed := maps.Clone(m)
	list := object.Accounts.ListName()
	known := map[string]bool{"": true, sts.SystemAccount: true}
	for _, d := range all {
		id := object.OwnerOf(d.Object)
		if !known[id] && d.Kind != object.Accounts {
			completed[list] = append(slices.Clip(completed[list]), fmt.Appendf(nil, `{"id": %q}`, id))
		}
		known[id] = true
	}
	return completed
}

// A declaration is an object of a manifest.
type declaration struct {
	// Ref has the qualified name as its ID until [planner.assignIDs], if the manifest gives one.
	object.Ref
	Object object.Object
	// Place is such as "roles[2]".
	Place string
}

// at says in an error which object it is about.
func at(place string, err error) error {
	refusal, refused := errors.AsType[*api.Error](err)
	if !refused {
		return err
	}
	placed := *refusal
	placed.Message = place + ": " + refusal.Message
	return &placed
}

// declarations reads the objects, in an order in which they can be saved.
func (m Manifest) declarations() (all []declaration, err error) {
	for _, name := range slices.Sorted(maps.Keys(m)) {
		if err := CheckListName(name); err != nil {
			return nil, err
		}
	}
	for _, k := range object.ManifestKinds() {
		some, err := m.declarationsOf(k)
		if err != nil {
			return nil, err
		}
		all = append(all, some...)
	}
	return all, nil
}

// declarationsOf reads one list. It puts groups before their members.
func (m Manifest) declarationsOf(k *object.Kind) ([]declaration, error) {
	var groups, others []declaration
	places := map[string]string{}
	for i, body := range m[k.ListName()] {
		place := fmt.Sprintf("%s[%d]", k.ListName(), i)
		o, err := decodeDeclared(k, body)
		if err != nil {
			return nil, at(place, err)
		}
		id := cmp.Or(o.Metadata().QualifiedID(), o.Metadata().ID)
		if places[id] != "" {
			return nil, at(place, object.Invalid("%s %q is declared twice, first at %s", k.Name, id, places[id]))
		}
		places[id] = place

		d := declaration{Ref: k.Ref(id), Object: o, Place: place}
		p, isPrincipal := o.(*object.Principal)
		if isPrincipal && p.IsGroup() {
			groups = append(groups, d)
		} else {
			others = append(others, d)
		}
	}
	return append(groups, others...), nil
}

// decodeDeclared gives an object without an id one that follows from what it is, so that applying it again finds it.
func decodeDeclared(k *object.Kind, body []byte) (object.Object, error) {
	o, err := object.Decode(k, body, "", "")
	if err != nil {
		return nil, err
	}
	var given struct {
		ID   string `json:"id"`
		ARN  string `json:"arn"`
		Name string `json:"name"`
	}
	readable := strictjson.UnmarshalOwn(body, &given) == nil
	if !readable || given.ID != "" || given.ARN != "" {
		return o, nil
	}
	b, isBinding := o.(*object.Binding)
	switch {
	case given.Name == "" && isBinding:
		b.ID = derivedBindingID(b)
	case given.Name == "":
		return nil, object.Invalid("it needs an id or a name, or applying it again would make another")
	case k == object.Accounts:
		o.Metadata().ID = object.DerivedID(k, given.Name)
	case k != object.Resources: // whose ARN follows from its name
		o.Metadata().ID = object.DerivedID(k, object.AccountOf(o), given.Name)
	}
	return o, nil
}

func derivedBindingID(b *object.Binding) string {
	if object.IsQualified(b.PrincipalID) || object.IsQualified(b.RoleID) {
		return object.TaggedID(object.Bindings, object.AccountOf(b), b.PrincipalID, b.RoleID, b.Scope)
	}
	return object.DerivedID(object.Bindings, b.PrincipalID, b.RoleID, b.Scope)
}
