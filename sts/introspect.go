package sts

import (
	"context"
	"errors"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Introspect says whether a token is valid now. One that the caller may not see is reported as not active.
func (s *Service) Introspect(_ context.Context, caller Caller, signed string) (api.Introspection, error) {
	var inactive api.Introspection
	// A token's holder may ask about it with no other credential.
	isHolder := signed != "" && caller.Bearer == signed
	var bearer *token
	if !isHolder {
		var err error
		bearer, err = s.authenticate(caller)
		if err != nil {
			return inactive, err
		}
	}
	if err := checkPresent("token", signed); err != nil {
		return inactive, err
	}

	t, _, err := s.validateToken(signed, s.config.Now())
	if api.CodeOf(err) == api.Unavailable {
		return inactive, err
	}
	if err != nil {
		return inactive, nil //nolint:nilerr // RFC 7662 gives no reason
	}
	if !isHolder {
		permitted, err := s.mayManageToken(caller, bearer, t, ActionIntrospect)
		if err != nil || !permitted {
			return inactive, err
		}
	}
	return t.introspection()
}

func (t *token) introspection() (api.Introspection, error) {
	answer := api.Introspection{
		Active:    true,
		TokenType: "Bearer",
		Issuer:    t.Issuer,
		Subject:   t.Subject,
		ClientID:  t.Subject,
		Audience:  t.Audience,
		Scope:     strings.Join(t.Scopes, " "),
		ID:        t.ID,
		IssuedAt:  t.IssuedAt,
		ExpiresAt: t.ExpiresAt,
		Tenant:    t.Tenant,
		Role:      t.Role,
	}
	if thumbprint := t.Confirmation.Thumbprint; thumbprint != "" {
		answer.TokenType = "DPoP"
		answer.Confirmation = map[string]string{"jkt": thumbprint}
	}
	if t.Env != nil {
		claims, err := strictjson.Marshal(t.Env)
		if err != nil {
			return api.Introspection{}, err
		}
		answer.Env = claims
	}
	return answer, nil
}

// Revoke revokes a token. The caller shows it as its own bearer token, names its principal
// with no credential as a guest does, is that principal, or has permission for [ActionRevokeToken].
// A token that is not valid anyway is no error.
func (s *Service) Revoke(ctx context.Context, caller Caller, signed, principalID string) error {
	if err := checkPresent("token", signed); err != nil {
		return err
	}
	isHolder := caller.Bearer == signed
	isGuest := !caller.hasCredential() && principalID != ""
	var bearer *token
	if !isHolder && !isGuest {
		var err error
		bearer, err = s.authenticate(caller)
		if err != nil {
			return err
		}
	}
	t, err := s.tokens.verify(signed, anyAudience, s.config.Now())
	if err != nil {
		return nil //nolint:nilerr // RFC 7009 asks for success
	}

	revoker := t.Subject
	permitted := isHolder || principalID == t.Subject
	if bearer != nil {
		revoker = bearer.Subject
		permitted, err = s.mayManageToken(caller, bearer, t, ActionRevokeToken)
		if err != nil {
			return err
		}
	}
	if !permitted {
		return api.Errorf(api.Forbidden, "the token is another principal's, and ending it needs %s", ActionRevokeToken)
	}
	_, err = s.revokeToken(ctx, caller, revoker, t)
	return err
}

// mayManageToken reports whether the caller, whose own token is bearer, is the principal of t
// or has permission for an action on that principal.
func (s *Service) mayManageToken(caller Caller, bearer, t *token, action string) (bool, error) {
	// A role token does not count as its principal, since many guests may share one.
	isPrincipal := bearer.Role == "" && bearer.Subject == t.Subject
	if isPrincipal && scopesInclude(bearer.Scopes, action) {
		return true, nil
	}
	return s.hasPermission(caller, action, s.principalTarget(t), nil)
}

func (s *Service) revokeToken(ctx context.Context, caller Caller, revoker string, t *token) (first bool, err error) {
	if s.config.RevokeToken == nil {
		return false, s.unavailable("tokens cannot be revoked", errors.New("sts: Config.RevokeToken is not set"))
	}
	return s.config.RevokeToken(ctx, caller, revoker, t.ID)
}
