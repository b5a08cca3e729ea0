package sts

import (
	"slices"
	"strings"
	"sync"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

// What a [Revocation] can name besides a path in env.
const (
	ClaimTokenID   = "jti"
	ClaimPrincipal = "principal"
	ClaimRole      = "role"
)

// A Revocation revokes the tokens that have a value in a claim.
type Revocation struct {
	ID string
	// Account limits it to that account's roles and resources. Empty, it covers everything.
	Account string
	// Claim is as [env.Path.String] gives it, and Value as [fmt.Sprint] does.
	Claim, Value string
	// Sequence is above that of every earlier revocation. One of a principal or
	// role revokes only the tokens that were issued before it. That includes the
	// tokens of a group's members, and those that have a role through a binding.
	Sequence int64
	// Spares, if set, is the id of one token that it does not revoke.
	Spares string
}

// Revocations is an index whose size does not slow a decision. The zero value is empty.
// It is safe for concurrent use.
type Revocations struct {
	mu   sync.RWMutex
	byID map[string]*Revocation
	// byValue has them by what they name, and then by account.
	byValue map[claimValue]map[string][]*Revocation
	// paths are the typed claims that some revocation names. A search reads only these of a session.
	paths []revokedPath
	// extraClaims counts those that name a path below "claims", where a search must read every value.
	extraClaims int

	// lastSequence is the highest that a revocation of a principal or role has had.
	lastSequence int64
	// lastOfRole is the same for roles alone, by the account that revoked.
	lastOfRole map[string]int64
}

type claimValue struct{ claim, value string }

type revokedPath struct {
	path env.Path
	name string
	// count is how many revocations name it.
	count int
}

// Put adds a revocation, or replaces the one with its id.
func (x *Revocations) Put(r Revocation) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.byID == nil {
		x.byID = map[string]*Revocation{}
		x.byValue = map[claimValue]map[string][]*Revocation{}
		x.lastOfRole = map[string]int64{}
	}
	x.remove(r.ID)

	key := claimValue{r.Claim, r.Value}
	if x.byValue[key] == nil {
		x.byValue[key] = map[string][]*Revocation{}
	}
	x.byID[r.ID] = &r
	x.byValue[key][r.Account] = append(x.byValue[key][r.Account], &r)
	x.countClaim(r.Claim, 1)
	if r.Claim == ClaimPrincipal || r.Claim == ClaimRole {
		x.lastSequence = max(x.lastSequence, r.Sequence)
	}
	if r.Claim == ClaimRole {
		x.lastOfRole[r.Account] = max(x.lastOfRole[r.Account], r.Sequence)
	}
}

// Len returns how many there are.
func (x *Revocations) Len() int {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return len(x.byID)
}

// Remove lifts a revocation.
func (x *Revocations) Remove(id string) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.remove(id)
}

func (x *Revocations) remove(id string) {
	r := x.byID[id]
	if r == nil {
		return
	}
	delete(x.byID, id)
	x.countClaim(r.Claim, -1)

	key := claimValue{r.Claim, r.Value}
	byAccount := x.byValue[key]
	byAccount[r.Account] = slices.DeleteFunc(byAccount[r.Account], func(other *Revocation) bool { return other == r })
	if len(byAccount[r.Account]) == 0 {
		delete(byAccount, r.Account)
	}
	if len(byAccount) == 0 {
		delete(x.byValue, key)
	}
}

// countClaim keeps paths and extraClaims up to date, as a revocation of a claim comes or goes.
func (x *Revocations) countClaim(claim string, change int) {
	if strings.HasPrefix(claim, "claims.") {
		x.extraClaims += change
		return
	}
	i := slices.IndexFunc(x.paths, func(p revokedPath) bool { return p.name == claim })
	if i >= 0 {
		x.paths[i].count += change
		if x.paths[i].count == 0 {
			x.paths = slices.Delete(x.paths, i, i+1)
		}
		return
	}
	// A token's id, a principal and a role are not paths in env.
	if path, err := env.ParsePath(claim); err == nil {
		x.paths = append(x.paths, revokedPath{path: path, name: claim, count: 1})
	}
}

// latest returns what a token that is issued now must carry to outlive the revocations of principals and roles.
// It covers them all, since a binding or a group can bring the token any of them later.
func (x *Revocations) latest() int64 {
	if x == nil {
		return 0
	}
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.lastSequence
}

// revokesRoleAfter reports whether one of the accounts may have revoked some role since an epoch.
func (x *Revocations) revokesRoleAfter(epoch int64, accounts ...string) bool {
	if x == nil {
		return false
	}
	x.mu.RLock()
	defer x.mu.RUnlock()
	return slices.ContainsFunc(accounts, func(account string) bool { return x.lastOfRole[account] > epoch })
}
