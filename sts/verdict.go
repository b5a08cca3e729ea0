package sts

import (
	"cmp"
	"fmt"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A verdict is the result of one check, or of a whole decision. The zero value is a denial.
type verdict struct {
	allow  bool
	code   api.Code
	reason string // for the caller
	// policy is what the deciding policy said, for the audit log.
	policy  policyengine.Result
	risks   []env.Risk // that were not accepted
	role    *Role
	binding string
}

// passed is the verdict of a check that found nothing against the request.
var passed = verdict{allow: true}

// allowBy returns the verdict of a policy that has allowed, once every other check has passed.
func allowBy(policy policyengine.Result, reason string) verdict {
	return verdict{allow: policy.Allowed, policy: policy, reason: reason}
}

func deny(code api.Code, policy policyengine.Result, format string, args ...any) verdict {
	return verdict{code: code, policy: policy, reason: fmt.Sprintf(format, args...)}
}

// refuse is deny where no policy has decided.
func refuse(code api.Code, format string, args ...any) verdict {
	return deny(code, policyengine.Result{}, format, args...)
}

func (v verdict) allowed() bool { return v.allow }

func (v verdict) err() error {
	if v.allowed() {
		return nil
	}
	return &api.Error{Code: cmp.Or(v.code, api.Internal), Message: v.reason, Risks: riskNames(v.risks)}
}

func riskNames(risks []env.Risk) (names []string) {
	for _, risk := range risks {
		names = append(names, string(risk))
	}
	return names
}
