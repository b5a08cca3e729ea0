package sts

import (
	"cmp"
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// An outcome is how far a request has come.
type outcome uint8

const (
	// outcomeDenied is the zero value, so a verdict that was forgotten denies.
	outcomeDenied outcome = iota
	// outcomePassed means that one check found nothing against the request. It is not an allow.
	outcomePassed
	// outcomeAllowed is set only by [allow].
	outcomeAllowed
)

// A verdict is the result of one check, or of a whole decision. The zero value is a denial.
type verdict struct {
	outcome outcome
	// final marks a denial by one bound role that no other binding can outweigh.
	final bool
	code  api.Code
	// reason is shown to the caller, so it never quotes a policy.
	reason string
	// policy is what the deciding policy said.
	policy policyengine.Result
	// risks are those that were not accepted.
	risks []env.Risk
	// role is the one whose access policy decided, and binding the id of the binding that gave it, if one did.
	role    *Role
	binding string
}

// passed is the verdict of a check that found nothing against the request.
var passed = verdict{outcome: outcomePassed}

// grantedBy is the verdict of a check in which a policy's Allow applied. Later checks can still deny.
func grantedBy(policy policyengine.Result, reason string) verdict {
	return verdict{outcome: outcomePassed, policy: policy, reason: reason}
}

// allow is the one place that builds an allow. It takes a grant that has passed every other check.
// An allow always rests on a policy's Allow, never on the mere absence of a denial.
func allow(grant verdict) verdict {
	if grant.outcome != outcomePassed || !grant.policy.Allowed {
		return deny(api.Internal, "no policy has allowed the request")
	}
	grant.outcome = outcomeAllowed
	return grant
}

// deny is a denial that no policy's statement has caused.
func deny(code api.Code, format string, args ...any) verdict {
	return verdict{code: code, reason: fmt.Sprintf(format, args...)}
}

// deniedBy is a denial by a policy.
func deniedBy(policy policyengine.Result, code api.Code, format string, args ...any) verdict {
	v := deny(code, format, args...)
	v.policy = policy
	return v
}

func (v verdict) denied() bool { return v.outcome == outcomeDenied }

func (v verdict) allowed() bool { return v.outcome == outcomeAllowed }

// denialCode is empty only for an allow, since callers take the absence of a code for one.
func (v verdict) denialCode() api.Code {
	if v.allowed() {
		return ""
	}
	return cmp.Or(v.code, api.Internal)
}

// err is nil only for an allow.
func (v verdict) err() error {
	if v.allowed() {
		return nil
	}
	return &api.Error{Code: v.denialCode(), Message: v.reason, Risks: riskNames(v.risks)}
}

func riskNames(risks []env.Risk) []string {
	var names []string
	for _, risk := range risks {
		names = append(names, string(risk))
	}
	return names
}
