package policyengine

import (
	"maps"
	"time"
)

// Sharing says whom, outside its own account, a trust policy or a resource's policy could admit.
type Sharing struct {
	// Anyone is set if an Allow lists "*" or pins a workload, and so could admit every account.
	Anyone bool
	// Accounts, Principals and Roles are the ids that the Allows name.
	Accounts, Principals, Roles []string
}

// Sharing returns whom the policy of an account could admit to any of r, now or later.
func (p *Policy) Sharing(owner string, r Reach, now time.Time) Sharing {
	if p == nil {
		return Sharing{}
	}
	var sharing Sharing
	named := names{}
	for _, s := range p.statements {
		if s.deny || s.actionsIn(r, now) == nil {
			continue
		}
		if !sharing.Anyone {
			sharing.Anyone = s.admitsUnnamed(owner)
		}
		maps.Copy(named, s.names)
	}
	delete(named, name{field: accountField, id: owner})
	sharing.Accounts = named.idsOf(accountField)
	sharing.Principals = named.idsOf(principalField)
	sharing.Roles = named.idsOf(roleField)
	return sharing
}
