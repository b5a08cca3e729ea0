package iam

import (
	"fmt"
	"maps"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// count adds an object to what its account uses. The system has no quotas.
func (s *Survey) count(k *Kind, found *stored) {
	account := accountOf(found.object)
	if account == sts.SystemAccount {
		return
	}
	if s.usage[account] == nil {
		s.usage[account] = newAccountUsage()
	}
	s.usage[account].add(k, chargeOf(found), 1)
}

// HasAccount reports whether an account exists.
func (s *Survey) HasAccount(id string) bool { return s.objects[Accounts][id] != nil }

// OverQuota returns a sentence for each quota that an account exceeds.
func (s *Survey) OverQuota(limitsOf Quotas) []string {
	var over []string
	for _, account := range slices.Sorted(maps.Keys(s.usage)) {
		limits := limitsOf(account)
		used := maps.Clone(s.usage[account].amounts)
		for _, held := range s.usage[account].bindings {
			used[quotaBindingsPerPrincipal] = max(used[quotaBindingsPerPrincipal], held)
		}
		for _, name := range slices.Sorted(maps.Keys(used)) {
			if exceeds(limits, name, used[name]) {
				over = append(over, fmt.Sprintf("account %q is over its quota %q: it has %d, and the quota is %d",
					account, name, used[name], limits[name]))
			}
		}
	}
	return over
}
