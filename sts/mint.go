package sts

import (
	"cmp"
	"context"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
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
	record := NewRecord(kindMint, caller, s.config.Now())
	answer, refusal := s.mint(caller, req, record)
	if err := s.writeAuditRecord(record, refusal); err != nil {
		return nil, err
	}
	return answer, nil
}

func (s *Service) mint(caller Caller, req api.TokenRequest, record *Record) (*api.TokenResponse, error) {
	key, objects, err := s.authenticateAPIKey(caller, caller.Bearer)
	if key != nil {
		record.APIKeyID = key.ID
		record.Principal = key.Principal
	}
	if err != nil {
		return nil, err
	}
	if err := s.mints.Take(key.ID, record.Time); err != nil {
		return nil, err
	}
	if err := checkTokenRequest(req); err != nil {
		return nil, err
	}
	for _, scope := range req.Scopes {
		if !scopesInclude(key.Scopes, scope) {
			return nil, api.Errorf(api.Forbidden, "the API key does not have the scope %q", scope)
		}
	}
	from := origin{
		method:        MethodAPIKey,
		apiKeyID:      key.ID,
		apiKeyVersion: key.Version,
		epoch:         objects.Revocations.latest(),
		notAfter:      key.ExpiresAt,
	}
	return s.issue(objects, req, from, record)
}

// authenticateAPIKey returns the valid key with a secret, and its principal.
// If the key exists it is returned even with an error, for the audit record.
func (s *Service) authenticateAPIKey(caller Caller, secret string) (*APIKey, *Objects, error) {
	now := s.config.Now()
	var key *APIKey
	if s.config.FindAPIKey != nil {
		key = s.config.FindAPIKey(secret)
	}
	if !key.isValidAt(now) {
		if err := s.failures.Take(caller.SourceIP, now); err != nil {
			return key, nil, err
		}
		return key, nil, api.Errorf(api.Unauthenticated,
			"the API key is missing or unknown, disabled or expired; send it as Authorization: Bearer")
	}
	objects, err := s.lookup(Query{Principal: key.Principal})
	if err != nil {
		return key, nil, err
	}
	if objects.Principal == nil || !objects.Principal.Enabled {
		return key, nil, api.Errorf(api.Unauthenticated, "the API key's principal is disabled")
	}
	if s.config.NoteAPIKeyUse != nil {
		s.config.NoteAPIKeyUse(key.ID)
	}
	return key, objects, nil
}

// An origin is what a principal's token takes from the credential that was exchanged for it.
type origin struct {
	method string
	// authTime is when the principal signed in. Zero is now.
	authTime      int64
	apiKeyID      string
	apiKeyVersion string
	// epoch must be from before the credential was checked, so that a revocation during the check applies.
	epoch     int64
	revokedIn []string
	// notAfter, unless it is zero, is the latest time at which the token may expire.
	notAfter time.Time
}

// issue signs a token that carries the rights of a principal's bindings, and names it in the record.
func (s *Service) issue(
	objects *Objects, req api.TokenRequest, from origin, record *Record,
) (*api.TokenResponse, error) {
	now := record.Time
	life := time.Duration(req.TTLSeconds) * time.Second
	if life == 0 {
		life = min(s.config.DefaultDuration, defaultMaxDuration)
	}
	if !from.notAfter.IsZero() {
		life = min(life, from.notAfter.Sub(now))
	}

	t := s.tokens.newToken(objects, req.Audience, now, life)
	t.Authenticated = true
	t.Scopes = req.Scopes
	t.Method = from.method
	t.AuthTime = cmp.Or(from.authTime, t.IssuedAt)
	t.APIKeyID = from.apiKeyID
	t.APIKeyVersion = from.apiKeyVersion
	t.Epoch = from.epoch
	t.RevokedIn = from.revokedIn
	signed, err := s.tokens.sign(t)
	if err != nil {
		return nil, err
	}
	record.setToken(t)
	return newTokenResponse(signed, t.ID, t.ExpiresAt-t.IssuedAt), nil
}

func newTokenResponse(signed, id string, lifeSeconds int64) *api.TokenResponse {
	return &api.TokenResponse{AccessToken: signed, TokenType: "Bearer", ExpiresIn: lifeSeconds, ID: id}
}
