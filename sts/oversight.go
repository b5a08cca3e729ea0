package sts

import (
	"cmp"

	"github.com/vouchsafe-sts/vouchsafe/arn"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Actions on records. Each is asked about an account's log, "iam/audit/log", and failing that about the record's resource.
const (
	ActionReadAudit = "iam:ReadAudit"
	ActionExplain   = "iam:ExplainDecision"
)

// remember spares a reader of many records a decision for each.
func (a *Authority) remember(action, about string, can func() bool) bool {
	const most = 4096
	key := [2]string{action, about}
	if _, known := a.oversight[key]; !known {
		if a.oversight == nil || len(a.oversight) > most {
			a.oversight = map[[2]string]bool{}
		}
		answer := can()
		a.oversight[key] = answer
	}
	return a.oversight[key]
}

// Refusal returns the code with which the caller would be refused an action, or none if it may do it.
// Like [Authority.Can], it writes no record.
func (a *Authority) Refusal(action string, target Target) (api.Code, error) {
	_, v, err := a.decide(action, target, nil)
	if err != nil {
		return "", err
	}
	return api.CodeOf(v.err()), nil
}

// Oversees reports whether the caller holds an action on an account's records. The empty account is the system.
func (a *Authority) Oversees(action, account string) bool {
	return a.remember(action, account, func() bool { return a.Can(action, Target{ARN: ObjectARN(account, "audit", "log")}) })
}

func (a *Authority) overseesResource(action, resource string) bool {
	name, err := arn.Parse(resource)
	return a.Oversees(action, name.Account) || err == nil && a.remember(action, resource, func() bool {
		objects, err := a.service.lookup(Query{Resource: resource})
		return err == nil && a.Can(action, ResourceTarget(name, objects.Resource))
	})
}

// Sees reports whether the caller holds an action on a record: for its principal's account, its role's, or its resource.
func (a *Authority) Sees(action string, r *Record) bool {
	return a.Oversees(action, r.Account) || a.Oversees(action, r.RoleAccount) || a.overseesResource(action, cmp.Or(r.About, r.Resource))
}
