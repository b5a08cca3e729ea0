package sts

import (
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

// What a [Revocation] can name besides a path in env.
const (
	ClaimTokenID   = "jti"
	ClaimPrincipal = "principal"
	ClaimRole      = "role"
)

// A Revocation ends the sessions that have a value in a claim.
type Revocation struct {
	ID string
	// Account limits it to that account's roles and resources. Empty, it covers everything.
	Account string
	// Claim is as [env.Path.String] gives it, and Value as [fmt.Sprint] does.
	Claim, Value string
	// Sequence is above that of every earlier revocation. One of a principal or
	// role ends only the tokens that were issued before it. That includes the
	// tokens of a group's members, and those that hold a role through a binding.
	Sequence int64
	// Spares, if set, is the id of one token that it does not end.
	Spares string
}

// Revocations is an index whose size does not slow a decision. The zero value is empty. It is safe for concurrent use.
type Revocations struct {
	mu      sync.RWMutex
	byID    map[string]*Revocation
	byValue map[claimValue]map[string][]*Revocation // and then by account
	paths   []revokedPath                           // the typed claims that any revocation names
	extras  int                                     // how many name a path below "claims"

	// lastSequence is the highest that a revocation of a principal or role has had.
	lastSequence int64
	// lastOfRole is the same for roles alone, by the account that revoked.
	lastOfRole map[string]int64
}

type claimValue struct{ claim, value string }

type revokedPath struct {
	env.Path
	name  string
	count int
}

// Put adds a revocation, or replaces the one with its id.
func (x *Revocations) Put(r Revocation) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.remove(r.ID); x.byID == nil {
		x.byID, x.byValue = map[string]*Revocation{}, map[claimValue]map[string][]*Revocation{}
		x.lastOfRole = map[string]int64{}
	}
	key := claimValue{r.Claim, r.Value}
	if x.byValue[key] == nil {
		x.byValue[key] = map[string][]*Revocation{}
	}
	x.byID[r.ID], x.byValue[key][r.Account] = &r, append(x.byValue[key][r.Account], &r)
	x.count(r.Claim, 1)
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
	key := claimValue{r.Claim, r.Value}
	accounts := x.byValue[key]
	if accounts[r.Account] = slices.DeleteFunc(accounts[r.Account], func(other *Revocation) bool { return other == r }); len(accounts[r.Account]) == 0 {
		delete(accounts, r.Account)
	}
	if len(accounts) == 0 {
		delete(x.byValue, key)
	}
	delete(x.byID, id)
	x.count(r.Claim, -1)
}

func (x *Revocations) count(claim string, change int) {
	if strings.HasPrefix(claim, "claims.") {
		x.extras += change
	} else if i := slices.IndexFunc(x.paths, func(p revokedPath) bool { return p.name == claim }); i >= 0 {
		if x.paths[i].count += change; x.paths[i].count == 0 {
			x.paths = slices.Delete(x.paths, i, i+1)
		}
	} else if path, err := env.ParsePath(claim); err == nil {
		x.paths = append(x.paths, revokedPath{path, claim, 1})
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

// accountsNaming returns the accounts that have revoked a holder's token, principal or groups at any time.
func (x *Revocations) accountsNaming(h holder) []string {
	if x == nil {
		return nil
	}
	x.mu.RLock()
	defer x.mu.RUnlock()
	accounts := slices.Collect(maps.Keys(x.byValue[claimValue{ClaimTokenID, h.ID}]))
	for _, id := range append([]string{h.Subject}, h.groups...) {
		accounts = slices.AppendSeq(accounts, maps.Keys(x.byValue[claimValue{ClaimPrincipal, id}]))
	}
	return accounts
}

// A holder is all that a revocation can name of a session, besides its claims.
type holder struct {
	*token
	groups   []string
	bindings []Binding
}

// find returns a revocation, by one of the accounts, of a holder or of the given claims.
func (x *Revocations) find(h holder, claims *env.Env, accounts ...string) *Revocation {
	if x == nil {
		return nil
	}
	x.mu.RLock()
	defer x.mu.RUnlock()
	if len(x.byID) == 0 {
		return nil
	}
	s := search{x: x, accounts: accounts, tokenID: h.ID}
	if x.lastSequence > h.Epoch {
		for _, group := range h.groups {
			s.look(ClaimPrincipal, group, h.Epoch)
		}
		for i := range h.bindings {
			s.look(ClaimRole, h.bindings[i].Role.ID, h.Epoch)
		}
	}
	s.look(ClaimTokenID, h.ID, 0)
	s.look(ClaimPrincipal, h.Subject, h.Epoch)
	s.look(ClaimRole, h.Role, h.Epoch)
	for _, path := range x.paths {
		s.walk(path.name, path.Value(claims))
	}
	if x.extras > 0 && claims != nil {
		s.walk("claims", claims.Claims)
	}
	return s.found
}

type search struct {
	x        *Revocations
	accounts []string
	tokenID  string
	found    *Revocation
}

func (s *search) look(claim, value string, after int64) {
	if byAccount := s.x.byValue[claimValue{claim, value}]; byAccount != nil {
		for _, account := range s.accounts {
			for _, r := range byAccount[account] {
				if (after == 0 || r.Sequence > after) && (r.Spares == "" || r.Spares != s.tokenID) {
					s.found = r
					return
				}
			}
		}
	}
}

func (s *search) walk(claim string, value any) {
	switch value := value.(type) {
	case nil:
	case string:
		s.look(claim, value, 0)
	case []any:
		for _, element := range value {
			s.walk(claim, element)
		}
	case map[string]any:
		for name, member := range value {
			s.walk(claim+"."+name, member)
		}
	default:
		s.look(claim, fmt.Sprint(value), 0)
	}
}

// Ends reports whether a revocation by one of the accounts names the session in an audit record. The system is the empty account.
func (x *Revocations) Ends(r *Record, accounts ...string) bool {
	return x.EndsWith(r, Objects{}, accounts...)
}

// EndsWith is [Revocations.Ends] given the principal's groups and bindings, through which a revocation can name it too.
func (x *Revocations) EndsWith(r *Record, objects Objects, accounts ...string) bool {
	h := holder{token: &token{ID: r.TokenID, Subject: r.Principal, Role: r.Role, Epoch: r.Epoch}, groups: objects.Groups}
	if r.Query().Role == "" {
		h.bindings = objects.Bindings
	}
	return x.find(h, r.Env, accounts...) != nil || r.Shown != nil && x.find(h, r.Shown, accounts...) != nil
}

// newTokenID returns a UUID of version 8 that begins with the token's expiry, so that a revocation knows when it may go.
func newTokenID(expiry time.Time) string {
	id := uuid.New()
	copy(id[:6], binary.BigEndian.AppendUint64(nil, uint64(expiry.Unix()))[2:])
	id[6] = id[6]&0x0f | 0x80
	return id.String()
}

// TokenExpiry returns when the token with this "jti" expires, if it has the form of ours.
func TokenExpiry(tokenID string) (expiry time.Time, ours bool) {
	id, err := uuid.Parse(tokenID)
	if err != nil || id.Version() != 8 || id.String() != tokenID {
		return time.Time{}, false
	}
	return time.Unix(int64(binary.BigEndian.Uint64(id[:])>>16), 0).UTC(), true
}
