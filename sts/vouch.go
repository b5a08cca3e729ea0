package sts

import (
	"cmp"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
)

// Bare claims, and a token that a key broker relays, are only as good as the caller who vouches for them.
// Every tenant's administrator holds that right in its own account, so it must count only there.

// vouchingScope returns the scope in which a caller holds an action that it was allowed on a target:
// the system, or else the target's account.
func (s *Service) vouchingScope(caller Caller, action string, target Target) string {
	account := target.ARN.Account
	target.ARN.Account = SystemAccount
	authority, err := s.Authority(caller)
	if err == nil && authority.Can(action, target) {
		return SystemAccount
	}
	return account
}

// vouchingScopes returns the scope that the caller has vouched in, and those of the
// resources' accounts in which it could have.
func (s *Service) vouchingScopes(caller Caller, a *attested, accesses []access) []string {
	if a.vouchedIn == "" {
		return nil
	}
	scopes := []string{a.vouchedIn}
	authority, err := s.Authority(caller)
	if err != nil || a.vouchedIn == SystemAccount {
		return scopes
	}
	asked := map[string]bool{"": true, a.vouchedIn: true}
	for _, access := range accesses {
		account := access.arn.Account
		if !asked[account] && authority.Can(a.vouchedBy, Target{ARN: ObjectARN(account, "role", "any")}) {
			scopes = append(scopes, account)
		}
		asked[account] = true
	}
	return scopes
}

// tokenCountsFor reports whether an account believes whoever vouched for the token's own claims.
func (s *session) tokenCountsFor(account string) bool {
	scope := s.VouchedIn
	if scope == "" && s.Env.Source == env.SourceAsserted {
		// Tokens of the first release do not say. Their caller held the right at least on the role.
		scope = cmp.Or(s.roleAccount(), SystemAccount)
	}
	return scope == "" || scope == SystemAccount || scope == account
}

// shownCountsFor is tokenCountsFor for the claims that came with the request.
func (s *session) shownCountsFor(account string) bool {
	scopes := s.shownVouchedIn
	return scopes == nil || slices.Contains(scopes, SystemAccount) || slices.Contains(scopes, account)
}

// claimsFor returns the session's claims as an account's roles and resources see them. If the account
// does not believe whoever vouched for them, bare claims are absent and a relayed token is unfresh.
func (s *session) claimsFor(account string) *env.Env {
	if s.env == nil {
		return nil
	}
	believed := s.shownCountsFor(account)
	if s.Env != nil {
		believed = s.tokenCountsFor(account)
	}
	// Beside the token's claims, those that are shown add only their risks.
	shownUnfresh := s.shown != nil && s.shown.Source != env.SourceAsserted && !s.shownCountsFor(account)
	switch {
	case !believed && s.env.Source == env.SourceAsserted:
		return nil
	case !believed, shownUnfresh:
		unfresh := *s.env
		unfresh.AddRisk(env.RiskUnfresh)
		return &unfresh
	default:
		return s.env
	}
}
