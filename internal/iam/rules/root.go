package rules

import (
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/txn"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// Bootstrap makes the system's account, and root with its API key, unless the store has had them.
// It calls keep with the key's secret before the commit, so that no crash leaves a root whose key nobody has.
func (t *Transaction) Bootstrap(keep func(secret string) error) error {
	existing, err := t.Load(object.Accounts, sts.SystemAccount)
	if err != nil || existing != nil {
		return err
	}
	by := txn.Author{PrincipalID: object.RootID}
	system := &object.Account{Meta: object.Meta{ID: sts.SystemAccount, Name: sts.SystemAccount}}
	if err := t.put(t.newChecker(by, object.Accounts, system, nil)); err != nil {
		return err
	}
	return t.MakeRoot(by, keep)
}

// MakeRoot leaves root enabled, an administrator, and with one key that is new. It calls keep with the key's secret.
func (t *Transaction) MakeRoot(by txn.Author, keep func(secret string) error) error {
	old, err := t.Load(object.Principals, object.RootID)
	if err != nil {
		return err
	}
	root, exists := old.ObjectOrNil().(*object.Principal)
	if !exists {
		root = &object.Principal{
			Meta:      object.Meta{ID: object.RootID, Name: object.RootID},
			AccountID: sts.SystemAccount,
			Type:      object.TypeService,
		}
	}
	root.Enabled = new(true)
	if err := t.put(t.newChecker(by, object.Principals, root, old)); err != nil {
		return err
	}
	_, err = t.recreate(by, object.Bindings, &object.Binding{
		Meta:        object.Meta{ID: "bind-root"},
		PrincipalID: object.RootID,
		RoleID:      object.SystemAdmin,
		Scope:       sts.SystemAccount,
	})
	if err != nil {
		return err
	}
	key, err := t.recreate(by, object.APIKeys, &object.APIKey{
		Meta:        object.Meta{ID: "key-root", Name: object.RootID},
		AccountID:   sts.SystemAccount,
		PrincipalID: object.RootID,
	})
	if err != nil {
		return err
	}
	return keep(key.Secret)
}

// recreate saves o as a new object, after deleting any that has its id.
func (t *Transaction) recreate(by txn.Author, k *object.Kind, o object.Object) (*Saved, error) {
	old, err := t.Load(k, o.Metadata().ID)
	if err != nil {
		return nil, err
	}
	if old != nil {
		if err := t.Delete(by, old); err != nil {
			return nil, err
		}
	}
	return t.Save(by, k, o, nil)
}
