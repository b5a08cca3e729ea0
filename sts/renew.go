package sts

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// longestSignIn is how long renewing can keep a sign-in alive.
const longestSignIn = 12 * time.Hour

// Renew revokes the caller's token, and returns a new one like it.
// It renews only a token that was issued for an API key or a password.
func (s *Service) Renew(ctx context.Context, caller Caller) (*api.TokenResponse, error) {
	if caller.Bearer == "" {
		return nil, errNoBearer
	}
	record := NewRecord(kindMint, caller, s.config.Now())
	answer, refusal := s.renew(ctx, caller, record)
	if err := s.writeAuditRecord(record, refusal); err != nil {
		return nil, err
	}
	return answer, nil
}

func (s *Service) renew(ctx context.Context, caller Caller, record *Record) (*api.TokenResponse, error) {
	now := record.Time
	old, objects, err := s.validateToken(caller.Bearer, now)
	if err != nil {
		if limited := s.failures.Take(caller.SourceIP, now); limited != nil {
			return nil, limited
		}
		return nil, badBearer(err)
	}
	record.setToken(old)

	// Other credentials can be withdrawn without our knowledge, so they must be shown again.
	if old.Method != MethodAPIKey && old.Method != MethodPassword {
		return nil, api.Errorf(api.Forbidden,
			"this token is not renewed: attest again, or show the provider's token or the certificate again")
	}
	signInEnds := time.Unix(old.AuthTime, 0).Add(longestSignIn)
	if old.ExpiresAt >= signInEnds.Unix() {
		return nil, api.Errorf(api.Forbidden, "a sign-in lasts at most %v; sign in again", longestSignIn)
	}

	// The old token is checked again after the new epoch is taken, so that no revocation falls between the two.
	epoch := objects.Revocations.latest()
	revokedIn, err := s.inheritRevocations(objects, old, now)
	if err != nil {
		return nil, badBearer(err)
	}
	if err := s.mints.Take(cmp.Or(old.APIKeyID, "principal/"+old.Subject), now); err != nil {
		return nil, err
	}

	record.Detail = "renews " + old.ID
	req := api.TokenRequest{
		Audience:   old.Audience,
		Scopes:     old.Scopes,
		TTLSeconds: uint64(old.ExpiresAt - old.IssuedAt),
	}
	from := origin{
		method:        old.Method,
		authTime:      old.AuthTime,
		apiKeyID:      old.APIKeyID,
		apiKeyVersion: old.APIKeyVersion,
		epoch:         epoch,
		revokedIn:     revokedIn,
		notAfter:      signInEnds,
	}
	answer, err := s.issue(objects, req, from, record)
	if err != nil {
		return nil, err
	}

	// Only the request that revokes the old token gets a new one, so that one token never becomes two.
	first, err := s.revokeToken(ctx, caller, old.Subject, old)
	if err != nil {
		return nil, err
	}
	if !first {
		return nil, badBearer(errors.New("it has been renewed already"))
	}
	return answer, nil
}
