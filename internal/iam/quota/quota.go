// Package quota counts what each account uses, and refuses the changes that would take it over a limit.
//
// A quota refuses only growth, so an account that is over one still decides, edits, deletes and revokes.
// An object counts against the account that it belongs to, which for a binding is that of its scope.
// The system has no quotas. Usage is counted from the objects themselves, so no stored counter can drift.
package quota

import (
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/limit"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// The quota on a kind's objects is named by [object.Kind.ListName]. These are the others.
const (
	quotaReleases             = "releases"
	quotaBindingsPerPrincipal = "bindings_per_principal"
	quotaPolicyBytes          = "policy_bytes"
	quotaSecretBytes          = "secret_bytes"
	quotaObjectBytes          = "object_bytes"
)

// Revoking takes some bytes too, which no quota refuses: a new revocation with its reason, or a changed field.
const (
	revocationAllowance = 16 << 10
	disablingAllowance  = 1 << 10
)

// Limits returns the limits of an account, by the name of the quota. What it leaves out has no limit.
type Limits func(account string) map[string]int

// An Enforcer checks changes against the limits. It is safe for concurrent use.
type Enforcer struct {
	limits atomic.Pointer[Limits]
	// excess paces the revocations of accounts that are over a quota.
	excess *limit.Limiter
}

// NewEnforcer returns one that has no limits yet.
func NewEnforcer() *Enforcer {
	const (
		what      = `revocations in an account that is over its quota "revocations" or "object_bytes"`
		perSecond = 1
		burst     = 1000
	)
	return &Enforcer{excess: limit.New(what, perSecond, burst)}
}

// SetLimits replaces the limits.
func (e *Enforcer) SetLimits(limits Limits) { e.limits.Store(&limits) }

// A Counter knows what the accounts use now.
type Counter interface {
	// UsageAfter is [Index.UsageAfter].
	UsageAfter(account string, added *Usage) *Usage
}

// Check refuses changes that together take an account over a quota, or further over it.
func (e *Enforcer) Check(changes []object.Change, counter Counter, now time.Time) error {
	limitsOf := e.limits.Load()
	if limitsOf == nil {
		return nil
	}
	growths := growthsOf(changes)
	for _, account := range slices.Sorted(maps.Keys(growths)) {
		g := growths[account]
		limits := (*limitsOf)(account)
		totals := counter.UsageAfter(account, g.Usage)
		if err := g.check(totals, limits); err != nil {
			return err
		}
		// Such an account is slowed down and not refused, which would leave it no way to revoke.
		if g.revokesOverQuota(totals, limits) {
			if err := e.excess.Take(account, now); err != nil {
				return err
			}
		}
	}
	return nil
}

// A growth is what a transaction adds to one account.
type growth struct {
	*Usage
	account string
	// allowance is how many of its bytes are there to revoke something.
	allowance int
}

// growthsOf returns them by account.
func growthsOf(changes []object.Change) map[string]*growth {
	all := map[string]*growth{}
	for _, c := range changes {
		account := c.Account()
		if account == sts.SystemAccount {
			continue
		}
		if all[account] == nil {
			all[account] = &growth{Usage: newUsage(), account: account}
		}
		g := all[account]
		if c.Before != nil {
			g.add(c.Kind, ChargeOf(c.Before), -1)
		}
		if c.After != nil {
			g.add(c.Kind, ChargeOf(c.After), 1)
		}
		g.allowance += allowanceFor(c)
	}
	return all
}

// allowanceFor returns how many bytes a change may add without a refusal, because it revokes.
func allowanceFor(c object.Change) int {
	switch {
	case c.Kind == object.Revocations && c.Before == nil:
		return revocationAllowance
	case c.Kind == object.Revocations || c.After == nil || !c.Revokes():
		return 0
	case c.Kind == object.ReferenceSets:
		const perRelease = 64 // an expires_at
		return disablingAllowance + perRelease*len(c.Before.Object.(*object.ReferenceSet).Releases)
	default:
		return disablingAllowance
	}
}

func exceeds(limits map[string]int, name string, total int) bool {
	maximum, limited := limits[name]
	return limited && total > maximum
}

func (g *growth) check(totals *Usage, limits map[string]int) error {
	const remedy = "delete what it no longer needs, or ask the operator to raise the quota"
	for _, name := range slices.Sorted(maps.Keys(g.amounts)) {
		free := 0
		if name == quotaObjectBytes {
			free = g.allowance
		}
		if name == object.Revocations.ListName() || g.amounts[name] <= free {
			continue
		}
		if exceeds(limits, name, totals.amounts[name]) {
			return api.Errorf(api.LimitExceeded,
				"account %q would exceed its quota %q: this adds %d, which makes %d, and the quota is %d; %s",
				g.account, name, g.amounts[name], totals.amounts[name], limits[name], remedy)
		}
	}
	const name = quotaBindingsPerPrincipal
	for _, holder := range slices.Sorted(maps.Keys(g.bindings)) {
		if g.bindings[holder] > 0 && exceeds(limits, name, totals.bindings[holder]) {
			return api.Errorf(api.LimitExceeded,
				"account %q would exceed its quota %q: it would give %d bindings to principal %q, "+
					"and the quota is %d; %s",
				g.account, name, totals.bindings[holder], holder, limits[name], remedy)
		}
	}
	return nil
}

func (g *growth) revokesOverQuota(totals *Usage, limits map[string]int) bool {
	name := object.Revocations.ListName()
	if g.amounts[name] <= 0 {
		return false
	}
	tooMany := exceeds(limits, name, totals.amounts[name])
	tooLarge := exceeds(limits, quotaObjectBytes, totals.amounts[quotaObjectBytes])
	return tooMany || tooLarge
}
