package iam

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// PrincipalID returns the id that an id or a qualified name stands for, or else text as it is.
// It is for a caller who has not signed in: it reads only memory, and takes an ambiguous name for an unknown one.
func (r *Registry) PrincipalID(text string) string {
	var id string
	r.directory.read(func(v *view) { id = v.names[Principals].resolve(text) })
	return cmp.Or(id, text)
}

// maySee reports whether the author may read an object.
func (t *transaction) maySee(by author, k *Kind, o object) bool {
	return by.Authority == nil || by.Can(k.Action("Get"), t.directory.target(k, o))
}

// loadNamed is [transaction.load] for an id or a qualified name.
func (t *transaction) loadNamed(by author, k *Kind, text string) (*stored, error) {
	id, err := t.resolve(by, k, text)
	if err != nil {
		return nil, err
	}
	return t.load(k, id)
}

// resolve returns the id that text, an id or a qualified name, stands for. It authorizes nothing.
//
// A name that no object has comes back as it is, and so is no object's id. So does one that several
// objects have, unless the author may see them: then it is an error.
func (t *transaction) resolve(by author, k *Kind, text string) (string, error) {
	wanted, qualified := parseQualified(text)
	if !qualified || !k.HasQualifiedNames() {
		return text, nil
	}
	matches, err := t.match(k, wanted)
	if err != nil {
		return "", err
	}
	if len(matches) == 1 {
		return matches[0].meta().ID, nil
	}
	var seen []string
	for _, o := range matches {
		if t.maySee(by, k, o) {
			seen = append(seen, o.meta().ID)
		}
	}
	// To one who sees only one of them, the error would tell of the others.
	if len(seen) < 2 {
		return text, nil
	}
	return "", api.Errorf(api.InvalidRequest,
		"the name %.200q is ambiguous: several %ss have it, such as %q and %q; give an id, or rename one",
		text, k.Name, seen[0], seen[1])
}

// mostMatches bounds the work on a name that very many objects share.
const mostMatches = 32

// match returns the account's object with this id, or else those with this name, in the order of their ids.
func (t *transaction) match(k *Kind, wanted qualifiedName) ([]object, error) {
	if k == Roles && wanted.account == sts.SystemAccount && builtIn[wanted.name] != nil {
		return []object{builtIn[wanted.name].role}, nil
	}
	withID, err := t.load(k, wanted.name)
	if err != nil {
		return nil, err
	}
	if withID != nil && accountOf(withID.object) == wanted.account {
		return []object{withID.object}, nil
	}
	ids, err := t.idsNamed(k, wanted)
	if err != nil {
		return nil, err
	}
	var matches []object
	for _, id := range ids {
		found, err := t.load(k, id)
		if err != nil {
			return nil, err
		}
		// This transaction may have renamed or deleted it.
		if found != nil && nameOf(found.object) == wanted {
			matches = append(matches, found.object)
		}
		if len(matches) == mostMatches {
			break
		}
	}
	return matches, nil
}

// idsNamed returns the ids that have a name in the directory, or that this transaction has given it.
func (t *transaction) idsNamed(k *Kind, wanted qualifiedName) ([]string, error) {
	// Another node may just have acknowledged a change that this one has yet to see.
	if !t.namesCurrent {
		if _, err := t.directory.current(t.ctx); err != nil {
			return nil, err
		}
		t.namesCurrent = true
	}
	var ids []string
	t.directory.read(func(v *view) { ids = slices.Clone(v.names[k].byName[wanted]) })
	if t.named != nil {
		ids = append(ids, t.named[k].byName[wanted]...)
	}
	slices.Sort(ids)
	return slices.Compact(ids), nil
}

// noteName lets later objects of this transaction refer to o by its name.
func (t *transaction) noteName(k *Kind, o object) {
	if !k.HasQualifiedNames() {
		return
	}
	if t.named == nil {
		t.named = newNameIndexes()
	}
	t.named[k].put(o.meta().ID, nameOf(o))
}

// filterKinds has the filters, of lists and of the audit log, whose values are ids.
var filterKinds = map[string]*Kind{
	"principal": Principals, "principal_id": Principals, "groups": Principals,
	"role": Roles, "role_id": Roles,
	"api_key": APIKeys, "api_key_id": APIKeys,
}

// FilterKind returns the kind whose id a filter takes, or nil.
func FilterKind(filter string) *Kind { return filterKinds[filter] }

// ResolveFilters returns the query of a list, or of a search of the audit log, with ids in place of qualified names.
func (r *Registry) ResolveFilters(ctx context.Context, authority *sts.Authority, query url.Values) (url.Values, error) {
	t, by := r.begin(ctx), author{Authority: authority}
	resolved := maps.Clone(query)
	for name, values := range query {
		k := filterKinds[name]
		if name == "value" {
			k = revokedKinds[query.Get("claim")]
		}
		if k == nil || len(values) != 1 || !isQualified(values[0]) {
			continue
		}
		id, err := t.resolveFilter(by, k, name, strings.TrimSpace(values[0]))
		if err != nil {
			return nil, err
		}
		resolved.Set(name, id)
	}
	return resolved, nil
}

func (t *transaction) resolveFilter(by author, k *Kind, filter, text string) (string, error) {
	found, err := t.loadNamed(by, k, text)
	if err != nil {
		return "", err
	}
	if filter == "groups" {
		// The text may be a plain label, whose meaning no other account's objects may change.
		group, exists := found.get().(*principal)
		if !exists || group.Type != "group" || !t.maySee(by, k, group) {
			return text, nil
		}
	}
	if found != nil {
		return found.object.meta().ID, nil
	}
	// Records and revocations outlive the objects that they name.
	wanted, _ := parseQualified(text)
	former, err := t.formerAccount(k, wanted.name)
	if err != nil {
		return "", err
	}
	if k == Roles && builtIn[wanted.name] != nil {
		former = sts.SystemAccount
	}
	if former != "" && former == wanted.account {
		return wanted.name, nil
	}
	return text, nil
}

// IsNotFound reports whether a refusal says that this id or name, and no other, was not found.
func IsNotFound(err error, k *Kind, text string) bool {
	refusal, isRefusal := errors.AsType[*api.Error](err)
	if !isRefusal || refusal.Code != api.NotFound {
		return false
	}
	return strings.HasPrefix(refusal.Message, notFound(k, text).Error())
}
