package rules

import (
	"cmp"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/txn"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file says who may have an id, given that all accounts draw on the same ones. Policies, revocations and
// audit records name objects by id, so an id that passed to another account would take their trust with it.

// checkNewID applies the rules for the id of a new object.
func (c *Checker) checkNewID() error {
	// The server and its operator are exempt, so that root can always be made again.
	if !c.by.IsServer() {
		if err := c.t.checkIDAvailable(c.by, c.kind, c.subject); err != nil {
			return err
		}
	}
	if c.kind == object.Accounts {
		return c.warnOfFormerAccount(c.subject.Metadata().ID)
	}
	return nil
}

// checkIDAvailable requires that a new object's id was never another account's,
// and that no other account's manifest would derive it.
func (t *Transaction) checkIDAvailable(by txn.Author, k *object.Kind, o object.Object) error {
	id := o.Metadata().ID
	former, err := t.FormerAccount(k, id)
	if err != nil {
		return err
	}
	if former == object.AccountOf(o) {
		return nil
	}
	if former != "" {
		return errDeletedID(by, k, id, former)
	}
	derivable := []*object.Kind{object.Principals, object.Roles, object.ReferenceSets, object.Bindings}
	if !slices.Contains(derivable, k) || !object.IsDerivedForAnother(k, o) {
		return nil
	}
	// An export has the ids of objects that were renamed since. The system's administrators may bring those.
	if by.Can(k.Action("Create"), sts.Target{ARN: sts.ObjectARN("", k.Name, id)}) {
		return nil
	}
	return object.Invalid("the id %q has the form that manifests derive, and does not follow from this object; "+
		"leave it out, or choose another", id)
}

// errDeletedID tells an author who may not see the former account only that the id is taken,
// in the words that a live object would get.
func errDeletedID(by txn.Author, k *object.Kind, id, former string) error {
	if !by.Can(k.Action("Get"), sts.Target{ARN: sts.ObjectARN(former, k.Name, id)}) {
		return object.AlreadyExists(k, id)
	}
	return api.Errorf(api.AlreadyExists,
		"the id %q belonged to a deleted %s of account %q, and never passes to another account", id, k.Name, former)
}

// ChooseID gives an id to a new object whose id was given as <account>/<name>: the name itself if that is free,
// or else the id that a manifest would derive, or else a random one. taken has ids that are about to be used.
func (t *Transaction) ChooseID(k *object.Kind, o object.Object, taken map[object.Ref]bool) (string, error) {
	wanted, _ := object.ParseQualified(o.Metadata().QualifiedID())
	for _, id := range []string{wanted.Name, object.DerivedID(k, wanted.Account, wanted.Name)} {
		isBuiltIn := k == object.Roles && object.IsBuiltInRole(id)
		if !object.IsID(id) || taken[k.Ref(id)] || isBuiltIn {
			continue
		}
		existing, err := t.Load(k, id)
		if err != nil {
			return "", err
		}
		former, err := t.FormerAccount(k, id)
		if err != nil {
			return "", err
		}
		if existing == nil && cmp.Or(former, wanted.Account) == wanted.Account {
			return id, nil
		}
	}
	return k.RandomID(), nil
}

// AssignNewID is the step of creating an object that chooses its id, if that was given as <account>/<name>.
func (t *Transaction) AssignNewID(by txn.Author, k *object.Kind, o object.Object) error {
	m := o.Metadata()
	if m.QualifiedID() == "" {
		return nil
	}
	if err := t.CheckNameFree(k, m.QualifiedID()); err != nil {
		return err
	}
	id, err := t.ChooseID(k, o, nil)
	if err != nil {
		return err
	}
	m.AssignID(id)
	return t.Require(by, k, "Create", o) // a policy may test the id
}

// CheckNameFree refuses an <account>/<name> that finds any object.
func (t *Transaction) CheckNameFree(k *object.Kind, text string) error {
	wanted, _ := object.ParseQualified(text)
	matches, err := t.match(k, wanted)
	if err != nil {
		return err
	}
	if len(matches) > 0 {
		return object.AlreadyExists(k, text)
	}
	return nil
}

// rememberDeletedID keeps the id of an object that is being deleted for its account.
func (t *Transaction) rememberDeletedID(old *object.Stored) {
	if old.Kind.RemembersDeletedIDs() {
		t.Write(store.Op{Key: old.Ref().DeletedIDKey(), Value: []byte(object.AccountOf(old.Object))})
	}
}

// FormerAccount returns the account in which an id was deleted, or "".
func (t *Transaction) FormerAccount(k *object.Kind, id string) (string, error) {
	if !k.RemembersDeletedIDs() {
		return "", nil
	}
	item, err := t.Get(k.Ref(id).DeletedIDKey())
	return string(item.Value), err
}

// warnOfFormerAccount is for a new account. An account is known by its id alone, so
// one that is made again is the same account, which only its author can know to be right.
func (c *Checker) warnOfFormerAccount(id string) error {
	former, err := c.t.FormerAccount(object.Accounts, id)
	if err != nil || former == "" {
		return err
	}
	c.warnf("a deleted account had the id %q: this one gets its ids, its audit records and the trust of "+
		"any policy that names it, so give a different tenant a different id", id)
	return nil
}
