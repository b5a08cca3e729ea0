package sts

import (
	"cmp"

	"github.com/vouchsafe-sts/vouchsafe/arn"
)

// Actions on records. Each is asked about an account's log, "iam/audit/log",
// and failing that about the record's resource.
const (
	ActionReadAudit = "iam:ReadAudit"
	ActionExplain   = "iam:ExplainDecision"
)

// maxCachedOversight bounds the memory of one search through many accounts' or resources' records.
const maxCachedOversight = 4096

// An oversightKey is an action, and the account or the ARN whose records it is about.
type oversightKey struct{ action, about string }

// Sees reports whether the caller has permission for an action on a record:
// in its principal's account, in its role's, or on its resource.
func (a *Authority) Sees(action string, r *Record) bool {
	return a.Oversees(action, r.Account) || a.Oversees(action, r.RoleAccount) || a.overseesResourceOf(action, r)
}

// Oversees reports whether the caller has permission for an action on an account's records.
// The empty account is the system.
func (a *Authority) Oversees(action, account string) bool {
	return a.cached(oversightKey{action, account}, func() bool {
		return a.Can(action, Target{ARN: ObjectARN(account, "audit", "log")})
	})
}

// overseesResourceOf reports whether the caller has permission for an action on the records of a record's resource.
func (a *Authority) overseesResourceOf(action string, r *Record) bool {
	resource := cmp.Or(r.About, r.Resource)
	name, err := arn.Parse(resource)
	if err != nil {
		// A name that is not an ARN belongs to the system.
		return a.Oversees(action, systemScope)
	}
	if a.Oversees(action, name.Account) {
		return true
	}
	return a.cached(oversightKey{action, resource}, func() bool {
		objects, err := a.service.lookup(Query{Resource: resource})
		return err == nil && a.Can(action, ResourceTarget(name, objects.Resource))
	})
}

// cached spares a reader of many records a decision for each.
func (a *Authority) cached(key oversightKey, ask func() bool) bool {
	if answer, known := a.oversight[key]; known {
		return answer
	}
	if a.oversight == nil || len(a.oversight) > maxCachedOversight {
		a.oversight = map[oversightKey]bool{}
	}
	answer := ask()
	a.oversight[key] = answer
	return answer
}
