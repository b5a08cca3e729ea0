package iam

import (
	"bytes"
	"encoding/json"
	"hash/maphash"
	"time"
)

// A charge is what one object counts against its account's quotas, besides being one of its kind.
type charge struct {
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

func chargeOf(s *stored) charge {
	// The length of a time varies, and an edit that changes nothing else must not count as growth.
	updatedAt := s.object.meta().UpdatedAt.Format(time.RFC3339Nano)
	c := charge{objectBytes: len(s.JSON) - len(updatedAt)}
	c.secretBytes = len(s.Hidden.Secret)
	switch o := s.object.(type) {
	case *account:
		c.policyBytes = policySize(o.Guardrails)
	case *role:
		c.policyBytes = policySize(o.TrustPolicy) + policySize(o.AccessPolicy)
	case *resource:
		c.policyBytes = policySize(o.Policy)
	case *referenceSet:
		c.releases = len(o.Releases)
	case *binding:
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

// An accountUsage is the sum of some charges. It may be a difference, and so negative.
type accountUsage struct {
	// amounts are by the name of a quota.
	amounts map[string]int
	// bindings are by principal.
	bindings map[string]int
}

func newAccountUsage() *accountUsage {
	return &accountUsage{amounts: map[string]int{}, bindings: map[string]int{}}
}

// add counts an object in with a sign of 1, and out with -1.
func (u *accountUsage) add(k *Kind, c charge, sign int) {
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

// A usageIndex has what each account uses. It is counted from the objects as the directory
// sees them, so nothing is stored that could drift, and data of any age needs no migration.
type usageIndex struct {
	// An account's number is its place in accounts.
	numbers  map[string]uint32
	accounts []*accountUsage
	// These have each object's charge, by a hash of its key, for when it is replaced.
	// There may be millions, so the first is small and has no pointer.
	charges map[uint64]packedCharge
	extras  map[uint64]extraCharge
}

type packedCharge struct {
	account     uint32
	objectBytes uint32
}

func newUsageIndex() *usageIndex {
	return &usageIndex{
		numbers: map[string]uint32{},
		charges: map[uint64]packedCharge{},
		extras:  map[uint64]extraCharge{},
	}
}

var usageSeed = maphash.MakeSeed()

// withUsage extends an edit of a view, so that it also counts the object. s is nil for one that is deleted.
func withUsage(ref reference, s *stored, edit func(*view)) func(*view) {
	key := maphash.String(usageSeed, ref.key())
	exists := s != nil
	var account string
	var c charge
	if exists {
		account, c = accountOf(s.object), chargeOf(s)
	}
	return func(v *view) {
		edit(v)
		if v.usage == nil {
			return // the view is a draft
		}
		v.usage.remove(ref.kind, key)
		if exists {
			v.usage.put(ref.kind, key, account, c)
		}
	}
}

func (x *usageIndex) put(k *Kind, key uint64, account string, c charge) {
	number, known := x.numbers[account]
	if !known {
		number = uint32(len(x.accounts))
		x.numbers[account] = number
		x.accounts = append(x.accounts, newAccountUsage())
	}
	x.accounts[number].add(k, c, 1)
	x.charges[key] = packedCharge{account: number, objectBytes: uint32(c.objectBytes)}
	if c.extraCharge != (extraCharge{}) {
		x.extras[key] = c.extraCharge
	}
}

func (x *usageIndex) remove(k *Kind, key uint64) {
	packed, counted := x.charges[key]
	if !counted {
		return
	}
	x.accounts[packed.account].add(k, charge{int(packed.objectBytes), x.extras[key]}, -1)
	delete(x.charges, key)
	delete(x.extras, key)
}

// of returns an account's usage, which the caller must not change.
func (x *usageIndex) of(account string) *accountUsage {
	number, known := x.numbers[account]
	if !known {
		return new(accountUsage)
	}
	return x.accounts[number]
}
