package sts

import (
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/policyengine"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A session is a token's holder at one moment.
type session struct {
	*token
	Objects

	env   *env.Env // the token's, or what came with this request
	shown *env.Env // what came with this request, beside the token's own
	// shownVouchedIn are the scopes in which the caller could vouch for what came with this request.
	shownVouchedIn []string
	// shownKeyBound is set if that names the key that the session is bound to.
	shownKeyBound bool
	causes        map[env.Risk]string // of the risks, if attestation came with this request

	unscoped bool // a service asks about the principal itself, with no token
	// hideProfile is set if that service may not learn what the principal's account has written about it.
	hideProfile bool
	proven      bool // a DPoP proof came with this request
	// plaintext is set if the session is attested, and has no key that a secret could be encrypted to.
	plaintext bool
	now       time.Time
	budget    *policyengine.Budget

	// admittedAt is the revision at which the role last admitted it, so that a batch asks once.
	admittedAt int64
	// admission is what the trust policy said then.
	admission policyengine.Result
	// allBindings are those of the principal in any scope. They are looked up only after a role is revoked.
	allBindings   []Binding
	allBindingsAt int64

	// input is reused for each item of a batch, to avoid allocating.
	input policyengine.Input
	// These two are set when a recorded request is gone over again.
	asked       time.Time
	explanation *Explanation
}

// roleAccount returns the account of a role token's role. It is empty for a system role, and without one.
func (s *session) roleAccount() string {
	if s.Objects.Role == nil {
		return ""
	}
	return s.Objects.Role.Account
}

// isOutsider reports whether the session has a role of another tenant than its principal's.
func (s *session) isOutsider() bool {
	return s.roleAccount() != "" && s.roleAccount() != s.Principal.Account
}

// covers reports whether the token's scopes, and those of its API key as they are now, include an action.
func (s *session) covers(action string) bool {
	return s.unscoped || covers(s.Scopes, action) && (s.APIKeyID == "" || covers(s.APIKey.Scopes, action))
}

// covers reports whether scopes include an action.
func covers(scopes []string, action string) bool {
	return slices.Contains(scopes, action) || (policyengine.OwnAction(action) && slices.Contains(scopes, api.IAM))
}
