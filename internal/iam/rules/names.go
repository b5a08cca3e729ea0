package rules

import (
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/directory"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/txn"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file finds the objects that <account>/<name> stands for.

// LoadNamed is [txn.Txn.Load] for an id or a qualified name.
func (t *Transaction) LoadNamed(by txn.Author, k *object.Kind, text string) (*object.Stored, error) {
	id, err := t.Resolve(by, k, text)
	if err != nil {
		return nil, err
	}
	return t.Load(k, id)
}

// Resolve returns the id that text, an id or a qualified name, stands for. It authorizes nothing.
//
// A name that no object has comes back as it is, and so is no object's id. So does one that several
// objects have, unless the author may see them: then it is an error.
func (t *Transaction) Resolve(by txn.Author, k *object.Kind, text string) (string, error) {
	wanted, qualified := object.ParseQualified(text)
	if !qualified || !k.HasQualifiedNames() {
		return text, nil
	}
	matches, err := t.match(k, wanted)
	if err != nil {
		return "", err
	}
	if len(matches) == 1 {
		return matches[0].Metadata().ID, nil
	}
	var seen []string
	for _, o := range matches {
		if t.Can(by, k, "Get", o) {
			seen = append(seen, o.Metadata().ID)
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

// maxMatches bounds the work on a name that very many objects share.
const maxMatches = 32

// match returns the account's object with this id, or else those with this name, in the order of their ids.
func (t *Transaction) match(k *object.Kind, wanted object.QualifiedName) ([]object.Object, error) {
	if k == object.Roles && wanted.Account == sts.SystemAccount && object.IsBuiltInRole(wanted.Name) {
		return []object.Object{object.BuiltInRole(wanted.Name).Role}, nil
	}
	withID, err := t.Load(k, wanted.Name)
	if err != nil {
		return nil, err
	}
	if withID != nil && object.AccountOf(withID.Object) == wanted.Account {
		return []object.Object{withID.Object}, nil
	}
	ids, err := t.idsNamed(k, wanted)
	if err != nil {
		return nil, err
	}
	var matches []object.Object
	for _, id := range ids {
		found, err := t.Load(k, id)
		if err != nil {
			return nil, err
		}
		// This transaction may have renamed or deleted it.
		if found != nil && object.NameOf(found.Object) == wanted {
			matches = append(matches, found.Object)
		}
		if len(matches) == maxMatches {
			break
		}
	}
	return matches, nil
}

// idsNamed returns the ids that have a name in the directory, or that this transaction has given it.
func (t *Transaction) idsNamed(k *object.Kind, wanted object.QualifiedName) ([]string, error) {
	// Another node may just have acknowledged a change that this one has yet to see.
	if !t.namesCurrent {
		if _, err := t.Directory.Current(t.Ctx); err != nil {
			return nil, err
		}
		t.namesCurrent = true
	}
	ids := t.Directory.IDsNamed(k, wanted)
	if t.named != nil {
		ids = append(ids, t.named[k].IDsNamed(wanted)...)
	}
	slices.Sort(ids)
	return slices.Compact(ids), nil
}

// indexName lets later objects of this transaction refer to o by its name.
func (t *Transaction) indexName(k *object.Kind, o object.Object) {
	if !k.HasQualifiedNames() {
		return
	}
	if t.named == nil {
		t.named = directory.NewNameIndexes()
	}
	t.named[k].Put(o.Metadata().ID, object.NameOf(o))
}

// resolveField replaces a qualified name with its id. An object for which usable, if not nil,
// is false counts as missing, so that no later error gives its id away.
func (c *Checker) resolveField(k *object.Kind, field *string, usable func(object.Object) bool) error {
	if !object.IsQualified(*field) {
		return nil
	}
	id, err := c.t.Resolve(c.by, k, *field)
	if err != nil {
		return err
	}
	if k == object.Roles && object.IsBuiltInRole(id) {
		*field = id
		return nil
	}
	found, err := c.t.Load(k, id)
	if err != nil {
		return err
	}
	if found == nil {
		return object.NotFound(k, *field)
	}
	if usable != nil && !usable(found.Object) {
		return object.NotFound(k, *field)
	}
	*field = id
	return nil
}
