package iam

import "github.com/vouchsafe-sts/vouchsafe/sts"

// An account is the boundary of a tenant.
type account struct {
	Meta
}

func (a *account) owner() *string { return &a.ID }

func (a *account) check(*checker, object) error {
	if a.ID == sts.SystemAccount {
		return errSystemAccount
	}
	return nil
}

func (a *account) enter(string, *checker) (func(*view), error) {
	entry := &sts.Account{ID: a.ID}
	return func(v *view) { v.accounts[a.ID] = entry }, nil
}
