package quota

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A Charge is what one object counts against its account's quotas, besides being one of its kind.
type Charge struct {
	objectBytes int
	extraCharge
}

// An extraCharge is the part of a charge that most objects do not have.
type extraCharge struct {
	policyBytes int
	secretBytes int
	releases    int
	// holder is the principal of a binding.
	holder string
}

// ChargeOf returns what a stored object counts for.
func ChargeOf(s *object.Stored) Charge {
	// The length of a time varies, and an edit that changes nothing else must not count as growth.
	updatedAt := s.Object.Metadata().UpdatedAt.Format(time.RFC3339Nano)
	c := Charge{objectBytes: len(s.JSON) - len(updatedAt)}
	c.secretBytes = len(s.Hidden.Secret)
	switch o := s.Object.(type) {
	case *object.Account:
		c.policyBytes = policySize(o.Guardrails)
	case *object.Role:
		c.policyBytes = policySize(o.TrustPolicy) + policySize(o.AccessPolicy)
	case *object.Resource:
		c.policyBytes = policySize(o.Policy)
	case *object.ReferenceSet:
		c.releases = len(o.Releases)
	case *object.Binding:
		c.holder = o.PrincipalID
		if o.When != nil {
			c.policyBytes = len(*o.When)
		}
	}
	return c
}

// policySize leaves out white space, as the store does.
func policySize(policy json.RawMessage) int {
	if len(policy) == 0 {
		return 0
	}
	var compact bytes.Buffer
	if json.Compact(&compact, policy) != nil {
		return len(policy)
	}
	return compact.Len()
}

// A Usage is the sum of some charges. It may be a difference, and so negative.
type Usage struct {
	// amounts are by the name of a quota.
	amounts map[string]int
	// bindings are by principal.
	bindings map[string]int
}

func newUsage() *Usage {
	return &Usage{amounts: map[string]int{}, bindings: map[string]int{}}
}

// add counts an object in with a sign of 1, and out with -1.
func (u *Usage) add(k *object.Kind, c Charge, sign int) {
	u.amounts[k.ListName()] += sign
	u.amounts[quotaObjectBytes] += sign * c.objectBytes
	u.amounts[quotaPolicyBytes] += sign * c.policyBytes
	u.amounts[quotaSecretBytes] += sign * c.secretBytes
	u.amounts[quotaReleases] += sign * c.releases
	if c.holder == "" {
		return
	}
	u.bindings[c.holder] += sign
	if u.bindings[c.holder] == 0 {
		delete(u.bindings, c.holder)
	}
}

// Totals has the usage of each account other than the system's, for objects that are only ever added.
type Totals map[string]*Usage

// Add counts an object.
func (all Totals) Add(s *object.Stored) {
	account := object.AccountOf(s.Object)
	if account == sts.SystemAccount {
		return
	}
	if all[account] == nil {
		all[account] = newUsage()
	}
	all[account].add(s.Kind, ChargeOf(s), 1)
}

// OverQuota returns a sentence for each quota that an account exceeds.
func (all Totals) OverQuota(limitsOf Limits) []string {
	var over []string
	for _, account := range slices.Sorted(maps.Keys(all)) {
		limits := limitsOf(account)
		used := maps.Clone(all[account].amounts)
		for _, held := range all[account].bindings {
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
