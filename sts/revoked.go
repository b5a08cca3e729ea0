package sts

import (
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file applies revocations to a session. Those of the system, of the principal's account and of
// the role's account end the token everywhere. Any other account's only keep it from that account.

// maxRevokedIn bounds [token.RevokedIn], so that other accounts cannot make a token too large to sign.
const maxRevokedIn = 16

// everyOtherAccount stands in [token.RevokedIn] for a list that has grown past that.
const everyOtherAccount = "*"

// checkValid checks that a token's principal, role and API key are still there, and that nothing ends it.
func (s *Service) checkValid(current *session) error {
	if err := current.token.stands(current.Objects, current.now); err != nil {
		return invalidToken(err)
	}
	own := current.Principal.Account
	var bindings []Binding
	if current.token.Role == "" && current.Revocations.revokesRoleAfter(current.Epoch, "", own) {
		all, err := s.allBindings(current)
		if err != nil {
			return err
		}
		// Or another account could end the token, by binding a role that is about to be revoked.
		bindings = inScopes(all, "", own)
	}
	if v := current.checkRevoked(bindings, "", own, current.roleAccount()); !v.allowed() {
		return v.err()
	}
	return current.checkRevokedEarlier(current.roleAccount()).err()
}

// allBindings returns the live bindings of a session's principal, in any scope.
func (s *Service) allBindings(current *session) ([]Binding, error) {
	if current.allBindingsAt != 0 && current.allBindingsAt == current.Revision {
		return current.allBindings, nil
	}
	objects, err := s.lookup(Query{Principal: current.Subject, AllBindings: true})
	if err != nil {
		return nil, err
	}
	current.allBindings, current.allBindingsAt = current.live(objects.Bindings), current.Revision
	return current.allBindings, nil
}

// live leaves out the bindings that had expired before the token was issued, and so never gave it anything.
func (s *session) live(bindings []Binding) []Binding {
	return slices.DeleteFunc(slices.Clone(bindings), func(b Binding) bool {
		return !b.ExpiresAt.IsZero() && b.ExpiresAt.Unix() < s.IssuedAt
	})
}

func inScopes(bindings []Binding, accounts ...string) []Binding {
	return slices.DeleteFunc(slices.Clone(bindings), func(b Binding) bool { return !slices.Contains(accounts, b.Scope.Account) })
}

// checkRevokedAt checks the revocations that keep the session from another account's role or resource.
func (s *session) checkRevokedAt(account string) verdict {
	own := s.Principal.Account
	if account == "" || account == own || account == s.roleAccount() {
		return passed // checkValid has covered these
	}
	var bindings []Binding
	if s.Revocations.revokesRoleAfter(s.Epoch, "", own, account) {
		bindings = s.live(s.Bindings)
	}
	if v := s.checkRevoked(bindings, "", own, account); !v.allowed() {
		return v
	}
	return s.checkRevokedEarlier(account)
}

// checkRevoked looks for a revocation by one of the accounts. The system is the empty account.
func (s *session) checkRevoked(bindings []Binding, accounts ...string) verdict {
	h := holder{token: s.token, groups: s.Groups, bindings: bindings}
	r := s.Revocations.find(h, s.env, accounts...)
	if r == nil && s.shown != nil {
		r = s.Revocations.find(h, s.shown, accounts...)
	}
	if r == nil {
		return passed
	}
	var what string
	switch {
	case r.Claim == ClaimTokenID:
		what = "the token is revoked"
	case r.Claim == ClaimPrincipal && r.Value == s.Subject:
		what = "the principal's earlier tokens are revoked"
	case r.Claim == ClaimPrincipal:
		what = "the earlier tokens of the group's members are revoked"
	case r.Claim == ClaimRole:
		what = "the role's earlier tokens are revoked"
	default:
		what = "a value of env." + r.Claim + " is revoked"
	}
	return refuse(api.Revoked, "%s, by revocation %q", what, r.ID)
}

// checkRevokedEarlier keeps a token from an account that had revoked the one that it was exchanged for.
func (s *session) checkRevokedEarlier(account string) verdict {
	if account == "" || account == s.Tenant {
		return passed
	}
	if slices.Contains(s.RevokedIn, account) || slices.Contains(s.RevokedIn, everyOtherAccount) {
		return refuse(api.Revoked, "account %q has revoked the token that this one was exchanged for; sign in again", account)
	}
	return passed
}

// revokedIn returns the other accounts from which revocations keep a principal's own token. A token that
// is exchanged for it carries them on. So they cannot block the exchange, and the exchange does not undo them.
func (s *Service) revokedIn(current *session) ([]string, error) {
	candidates := current.Revocations.accountsNaming(holder{token: current.token, groups: current.Groups})
	var bindings []Binding
	if current.Revocations.latest() > current.Epoch {
		var err error
		bindings, err = s.allBindings(current)
		if err != nil {
			return nil, err
		}
	}
	// An account is affected by the bindings in its scope, and by those of its roles.
	affecting := map[string][]Binding{}
	for _, b := range bindings {
		affecting[b.Scope.Account] = append(affecting[b.Scope.Account], b)
		affecting[b.Role.Account] = append(affecting[b.Role.Account], b)
		candidates = append(candidates, b.Scope.Account, b.Role.Account)
	}
	slices.Sort(candidates)

	accounts := slices.Clone(current.RevokedIn)
	for _, account := range slices.Compact(candidates) {
		if account == "" || account == current.Tenant || slices.Contains(accounts, account) {
			continue
		}
		if !current.checkRevoked(affecting[account], "", current.Tenant, account).allowed() {
			accounts = append(accounts, account)
		}
	}
	if len(accounts) > maxRevokedIn {
		return []string{everyOtherAccount}, nil
	}
	return accounts, nil
}
