package iam

import (
	"context"

	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// RootID is the principal that the first start makes.
const RootID = "root"

// Bootstrap makes the system's account, and root with its API key, unless the store has had them.
// It calls keep with the key's secret first, so that no crash leaves a root whose key nobody has.
func (r *Registry) Bootstrap(ctx context.Context, keep func(secret string) error) error {
	err := r.transact(ctx, func(t *transaction) error {
		if existing, err := t.load(Accounts, sts.SystemAccount); err != nil || existing != nil {
			return err
		}
		by := author{principal: RootID}
		if err := t.put(Accounts, &account{Meta: Meta{ID: sts.SystemAccount, Name: sts.SystemAccount}}, t.newChecker(by, sts.SystemAccount, nil)); err != nil {
			return err
		}
		return t.makeRoot(by, keep)
	})
	if err != nil {
		return err
	}
	_, err = r.directory.current(ctx) // another server may have been first
	return err
}

// makeRoot leaves root enabled, an administrator, and with one key that is new.
func (t *transaction) makeRoot(by author, keep func(secret string) error) error {
	old, err := t.load(Principals, RootID)
	root, _ := old.get().(*principal)
	if err != nil {
		return err
	} else if root == nil {
		root = &principal{Meta: Meta{ID: RootID, Name: RootID}, AccountID: sts.SystemAccount, Type: "service"}
	}
	root.Enabled = new(true)
	if err := t.put(Principals, root, t.newChecker(by, root.AccountID, old)); err != nil {
		return err
	}
	var entry *Entry
	for _, k := range []*Kind{Bindings, APIKeys} {
		o := map[*Kind]object{
			Bindings: &binding{Meta: Meta{ID: "bind-root"}, PrincipalID: RootID, RoleID: SystemAdmin, Scope: sts.SystemAccount},
			APIKeys:  &apiKey{Meta: Meta{ID: "key-root", Name: RootID}, AccountID: sts.SystemAccount, PrincipalID: RootID},
		}[k]
		if old, err = t.load(k, o.meta().ID); err == nil && old != nil {
			err = t.delete(by, k, old)
		}
		if err == nil {
			entry, err = t.save(by, k, o, nil, nil)
		}
		if err != nil {
			return err
		}
	}
	return keep(entry.Secret)
}
