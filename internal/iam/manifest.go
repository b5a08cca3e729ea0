package iam

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A Manifest has lists of objects as the API takes them, under names such as "reference_sets".
type Manifest map[string][]json.RawMessage

// ManifestKinds returns the kinds that a manifest can list, each after those that it may use.
func ManifestKinds() []*Kind {
	return slices.DeleteFunc(Kinds(), func(k *Kind) bool { return k == APIKeys || k == Revocations })
}

// ListName returns the plural as a JSON member.
func (k *Kind) ListName() string { return k.Member() + "s" }

// CheckListName returns why a manifest cannot have this list, or nil.
func CheckListName(name string) error {
	var known []string
	for _, k := range ManifestKinds() {
		known = append(known, k.ListName())
	}
	if !slices.Contains(known, name) {
		return invalid("unknown list %.64q%s", name, suggest.HintOrList(name, known))
	}
	return nil
}

// WithAccounts returns the manifest, with an empty account for each that its objects are in and that it does not declare.
func (m Manifest) WithAccounts() Manifest {
	all, _ := m.declarations() // applying it reports that
	whole, known := maps.Clone(m), map[string]bool{"": true, sts.SystemAccount: true}
	for _, d := range all {
		if id := *d.object.owner(); !known[id] && d.kind != Accounts {
			whole[Accounts.ListName()] = append(slices.Clip(whole[Accounts.ListName()]), fmt.Appendf(nil, `{"id": %q}`, id))
		}
		known[*d.object.owner()] = true
	}
	return whole
}

// A declared is an object of a manifest.
type declared struct {
	reference
	object object
	place  string // such as "roles[2]"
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
func (m Manifest) declarations() (all []declared, err error) {
	for _, name := range slices.Sorted(maps.Keys(m)) {
		if err := CheckListName(name); err != nil {
			return nil, err
		}
	}
	places := map[reference]string{}
	for _, k := range ManifestKinds() {
		var groups, others []declared
		for i, body := range m[k.ListName()] {
			d := declared{place: fmt.Sprintf("%s[%d]", k.ListName(), i)}
			if d.object, err = decodeDeclared(k, body); err != nil {
				return nil, at(d.place, err)
			}
			d.reference = reference{k, cmp.Or(d.object.meta().qualifiedID, d.object.meta().ID)}
			if places[d.reference] != "" {
				return nil, at(d.place, invalid("%s %q is declared twice, first at %s", k.Name, d.id, places[d.reference]))
			}
			places[d.reference] = d.place
			if p, isPrincipal := d.object.(*principal); isPrincipal && p.Type == "group" {
				groups = append(groups, d)
			} else {
				others = append(others, d)
			}
		}
		all = append(append(all, groups...), others...)
	}
	return all, nil
}

// decodeDeclared gives an object without an id one that follows from what it is, so that applying it again finds it.
func decodeDeclared(k *Kind, body []byte) (object, error) {
	o, err := decode(k, body, "", "")
	var given struct {
		ID   string `json:"id"`
		ARN  string `json:"arn"`
		Name string `json:"name"`
	}
	if err != nil || strictjson.UnmarshalOwn(body, &given) != nil || given.ID+given.ARN != "" {
		return o, err
	}
	b, isBinding := o.(*binding)
	switch {
	case given.Name == "" && isBinding && (isQualified(b.PrincipalID) || isQualified(b.RoleID)):
		b.ID = taggedID(k, accountOf(b), b.PrincipalID, b.RoleID, b.Scope)
	case given.Name == "" && isBinding:
		b.ID = derivedID(k, b.PrincipalID, b.RoleID, b.Scope)
	case given.Name == "":
		return nil, invalid("it needs an id or a name, or applying it again would make another")
	case k == Accounts:
		o.meta().ID = derivedID(k, given.Name)
	case k != Resources:
		o.meta().ID = derivedID(k, accountOf(o), given.Name)
	}
	return o, nil
}

// serverFields are those of an object that a manifest leaves out.
var serverFields = []string{"created_at", "created_by", "updated_at", "warnings", "has_secret"}

// Declared returns an object as a manifest has it: without what the server sets, and without empty fields.
func Declared(stored json.RawMessage) map[string]any {
	var object map[string]any
	_ = strictjson.UnmarshalOwn(stored, &object) // nothing gives nil
	maps.DeleteFunc(object, func(name string, value any) bool {
		encoded, _ := strictjson.Marshal(value) // it was decoded from JSON
		isPolicy := slices.Contains([]string{"trust_policy", "access_policy", "policy", "guardrails", "when"}, name)
		return slices.Contains(serverFields, name) || value == nil || !isPolicy && slices.Contains([]string{`""`, "[]", "{}", `{"values":{}}`}, string(encoded))
	})
	return object
}
