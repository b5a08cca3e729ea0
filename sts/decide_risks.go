package sts

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// checkRisks requires that a role or resource accepts, by name, each risk that the claims have for an account.
// So a debuggable guest or outdated firmware is denied even by a policy that does not mention it.
func (d *decision) checkRisks(object Step, accepted []env.Risk, account string) verdict {
	verified := d.session.claims
	if verified == nil {
		return passed
	}
	// Claims that are absent for the account still bring their risks.
	claims := cmp.Or(d.session.claimsFor(account, d.objects), verified)
	var refused []env.Risk
	for _, risk := range claims.Risks {
		if !slices.Contains(accepted, risk) {
			refused = append(refused, risk)
		}
	}
	if len(refused) == 0 {
		return passed
	}

	causes := d.session.riskCauses
	unfreshOnlyHere := slices.Contains(refused, env.RiskUnfresh) && !slices.Contains(verified.Risks, env.RiskUnfresh)
	if unfreshOnlyHere {
		causes = map[env.Risk]string{
			env.RiskUnfresh: "the key broker that relayed the token is not one of this account or the system",
		}
	}
	return d.denyRisks(object, refused, causes)
}

// denyUnpinned says in which way the Allow that applied falls short of a pin.
func (d *decision) denyUnpinned(object Step, owner *Account, answer policyengine.Result) verdict {
	causes := map[env.Risk]string{}
	switch {
	case answer.FirmwareOnly && owner.hasStrictPins() && !isKnownSharedFirmware(d.session.claims):
		causes[env.RiskUnpinned] = "the policy, or the release that matched, pins a measurement alone, " +
			"and the account has strict_pins"
	case answer.FirmwareOnly:
		causes[env.RiskUnpinned] = "the policy pins a measurement alone, and others may run the same firmware"
	case answer.Unnamed && d.session.token.Authenticated:
		causes[env.RiskUnpinned] = "the policy neither pins a workload nor names the principal's account"
	}
	v := d.denyRisks(object, []env.Risk{env.RiskUnpinned}, causes)
	v.policy = answer
	return v
}

// denyRisks is the denial by an object that does not accept some risks. It gives the cause and the fix of each.
func (d *decision) denyRisks(object Step, risks []env.Risk, causes map[env.Risk]string) verdict {
	step := object
	step.Name = stepRisks
	step.Risks = risks
	step.Reason = "it does not accept " + strings.Join(riskNames(risks), ", nor ")
	d.addStep(step)

	var described []string
	for _, risk := range risks {
		cause := cmp.Or(causes[risk], risk.Meaning())
		described = append(described, fmt.Sprintf("%q (%s; %s)", risk, cause, risk.Remedy()))
	}
	v := deny(api.RiskNotAccepted,
		"%s %q does not accept the risk %s; to accept a risk, add it to the %s's accept_risks",
		object.Kind, object.ID, strings.Join(described, ", nor "), object.Kind)
	v.risks = risks
	return v
}

func isKnownSharedFirmware(claims *env.Env) bool {
	return claims != nil && claims.SharedFirmware != nil && *claims.SharedFirmware
}
