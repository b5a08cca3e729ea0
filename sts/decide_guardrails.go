package sts

import (
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// checkGuardrails is step 4 of a decision. Guardrails have only Deny statements. Those of the system, the
// principal's account and the resource's account apply. accessRole is the role that granted an access.
func (d *decision) checkGuardrails(accessRole *Role) verdict {
	return d.checkGuardrailsWith(d.objects.PrincipalAccount, accessRole)
}

// checkGuardrailsWith asks the guardrails of the system, of principalAccount unless that is nil, and of the owner.
func (d *decision) checkGuardrailsWith(principalAccount *Account, accessRole *Role) verdict {
	objects := d.objects
	if !objects.SystemAccount.hasGuardrails() &&
		!principalAccount.hasGuardrails() &&
		!objects.ResourceAccount.hasGuardrails() {
		return passed
	}

	// A Deny sees every claim and field, whoever wrote it. That can only deny more.
	in := d.guardrailInput(accessRole)
	in.Env = d.session.claims
	in.Boundary = policyengine.Boundary{}
	if v := d.checkGuardrailsOf(objects.SystemAccount, &in); v.denied() {
		return v
	}
	if v := d.checkGuardrailsOf(principalAccount, &in); v.denied() {
		return v
	}
	in.Boundary.HideProfile = d.request.hideProfile
	// A directory has one value for each account, so this only avoids asking the same guardrails twice.
	if objects.ResourceAccount != principalAccount {
		if v := d.checkGuardrailsOf(objects.ResourceAccount, &in); v.denied() {
			return v
		}
	}

	// A guardrail can also demand a claim. Claims that its account does not believe must not satisfy it,
	// so it is asked again without them.
	believed := d.session.claimsFor(in.Resource.Account, objects)
	if believed == d.session.claims {
		// The account believes the claims as they are.
		return passed
	}
	in.Env = believed
	return d.checkGuardrailsOf(objects.ResourceAccount, &in)
}

func (d *decision) checkGuardrailsOf(account *Account, in *policyengine.Input) verdict {
	if !account.hasGuardrails() {
		return passed
	}
	step := Step{Name: stepGuardrail, Kind: "account", ID: account.ID, Account: account.ID}
	answer := d.ask(step, account.Guardrails, in)
	if answer.Denied {
		return deniedBy(answer, api.GuardrailDenied,
			"a guardrail of account %q denies %s", account.ID, in.Request.Action)
	}
	return passed
}
