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

// actionGetSecret releases the secret that a resource holds.
const actionGetSecret = "secret:Get"

// checkRisks requires that a role or resource accepts each risk that the claims have for an account.
func (s *session) checkRisks(of Step, accepted []env.Risk, account string) verdict {
	// Claims that are absent for the account still bring their risks.
	claims := cmp.Or(s.claimsFor(account), s.env)
	if claims == nil {
		return passed
	}
	var refused []env.Risk
	for _, risk := range claims.Risks {
		if !slices.Contains(accepted, risk) {
			refused = append(refused, risk)
		}
	}
	if refused == nil {
		return passed
	}
	causes := s.causes
	if slices.Contains(refused, env.RiskUnfresh) && !slices.Contains(s.env.Risks, env.RiskUnfresh) {
		causes = map[env.Risk]string{env.RiskUnfresh: "the key broker that relayed the token is not one of this account or the system"}
	}
	return s.refuseRisks(of, refused, causes)
}

// refuseUnpinned says in which way the Allow that applied falls short of a pin.
func (s *session) refuseUnpinned(of Step, result policyengine.Result) verdict {
	causes := map[env.Risk]string{}
	switch {
	case result.FirmwareOnly:
		causes[env.RiskUnpinned] = "the policy pins a measurement alone, and others may run the same firmware"
	case result.Unnamed && s.Authenticated:
		causes[env.RiskUnpinned] = "the policy neither pins a workload nor names the principal's account"
	}
	v := s.refuseRisks(of, []env.Risk{env.RiskUnpinned}, causes)
	v.policy = result
	return v
}

// checkPlaintext keeps a secret from crossing accounts in the clear. Whoever runs the guest's
// machine could read it, and attestation is meant to rule out exactly that.
func (s *session) checkPlaintext(role *Role, in *policyengine.Input) verdict {
	if !s.plaintext || in.Request.Action != actionGetSecret {
		return passed
	}
	owner := in.Resource.Account
	crosses := s.Principal.Account != owner || role.Account != "" && role.Account != owner
	if !crosses || s.Resource != nil && slices.Contains(s.Resource.AcceptRisks, env.RiskPlaintext) {
		return passed
	}
	return s.refuseRisks(resourceStep(in), []env.Risk{env.RiskPlaintext}, nil)
}

func (s *session) refuseRisks(of Step, risks []env.Risk, causes map[env.Risk]string) verdict {
	var each []string
	for _, risk := range risks {
		cause := cmp.Or(causes[risk], risk.Meaning())
		each = append(each, fmt.Sprintf("%q (%s; %s)", risk, cause, risk.Remedy()))
	}
	v := refuse(api.RiskNotAccepted, "%s %q does not accept the risk %s; to accept a risk, add it to the %s's accept_risks",
		of.Kind, of.ID, strings.Join(each, ", nor "), of.Kind)
	v.risks = risks
	of.Name = stepRisks
	of.Risks = risks
	of.Reason = "it does not accept " + strings.Join(riskNames(risks), ", nor ")
	s.note(of)
	return v
}
