package sts

import (
	"fmt"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file says whether a token with a good signature is still valid.
//
// A revocation by the system, the principal's account or the role's account applies everywhere. Any other
// account's revocation only keeps the token from that account, so that no tenant can lock out another.
//
//   - [checkValid] applies the first kind, whenever a token is used.
//   - [revokedByOtherAccount] applies the second, when a decision comes to that account's role or resource.
//   - [Service.inheritRevocations] carries the second over to a token that is exchanged for this one.

const (
	// systemScope is the account of the system's revocations, roles and bindings. In ARNs it is [SystemAccount].
	systemScope = ""
	// maxRevokedIn bounds [token.RevokedIn], so that other accounts cannot make a token too large to sign.
	maxRevokedIn = 16
	// everyOtherAccount stands in [token.RevokedIn] for a list that has grown past that.
	everyOtherAccount = "*"
)

// validateToken checks a token of any audience: that it is valid, and that its role, if it has one, still
// trusts it. If the signature is good the token is returned even with an error, for the audit record.
func (s *Service) validateToken(signed string, now time.Time) (*token, *Objects, error) {
	t, err := s.tokens.verify(signed, anyAudience, now)
	if err != nil {
		return t, nil, invalidToken(err)
	}
	query := t.query()
	objects, err := s.lookup(query)
	if err != nil {
		return t, nil, err
	}
	if objects.Role != nil && objects.Role.Account != t.Tenant {
		// The role is another account's, whose guardrails apply to an exchange.
		query.Place.Account = objects.Role.Account
		objects, err = s.lookup(query)
		if err != nil {
			return t, nil, err
		}
	}
	current := newSession(t)
	if err := s.lookupAndCheckValid(objects, &current, now); err != nil {
		return t, nil, err
	}
	if t.Role != "" {
		if kept := decide(objects, &current, &request{purpose: forKeeping, now: now}); !kept.allowed() {
			return t, nil, kept.err()
		}
	}
	return t, objects, nil
}

// checkUsable checks that a session's token is valid, and came with a proof if its role requires one.
func checkUsable(objects *Objects, heldBindings []Binding, s *session, now time.Time) error {
	if err := checkValid(objects, heldBindings, s, now); err != nil {
		return err
	}
	return checkProofRequirement(objects.Role, s.proven)
}

// checkValid checks that what a token was issued to is still there, and that no revocation applies everywhere.
// heldBindings come from [Service.lookupHeldBindings], and are nil for a role token.
func checkValid(objects *Objects, heldBindings []Binding, s *session, now time.Time) error {
	if err := s.token.checkSubjects(objects, now); err != nil {
		return invalidToken(err)
	}
	roleAccount := objects.roleAccountID()
	reason := revokedBy(objects, heldBindings, s, systemScope, objects.Principal.Account, roleAccount)
	if reason == "" {
		reason = s.token.inheritedRevocation(roleAccount)
	}
	if reason != "" {
		return api.Errorf(api.Revoked, "%s", reason)
	}
	return nil
}

// lookupAndCheckValid is [checkValid] with the lookup that it needs.
func (s *Service) lookupAndCheckValid(objects *Objects, current *session, now time.Time) error {
	held, err := s.lookupHeldBindings(objects, current.token)
	if err != nil {
		return err
	}
	return checkValid(objects, held, current, now)
}

// checkSubjects checks the token's principal, role and API key. Comparing incarnations keeps
// an old token from coming back to life when its id is created again.
func (t *token) checkSubjects(objects *Objects, now time.Time) error {
	principal := objects.Principal
	if principal == nil || principal.Incarnation != t.SubjectIncarnation {
		return fmt.Errorf("its principal %q was deleted", t.Subject)
	}
	if !principal.Enabled {
		return fmt.Errorf("its principal %q is disabled", t.Subject)
	}
	if t.Role != "" && (objects.Role == nil || objects.Role.Incarnation != t.RoleIncarnation) {
		return fmt.Errorf("its role %q was deleted", t.Role)
	}
	if t.APIKeyID == "" {
		return nil
	}
	if !objects.APIKey.isValidAt(now) {
		return fmt.Errorf("its API key %q was deleted, disabled or rotated, or has expired", t.APIKeyID)
	}
	if t.Role != "" && !scopesInclude(objects.APIKey.Scopes, policyengine.AssumeRole) {
		return fmt.Errorf("its API key %q no longer has the scope %s", t.APIKeyID, policyengine.AssumeRole)
	}
	return nil
}

// lookupHeldBindings returns the bindings through which the revocation of a role revokes a token everywhere.
// It looks nothing up unless some role was revoked after the token was issued.
func (s *Service) lookupHeldBindings(objects *Objects, t *token) ([]Binding, error) {
	if t.Role != "" || objects.Principal == nil {
		return nil, nil
	}
	own := objects.Principal.Account
	if !objects.Revocations.revokesRoleAfter(t.Epoch, systemScope, own) {
		return nil, nil
	}
	all, err := s.lookupAllBindings(t)
	if err != nil {
		return nil, err
	}
	// Other accounts' bindings are left out, or they could revoke the token by binding a role that is revoked.
	return slices.DeleteFunc(all, func(b Binding) bool {
		return b.Scope.Account != systemScope && b.Scope.Account != own
	}), nil
}

// lookupAllBindings returns a new list of the bindings that a token has had, in any scope.
func (s *Service) lookupAllBindings(t *token) ([]Binding, error) {
	objects, err := s.lookup(Query{Principal: t.Subject, AllBindings: true})
	if err != nil {
		return nil, err
	}
	return t.everHeld(objects.Bindings), nil
}

// everHeld leaves out the bindings that had expired before the token was issued, and so never gave it anything.
func (t *token) everHeld(bindings []Binding) []Binding {
	return slices.DeleteFunc(slices.Clone(bindings), func(b Binding) bool {
		return !b.ExpiresAt.IsZero() && b.ExpiresAt.Unix() < t.IssuedAt
	})
}

// revokedByOtherAccount returns why a valid session may not use an account's role or resource, or "".
func revokedByOtherAccount(objects *Objects, s *session, account string) string {
	own := objects.Principal.Account
	if account == systemScope || account == own || account == objects.roleAccountID() {
		// checkValid has applied the revocations of these.
		return ""
	}
	var bindings []Binding
	if objects.Revocations.revokesRoleAfter(s.token.Epoch, systemScope, own, account) {
		bindings = s.token.everHeld(objects.Bindings)
	}
	if reason := revokedBy(objects, bindings, s, systemScope, own, account); reason != "" {
		return reason
	}
	return s.token.inheritedRevocation(account)
}

// revokedBy describes a revocation of the session by one of the accounts, or returns "".
func revokedBy(objects *Objects, bindings []Binding, s *session, accounts ...string) string {
	h := holder{token: s.token, groups: objects.Groups, bindings: bindings}
	r := objects.Revocations.find(h, s.claims, accounts...)
	if r == nil && s.presented.claims != nil {
		r = objects.Revocations.find(h, s.presented.claims, accounts...)
	}
	if r == nil {
		return ""
	}
	var what string
	switch {
	case r.Claim == ClaimTokenID:
		what = "the token is revoked"
	case r.Claim == ClaimPrincipal && r.Value == s.token.Subject:
		what = "the principal's earlier tokens are revoked"
	case r.Claim == ClaimPrincipal:
		what = "the earlier tokens of the group's members are revoked"
	case r.Claim == ClaimRole:
		what = "the role's earlier tokens are revoked"
	default:
		what = "a value of env." + r.Claim + " is revoked"
	}
	return fmt.Sprintf("%s, by revocation %q", what, r.ID)
}

// inheritedRevocation describes an account's revocation of the token that this one was exchanged for, or returns "".
func (t *token) inheritedRevocation(account string) string {
	if account == systemScope || account == t.Tenant {
		return ""
	}
	if !slices.Contains(t.RevokedIn, account) && !slices.Contains(t.RevokedIn, everyOtherAccount) {
		return ""
	}
	return fmt.Sprintf("account %q has revoked the token that this one was exchanged for; sign in again", account)
}

// inheritRevocations checks a principal's own token, which is about to be exchanged for a new one, and returns
// that one's [token.RevokedIn]. So another account's revocation neither blocks the exchange nor is undone by it.
// old is nil if no token is exchanged.
func (s *Service) inheritRevocations(objects *Objects, old *token, now time.Time) ([]string, error) {
	if old == nil {
		return nil, nil
	}
	current := newSession(old)
	if err := s.lookupAndCheckValid(objects, &current, now); err != nil {
		return nil, err
	}
	var bindings []Binding
	if objects.Revocations.latest() > old.Epoch {
		var err error
		bindings, err = s.lookupAllBindings(old)
		if err != nil {
			return nil, err
		}
	}
	return revokingAccounts(objects, bindings, &current), nil
}

// revokingAccounts returns the other accounts that revocations keep a session from.
func revokingAccounts(objects *Objects, bindings []Binding, s *session) []string {
	t := s.token
	candidates := objects.Revocations.accountsNaming(holder{token: t, groups: objects.Groups})
	// An account is affected by the bindings in its scope, and by those of its roles.
	affecting := map[string][]Binding{}
	for _, b := range bindings {
		affecting[b.Scope.Account] = append(affecting[b.Scope.Account], b)
		affecting[b.Role.Account] = append(affecting[b.Role.Account], b)
		candidates = append(candidates, b.Scope.Account, b.Role.Account)
	}
	slices.Sort(candidates)

	accounts := slices.Clone(t.RevokedIn)
	for _, account := range slices.Compact(candidates) {
		if account == systemScope || account == t.Tenant || slices.Contains(accounts, account) {
			continue
		}
		if revokedBy(objects, affecting[account], s, systemScope, t.Tenant, account) != "" {
			accounts = append(accounts, account)
		}
	}
	if len(accounts) > maxRevokedIn {
		return []string{everyOtherAccount}
	}
	return accounts
}
