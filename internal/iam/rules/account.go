package rules

import (
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

type accountRules struct {
	noRules
	*object.Account
}

// checkAuthor keeps an author from locking itself out with guardrails, which only the operator could then clear.
func (a accountRules) checkAuthor(c *Checker) error {
	if c.deleting && a.ID == sts.SystemAccount {
		return object.ErrSystemAccount
	}
	if c.deleting || strictjson.IsNull(a.Guardrails) {
		return nil
	}
	proposed, _ := a.Compile(object.PolicyNames{Sets: c.sets}) // it has compiled once already
	sets, err := c.t.loadSets(proposed.Guardrails.Sets())
	if err != nil {
		return err
	}
	target := c.t.Directory.Target(object.Accounts, a.Account)
	for _, action := range []string{object.Accounts.Action("Get"), object.Accounts.Action("Update")} {
		if c.by.Can(action, target) && !c.by.CanUnder(proposed, sets, action, target) {
			return object.Invalid("these guardrails would lock you out: they deny you %s on this account, "+
				"so you could never change them again", action)
		}
	}
	return nil
}
