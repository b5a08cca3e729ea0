package sts

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// openSession returns the session of a token, of any audience, that stands and
// that its role still admits. For one of ours that does not, it also returns what it can.
func (s *Service) openSession(signed string, now time.Time) (*session, error) {
	t, err := s.tokens.verify(signed, "", now)
	if t == nil {
		return nil, invalidToken(err)
	}
	current := &session{token: t, env: t.Env, now: now}
	if err != nil {
		return current, invalidToken(err)
	}
	if current.Objects, err = s.lookup(t.query()); err != nil {
		return current, err
	}
	if role := current.Objects.Role; role != nil && role.Account != t.Tenant { // for that account's guardrails
		query := t.query()
		query.Place.Account = role.Account
		if current.Objects, err = s.lookup(query); err != nil {
			return current, err
		}
	}
	if err := s.checkValid(current); err != nil || t.Role == "" {
		return current, err
	}
	return current, current.admit().err()
}

// mayHandle reports whether the caller is a token's principal, or holds an action on it.
func (s *Service) mayHandle(ctx context.Context, caller Caller, own, t *token, action string) (bool, error) {
	if own.Role == "" && own.Subject == t.Subject && covers(own.Scopes, action) {
		return true, nil
	}
	return s.holds(ctx, caller, action, s.principalTarget(t))
}

// Introspect says whether a token stands now. One that is not the caller's to see is not active.
func (s *Service) Introspect(ctx context.Context, caller Caller, signed string) (answer api.Introspection, err error) {
	own := new(token)
	if signed == "" || caller.Bearer != signed { // a holder may ask about its own
		if own, err = s.authenticate(caller); err != nil {
			return answer, err
		}
	}
	if err := required("token", signed); err != nil {
		return answer, err
	}
	current, err := s.openSession(signed, s.config.Now())
	if api.CodeOf(err) == api.Unavailable {
		return answer, err
	} else if err != nil {
		return answer, nil //nolint:nilerr // RFC 7662 gives no reason
	}
	t := current.token
	if caller.Bearer != signed {
		if may, err := s.mayHandle(ctx, caller, own, t, ActionIntrospect); !may {
			return answer, err
		}
	}
	answer = api.Introspection{
		Active: true, TokenType: "Bearer", Issuer: t.Issuer, Subject: t.Subject, ClientID: t.Subject, Audience: t.Audience,
		Scope: strings.Join(t.Scopes, " "), ID: t.ID, IssuedAt: t.IssuedAt, ExpiresAt: t.ExpiresAt, Tenant: t.Tenant, Role: t.Role,
	}
	if thumbprint := t.Confirmation.Thumbprint; thumbprint != "" {
		answer.TokenType, answer.Confirmation = "DPoP", map[string]string{"jkt": thumbprint}
	}
	if t.Env != nil {
		answer.Env, err = strictjson.Marshal(t.Env)
	}
	return answer, err
}

// Revoke ends a token. The caller shows it as its own bearer token, names its principal
// with no credential as a guest does, is that principal, or holds [ActionRevokeToken].
// A token that is not valid anyway is no error.
func (s *Service) Revoke(ctx context.Context, caller Caller, signed, principalID string) (err error) {
	if err := required("token", signed); err != nil {
		return err
	}
	var own *token
	if isHolder := caller.Bearer == signed || caller.Bearer+caller.APIKey == "" && principalID != ""; !isHolder {
		if own, err = s.authenticate(caller); err != nil {
			return err
		}
	}
	t, err := s.tokens.verify(signed, "", s.config.Now())
	if err != nil {
		return nil //nolint:nilerr // as RFC 7009 has it
	}
	by, may := t.Subject, caller.Bearer == signed || principalID == t.Subject
	if own != nil {
		by = own.Subject
		if may, err = s.mayHandle(ctx, caller, own, t, ActionRevokeToken); err != nil {
			return err
		}
	}
	if !may {
		return api.Errorf(api.Forbidden, "the token is another principal's, and ending it needs %s", ActionRevokeToken)
	}
	_, err = s.revokeToken(ctx, caller, by, t)
	return err
}

func (s *Service) revokeToken(ctx context.Context, caller Caller, by string, t *token) (first bool, err error) {
	if s.config.RevokeToken == nil {
		return false, s.unavailable("tokens cannot be revoked", errors.New("sts: Config.RevokeToken is not set"))
	}
	return s.config.RevokeToken(ctx, caller, by, t.ID)
}

func (s *Service) principalTarget(t *token) Target {
	target := Target{ARN: ObjectARN(t.Tenant, "principal", t.Subject)}
	if objects, _ := s.lookup(Query{Principal: t.Subject}); objects.Principal != nil { // after an error, the decision fails too
		target.Facts = &Resource{Project: objects.Principal.Project}
	}
	return target
}
