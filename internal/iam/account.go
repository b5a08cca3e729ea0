package iam

import (
	"cmp"
	"encoding/json"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// An account is the boundary of a tenant. The one named "system" holds the system's guardrails.
type account struct {
	Meta
	Guardrails json.RawMessage `json:"guardrails,omitzero"`
	// StrictPins makes a pin on a measurement alone count as none.
	StrictPins *bool `json:"strict_pins,omitzero"`
}

func (a *account) owner() *string { return &a.ID }

func (a *account) check(c *checker, old object) error {
	if before, replaces := old.(*account); replaces {
		// A client that does not know the field must not switch it off by leaving it out.
		a.StrictPins = cmp.Or(a.StrictPins, before.StrictPins)
		c.keepIfUnchanged("guardrails", before.Guardrails, a.Guardrails, policyengine.Guardrail)
	}
	return nil
}

// denyAll stands in for guardrails that no longer compile.
var denyAll = mustCompile(`{"statements": [{"effect": "Deny"}]}`, policyengine.Guardrail)

func (a *account) compile(c *checker) (*sts.Account, error) {
	guardrails, err := c.policy("guardrails", a.Guardrails, policyengine.Guardrail)
	if err != nil {
		guardrails = denyAll
	}
	return &sts.Account{ID: a.ID, Guardrails: guardrails, StrictPins: a.StrictPins != nil && *a.StrictPins}, err
}

func (a *account) enter(_ string, c *checker) (func(*view), error) {
	entry, err := a.compile(c)
	return func(v *view) { v.accounts[a.ID] = entry }, err
}

func (a *account) permit(c *checker, _ object) error {
	if c.deleting && a.ID == sts.SystemAccount {
		return errSystemAccount
	} else if c.deleting || strictjson.IsNull(a.Guardrails) {
		return nil
	}
	draft, _ := a.compile(&checker{sets: c.sets}) // it has compiled once already
	sets, err := c.t.loadSets(draft.Guardrails.Sets())
	if err != nil {
		return err
	}
	target := c.t.directory.target(Accounts, a)
	for _, action := range []string{Accounts.Action("Get"), Accounts.Action("Update")} {
		if c.by.Can(action, target) && !c.by.CanUnder(draft, sets, action, target) {
			return invalid("these guardrails would lock you out: they deny you %s on this account, so you could never change them again", action)
		}
	}
	return nil
}
