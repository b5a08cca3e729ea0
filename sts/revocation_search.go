package sts

import (
	"fmt"
	"maps"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

// A holder is all that a revocation can name of a session, besides its claims.
type holder struct {
	token    *token
	groups   []string
	bindings []Binding
}

// find returns a revocation, by one of the accounts, of a holder or of the given claims. It may be nil.
func (x *Revocations) find(h holder, claims *env.Env, accounts ...string) *Revocation {
	if x == nil {
		return nil
	}
	x.mu.RLock()
	defer x.mu.RUnlock()
	if len(x.byID) == 0 {
		return nil
	}

	t := h.token
	s := revocationSearch{index: x, accounts: accounts, tokenID: t.ID}
	if x.lastSequence > t.Epoch {
		for _, group := range h.groups {
			s.match(ClaimPrincipal, group, t.Epoch)
		}
		for i := range h.bindings {
			s.match(ClaimRole, h.bindings[i].Role.ID, t.Epoch)
		}
	}
	s.match(ClaimTokenID, t.ID, anyEpoch)
	s.match(ClaimPrincipal, t.Subject, t.Epoch)
	s.match(ClaimRole, t.Role, t.Epoch)
	for _, revoked := range x.paths {
		s.matchAll(revoked.name, revoked.path.Value(claims))
	}
	if x.extraClaims > 0 && claims != nil {
		s.matchAll("claims", claims.Claims)
	}
	return s.found
}

// anyEpoch is for what stays revoked in later tokens too, such as a measurement.
const anyEpoch = 0

type revocationSearch struct {
	index    *Revocations
	accounts []string
	tokenID  string
	found    *Revocation
}

// match looks for a revocation of one value that came after an epoch.
func (s *revocationSearch) match(claim, value string, epoch int64) {
	byAccount := s.index.byValue[claimValue{claim, value}]
	if byAccount == nil {
		return
	}
	for _, account := range s.accounts {
		for _, r := range byAccount[account] {
			isLater := epoch == anyEpoch || r.Sequence > epoch
			isSpared := r.Spares != "" && r.Spares == s.tokenID
			if isLater && !isSpared {
				s.found = r
				return
			}
		}
	}
}

// matchAll is match for every value within a claim, which may be a list or an object.
func (s *revocationSearch) matchAll(claim string, value any) {
	switch value := value.(type) {
	case nil:
	case string:
		s.match(claim, value, anyEpoch)
	case []any:
		for _, element := range value {
			s.matchAll(claim, element)
		}
	case map[string]any:
		for name, field := range value {
			s.matchAll(claim+"."+name, field)
		}
	default:
		s.match(claim, fmt.Sprint(value), anyEpoch)
	}
}

// revokesPrincipalAfter reports whether the system or a principal's own account has revoked it since an epoch.
func (x *Revocations) revokesPrincipalAfter(epoch int64, principal *Principal) bool {
	h := holder{token: &token{Subject: principal.ID, Epoch: epoch}}
	return x.find(h, nil, systemScope, principal.Account) != nil
}

// accountsNaming returns the accounts that have revoked a holder's token, principal or groups at any time.
func (x *Revocations) accountsNaming(h holder) []string {
	if x == nil {
		return nil
	}
	x.mu.RLock()
	defer x.mu.RUnlock()
	named := []claimValue{{ClaimTokenID, h.token.ID}, {ClaimPrincipal, h.token.Subject}}
	for _, group := range h.groups {
		named = append(named, claimValue{ClaimPrincipal, group})
	}
	var accounts []string
	for _, key := range named {
		accounts = slices.AppendSeq(accounts, maps.Keys(x.byValue[key]))
	}
	return accounts
}

// Ends reports whether a revocation by one of the accounts applies to the session in an audit record.
// The system is the empty account.
func (x *Revocations) Ends(r *Record, accounts ...string) bool {
	return x.EndsWith(r, Objects{}, accounts...)
}

// EndsWith is [Revocations.Ends] given the principal's groups and bindings, through which a revocation can apply too.
func (x *Revocations) EndsWith(r *Record, objects Objects, accounts ...string) bool {
	t := &token{ID: r.TokenID, Subject: r.Principal, Role: r.Role, Epoch: r.Epoch}
	h := holder{token: t, groups: objects.Groups}
	if r.Query().Role == "" {
		h.bindings = objects.Bindings
	}
	if x.find(h, r.Env, accounts...) != nil {
		return true
	}
	return r.Shown != nil && x.find(h, r.Shown, accounts...) != nil
}
