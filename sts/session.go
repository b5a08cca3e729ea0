package sts

import (
	"cmp"
	"slices"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A session is a verified token, with the credentials that came with one request.
// It is complete before a decision begins, and no decision changes it.
type session struct {
	token *token
	// claims are the token's attested claims or, if it has none, the presented ones. They are nil without
	// attestation. A policy must get them through [session.claimsFor].
	claims *env.Env
	// presented is the attestation that came with an evaluation, if any did.
	presented presentedAttestation
	// riskCauses says why the claims have each risk. It is known only in the request that verified them.
	riskCauses map[env.Risk]string

	// proven is set if a valid DPoP proof came with the request.
	proven bool
	// plaintext is set if the session is attested, and has no key that a secret could be encrypted to.
	plaintext bool
	// askedByID is set if a service asks about the principal by id, so that no token's scopes apply.
	askedByID bool
}

// A presentedAttestation came with an evaluation, and not inside the token.
type presentedAttestation struct {
	claims *env.Env
	// vouchedIn lists the scopes in which the caller may vouch for the claims. It is nil if nobody had to.
	vouchedIn []string
	// keyBound is set if the attestation names the key that the session is bound to.
	keyBound bool
}

func newSession(t *token) session {
	return session{token: t, claims: t.Env}
}

// withAttestation gives claims to a session that has none. Any other gets only their risks, because the
// trust policy has judged the token's claims, and presenting others must not improve on them.
func (s session) withAttestation(presented presentedAttestation) session {
	s.presented = presented
	if presented.claims == nil {
		return s
	}
	if s.token.Env == nil {
		s.claims = presented.claims
		return s
	}
	// The token is cached and shared, so its claims are copied.
	merged := *s.token.Env
	for _, risk := range presented.claims.Risks {
		merged.AddRisk(risk)
	}
	s.claims = &merged
	return s
}

// claimsFor returns the session's claims as an account's roles and resources see them.
//
// Bare claims, and a token that a key broker relays, are only as good as the caller who vouches for them.
// Every tenant's administrator may vouch in its own account, so that must not count in another. There,
// bare claims are absent and a relayed token is unfresh.
func (s *session) claimsFor(account string, objects *Objects) *env.Env {
	if s.claims == nil {
		return nil
	}
	believed := s.presented.countsFor(account)
	if s.token.Env != nil {
		believed = s.token.claimsCountFor(account, objects)
	}
	if !believed && s.claims.Source == env.SourceAsserted {
		return nil
	}
	if believed && !s.presented.isUnfreshFor(account) {
		return s.claims
	}
	unfresh := *s.claims
	unfresh.AddRisk(env.RiskUnfresh)
	return &unfresh
}

// claimsCountFor reports whether an account believes whoever vouched for the token's own claims.
func (t *token) claimsCountFor(account string, objects *Objects) bool {
	scope := t.VouchedIn
	if scope == "" && t.Env.Source == env.SourceAsserted {
		// Tokens of the first release do not say. Their caller had the right at least on the role.
		scope = cmp.Or(objects.roleAccountID(), SystemAccount)
	}
	return scope == "" || scope == SystemAccount || scope == account
}

// countsFor reports whether an account believes whoever vouched for the presented claims.
func (p presentedAttestation) countsFor(account string) bool {
	return p.vouchedIn == nil || slices.Contains(p.vouchedIn, SystemAccount) || slices.Contains(p.vouchedIn, account)
}

// isUnfreshFor reports whether the attestation was relayed by a key broker that the account does not trust.
func (p presentedAttestation) isUnfreshFor(account string) bool {
	return p.claims != nil && p.claims.Source != env.SourceAsserted && !p.countsFor(account)
}

// hasScope reports whether the token's scopes include an action. Its API key's scopes must include it too,
// as they are now, so that narrowing a key also narrows the tokens that were issued for it.
func (s *session) hasScope(action string, objects *Objects) bool {
	if s.askedByID {
		return true
	}
	if s.token.APIKeyID != "" && !scopesInclude(objects.APIKey.Scopes, action) {
		return false
	}
	return scopesInclude(s.token.Scopes, action)
}

// scopesInclude reports whether scopes list an action. The scope "iam" stands for all of Vouchsafe's own.
func scopesInclude(scopes []string, action string) bool {
	if slices.Contains(scopes, action) {
		return true
	}
	return policyengine.OwnAction(action) && slices.Contains(scopes, api.IAM)
}
