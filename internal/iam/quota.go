package iam

import (
	"maps"
	"slices"
	"sync/atomic"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/limit"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A quota refuses only growth. So an account that is over one still decides, edits, deletes and revokes.
// An object counts against the account that it belongs to, which for a binding is that of its scope.

// The quota on a kind's objects has the kind's [Kind.ListName]. These are the others.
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
	switchOffAllowance  = 1 << 10
)

// Quotas returns the limits of an account, by name. What it leaves out has no limit.
type Quotas func(account string) map[string]int

// quotas are those that a registry enforces.
type quotas struct {
	current atomic.Pointer[Quotas]
	// excess paces the revocations of accounts that are over a quota.
	excess *limit.Limiter
}

func newQuotas() *quotas {
	const what = `revocations in an account that is over its quota "revocations" or "object_bytes"`
	return &quotas{excess: limit.New(what, 1, 1000)}
}

// SetQuotas replaces the quotas. A registry has none until this is called.
func (r *Registry) SetQuotas(q Quotas) { r.quotas.current.Store(&q) }

// A growth is what a transaction adds to one account.
type growth struct {
	*accountUsage
	account string
	// allowance is how many of its bytes are there to revoke something.
	allowance int
}

// growths returns them by account. The system has no quotas.
func (t *transaction) growths() map[string]*growth {
	all := map[string]*growth{}
	for _, c := range t.changes {
		account := c.account()
		if account == sts.SystemAccount {
			continue
		}
		if all[account] == nil {
			all[account] = &growth{accountUsage: newAccountUsage(), account: account}
		}
		g := all[account]
		if c.before != nil {
			g.add(c.kind, chargeOf(c.before), -1)
		}
		if c.after != nil {
			g.add(c.kind, chargeOf(c.after), 1)
		}
		g.allowance += c.allowance()
	}
	return all
}

func (c objectChange) allowance() int {
	switch {
	case c.kind == Revocations && c.before == nil:
		return revocationAllowance
	case c.kind == Revocations || c.after == nil || !c.revokes():
		return 0
	case c.kind == ReferenceSets:
		const perRelease = 64 // an expires_at
		return switchOffAllowance + perRelease*len(c.before.object.(*referenceSet).Releases)
	default:
		return switchOffAllowance
	}
}

// checkQuotas refuses a transaction that takes an account over a quota, or further over it.
func (t *transaction) checkQuotas() error {
	limitsOf := t.quotas.current.Load()
	if limitsOf == nil {
		return nil
	}
	growths := t.growths()
	for _, account := range slices.Sorted(maps.Keys(growths)) {
		g := growths[account]
		limits := (*limitsOf)(account)
		totals := t.directory.usageAfter(g)
		if err := g.check(totals, limits); err != nil {
			return err
		}
		if err := t.paceRevocations(g, totals, limits); err != nil {
			return err
		}
	}
	return nil
}

// usageAfter returns what the account would use of each thing that the growth touches.
func (d *Directory) usageAfter(g *growth) *accountUsage {
	totals := newAccountUsage()
	d.read(func(v *view) {
		used := v.usage.of(g.account)
		for name, added := range g.amounts {
			totals.amounts[name] = used.amounts[name] + added
		}
		for holder, added := range g.bindings {
			totals.bindings[holder] = used.bindings[holder] + added
		}
	})
	return totals
}

func exceeds(limits map[string]int, name string, total int) bool {
	most, limited := limits[name]
	return limited && total > most
}

func (g *growth) check(totals *accountUsage, limits map[string]int) error {
	const remedy = "delete what it no longer needs, or ask the operator to raise the quota"
	for _, name := range slices.Sorted(maps.Keys(g.amounts)) {
		free := 0
		if name == quotaObjectBytes {
			free = g.allowance
		}
		if name == Revocations.ListName() || g.amounts[name] <= free {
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
				"account %q would exceed its quota %q: it would give %d bindings to principal %q, and the quota is %d; %s",
				g.account, name, totals.bindings[holder], holder, limits[name], remedy)
		}
	}
	return nil
}

// paceRevocations slows down an account that revokes while it is over a quota. Refusing would leave it no way to.
func (t *transaction) paceRevocations(g *growth, totals *accountUsage, limits map[string]int) error {
	name := Revocations.ListName()
	if g.amounts[name] <= 0 {
		return nil
	}
	if exceeds(limits, name, totals.amounts[name]) || exceeds(limits, quotaObjectBytes, totals.amounts[quotaObjectBytes]) {
		return t.quotas.excess.Take(g.account, t.now)
	}
	return nil
}
