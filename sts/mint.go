package sts

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	maxScopes = 64
	// longestSignIn is how long renewing can keep a sign-in alive.
	longestSignIn = 12 * time.Hour
)

// How a principal signed in.
const (
	MethodAPIKey      = "api-key"
	MethodPassword    = "password"
	MethodOIDC        = "oidc"
	MethodCertificate = "certificate"
)

// Mint exchanges the API key in the caller's Bearer for a short token of the key's principal.
func (s *Service) Mint(_ context.Context, caller Caller, req api.TokenRequest) (*api.TokenResponse, error) {
	record := NewRecord("mint", caller, s.config.Now())
	answer, err := s.mint(caller, req, record)
	if err := s.conclude(record, err); err != nil {
		return nil, err
	}
	return answer, nil
}

func (s *Service) mint(caller Caller, req api.TokenRequest, record *Record) (*api.TokenResponse, error) {
	key, objects, err := s.findAPIKey(caller, caller.Bearer)
	if key != nil {
		record.APIKeyID, record.Principal = key.ID, key.Principal
	}
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(s.mints.Take(key.ID, record.Time), checkTokenRequest(req)); err != nil {
		return nil, err
	}
	for _, scope := range req.Scopes {
		if !covers(key.Scopes, scope) {
			return nil, api.Errorf(api.Forbidden, "the API key does not have the scope %q", scope)
		}
	}
	origin := &token{Method: MethodAPIKey, APIKeyID: key.ID, APIKeyVersion: key.Version, Epoch: objects.Revocations.latest()}
	return s.issue(objects, req, origin, key.ExpiresAt, record)
}

func (k *APIKey) liveAt(now time.Time) bool {
	return k != nil && (k.ExpiresAt.IsZero() || now.Before(k.ExpiresAt))
}

// findAPIKey returns a key that exists also with an error.
func (s *Service) findAPIKey(caller Caller, secret string) (key *APIKey, objects Objects, err error) {
	now := s.config.Now()
	if s.config.FindAPIKey != nil {
		key = s.config.FindAPIKey(secret)
	}
	if !key.liveAt(now) {
		return key, objects, cmp.Or(s.failures.Take(caller.SourceIP, now),
			error(api.Errorf(api.Unauthenticated, "the API key is missing or unknown, disabled or expired; send it as Authorization: Bearer")))
	}
	objects, err = s.lookup(Query{Principal: key.Principal})
	if err == nil && (objects.Principal == nil || !objects.Principal.Enabled) {
		err = api.Errorf(api.Unauthenticated, "the API key's principal is disabled")
	}
	if err == nil && s.config.NoteAPIKeyUse != nil {
		s.config.NoteAPIKeyUse(key.ID)
	}
	return key, objects, err
}

// checkTokenRequest returns why no credential could buy this token, or nil.
func checkTokenRequest(req api.TokenRequest) error {
	if longest := uint64(defaultMaxDuration / time.Second); req.TTLSeconds > longest {
		return api.Errorf(api.LimitExceeded, "ttl_seconds is %d, and the limit is %d", req.TTLSeconds, longest)
	}
	return cmp.Or(required("aud", req.Audience), checkText("aud", req.Audience, maxName), CheckScopes(req.Scopes))
}

// CheckScopes returns why these cannot be the scopes of a token or an API key, or nil.
func CheckScopes(scopes []string) (err error) {
	if len(scopes) == 0 || len(scopes) > maxScopes {
		return api.Errorf(api.InvalidRequest, "scopes must list 1 to %d actions, or %q for Vouchsafe's own API", maxScopes, api.IAM)
	}
	for _, scope := range scopes {
		err = cmp.Or(err, checkAction("a scope", scope))
	}
	return err
}

// issue signs a token that has the credential and the epoch of origin, and ends no later than notAfter unless that is zero.
func (s *Service) issue(objects Objects, req api.TokenRequest, origin *token, notAfter time.Time, record *Record) (*api.TokenResponse, error) {
	life := cmp.Or(time.Duration(req.TTLSeconds)*time.Second, min(s.config.DefaultDuration, defaultMaxDuration))
	if !notAfter.IsZero() {
		life = min(life, notAfter.Sub(record.Time))
	}
	t := s.tokens.begin(objects, req.Audience, record.Time, life)
	t.Authenticated, t.Scopes, t.AuthTime = true, req.Scopes, cmp.Or(origin.AuthTime, t.IssuedAt)
	t.Method, t.APIKeyID, t.APIKeyVersion = origin.Method, origin.APIKeyID, origin.APIKeyVersion
	t.Epoch, t.RevokedIn = origin.Epoch, origin.RevokedIn
	signed, err := s.tokens.sign(t)
	if err != nil {
		return nil, err
	}
	record.about(t)
	return &api.TokenResponse{AccessToken: signed, TokenType: "Bearer", ExpiresIn: t.ExpiresAt - t.IssuedAt, ID: t.ID}, nil
}

// A SignIn is a credential other than an API key, which the embedding program checks.
type SignIn struct {
	// Method is [MethodPassword], [MethodOIDC] or [MethodCertificate].
	Method string
	// Principal is whom the credential names, if there is such a principal.
	Principal string
	// Check returns nil if the credential is good. A revocation of the principal while it runs ends the token.
	Check func() error
	// NotAfter, if set, is when the credential expires.
	NotAfter time.Time
}

// SignIn returns a short token of a principal, and records the attempt whatever comes of it.
func (s *Service) SignIn(_ context.Context, caller Caller, credential SignIn, req api.TokenRequest) (*api.TokenResponse, error) {
	record := NewRecord("login", caller, s.config.Now())
	if err := cmp.Or(checkTokenRequest(req), s.failures.Check(caller.SourceIP, record.Time)); err != nil {
		return nil, err
	}
	objects, err := s.lookup(Query{Principal: credential.Principal})
	if err != nil {
		return nil, err
	}
	if record.Detail = credential.Method; objects.Principal != nil { // an unknown name may be a password in the wrong field
		record.Principal, record.Account = objects.Principal.ID, objects.Principal.Account
	}
	// The epoch is from before the check, so that a revocation during the check ends the token.
	origin := &token{Method: credential.Method, Subject: record.Principal, Epoch: objects.Revocations.latest()}
	var answer *api.TokenResponse
	dear := credential.Method == MethodPassword
	if dear { // so it counts as failed until it is known, or a whole queue of them would pass on one try's share
		if err := s.failures.Take(caller.SourceIP, record.Time); err != nil {
			return nil, err
		}
	}
	switch err = credential.Check(); {
	case err != nil:
	case objects.Principal == nil || !objects.Principal.Enabled ||
		objects.Revocations.find(holder{token: origin}, nil, "", objects.Principal.Account) != nil:
		err = api.Errorf(api.Unauthenticated, "the principal is disabled, or its tokens have just been revoked")
	default:
		answer, err = s.issue(objects, req, origin, credential.NotAfter, record)
	}
	if failed := api.CodeOf(err) == api.Unauthenticated; failed && !dear {
		_ = s.failures.Take(caller.SourceIP, record.Time) // the next attempt meets the limit
	} else if dear && !failed {
		s.failures.Refund(caller.SourceIP, s.config.Now())
	}
	if err := s.conclude(record, err); err != nil {
		return nil, err
	}
	return answer, nil
}

// Renew ends the caller's token, and returns a new one like it. Only what an API key or a password bought is renewed.
func (s *Service) Renew(ctx context.Context, caller Caller) (*api.TokenResponse, error) {
	if caller.Bearer == "" {
		return nil, errNoBearer
	}
	record := NewRecord("mint", caller, s.config.Now())
	answer, err := s.renew(ctx, caller, record)
	if err := s.conclude(record, err); err != nil {
		return nil, err
	}
	return answer, nil
}

func (s *Service) renew(ctx context.Context, caller Caller, record *Record) (*api.TokenResponse, error) {
	old, err := s.openSession(caller.Bearer, record.Time)
	if err != nil {
		return nil, cmp.Or(s.failures.Take(caller.SourceIP, record.Time), badBearer(err))
	}
	record.about(old.token)
	end := time.Unix(old.AuthTime, 0).Add(longestSignIn)
	switch {
	case old.Method != MethodAPIKey && old.Method != MethodPassword:
		return nil, api.Errorf(api.Forbidden, "this token is not renewed: attest again, or show the provider's token or the certificate again")
	case old.ExpiresAt >= end.Unix():
		return nil, api.Errorf(api.Forbidden, "a sign-in lasts at most %v; sign in again", longestSignIn)
	}
	// The new epoch comes first, so that no revocation falls between the old token's check and the new token.
	origin := *old.token
	origin.Epoch = old.Revocations.latest()
	if err := s.checkValid(old); err != nil {
		return nil, badBearer(err)
	}
	origin.RevokedIn, err = s.revokedIn(old)
	if err != nil {
		return nil, err
	}
	if err := s.mints.Take(cmp.Or(old.APIKeyID, "principal/"+old.Subject), record.Time); err != nil {
		return nil, err
	}
	record.Detail = "renews " + old.ID
	req := api.TokenRequest{Audience: old.Audience, Scopes: old.Scopes, TTLSeconds: uint64(old.ExpiresAt - old.IssuedAt)}
	answer, err := s.issue(old.Objects, req, &origin, end, record)
	if err != nil {
		return nil, err
	}
	if first, err := s.revokeToken(ctx, caller, old.Subject, old.token); err != nil || !first {
		return nil, cmp.Or(err, badBearer(errors.New("it has been renewed already")))
	}
	return answer, nil
}
