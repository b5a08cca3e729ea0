package sts

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	federationLife = 5 * time.Minute
	// maxSubject is Google's limit.
	maxSubject = 127
	// actionFederate is in audit records, and guardrails can deny it.
	actionFederate = "sts:ExchangeToken"
)

// A federationToken is small and flat, because clouds limit its size and map its claims one by one.
type federationToken struct {
	Issuer      string     `json:"iss"`
	Subject     string     `json:"sub"`
	Audience    string     `json:"aud"`
	ID          string     `json:"jti"`
	IssuedAt    int64      `json:"iat"`
	NotBefore   int64      `json:"nbf"`
	ExpiresAt   int64      `json:"exp"`
	Tenant      string     `json:"tenant"`
	Principal   string     `json:"principal"`
	Role        string     `json:"role"`
	TEEType     string     `json:"tee_type,omitzero"`
	Measurement string     `json:"measurement,omitzero"`
	ImageDigest string     `json:"image_digest,omitzero"`
	Risks       []env.Risk `json:"risks,omitzero"`
}

// Federate exchanges a valid role token for a short RS256 token, for one audience that the role lists.
func (s *Service) Federate(ctx context.Context, caller Caller, req api.FederationRequest) (*api.TokenResponse, error) {
	if err := checkFederationRequest(req); err != nil {
		return nil, err
	}
	record := NewRecord(kindExchange, caller, s.config.Now())
	record.Action = actionFederate
	record.Resource = req.Audience
	answer, refusal := s.federate(ctx, caller, req, record)
	if err := s.writeAuditRecord(record, refusal); err != nil {
		return nil, err
	}
	return answer, nil
}

func (s *Service) federate(
	ctx context.Context, caller Caller, req api.FederationRequest, record *Record,
) (*api.TokenResponse, error) {
	now := record.Time
	t, objects, err := s.validateToken(req.Token, now)
	if t != nil {
		record.setToken(t)
	}
	if err != nil {
		return nil, err
	}

	p, err := s.verifyProof(caller.Proof, caller.Method, caller.URL, "")
	if err != nil {
		return nil, err
	}
	record.Proven = p != nil
	if err := checkProofRequirement(objects.Role, p != nil); err != nil {
		return nil, err
	}
	if err := s.spendProof(ctx, p, t.Confirmation.Thumbprint); err != nil {
		return nil, err
	}

	if objects.Role == nil {
		return nil, api.Errorf(api.InvalidToken, "only a role token can be exchanged")
	}
	current := newSession(t)
	decided := decide(objects, &current, &request{purpose: forExchange, audience: req.Audience, askedAt: now, now: now})
	if !decided.allowed() {
		return nil, decided.err()
	}

	key := s.tokens.keys.Load().signer(federationTokens, now)
	if key == nil || s.config.URL == "" {
		return nil, api.Errorf(api.InvalidTarget, "this service has no key or URL for federation")
	}
	claims := s.newFederationToken(t, objects.Role, req.Audience, now)
	record.Detail = "issues the token " + claims.ID
	signed, err := key.Sign("JWT", claims)
	if err != nil {
		return nil, err
	}
	return newTokenResponse(signed, claims.ID, claims.ExpiresAt-claims.IssuedAt), nil
}

// newFederationToken is short-lived because a cloud that verifies it cannot see our revocations.
func (s *Service) newFederationToken(t *token, role *Role, audience string, now time.Time) federationToken {
	expiry := min(now.Add(federationLife).Unix(), t.ExpiresAt)
	claims := federationToken{
		Issuer:    s.config.URL,
		Subject:   federationSubject(role, t.Subject),
		Audience:  audience,
		ID:        newTokenID(time.Unix(expiry, 0)),
		IssuedAt:  now.Unix(),
		NotBefore: now.Unix(),
		ExpiresAt: expiry,
		Tenant:    t.Tenant,
		Principal: t.Subject,
		Role:      role.ID,
	}
	if t.Env != nil {
		claims.TEEType = t.Env.TEEType
		claims.Measurement = t.Env.Measurement
		claims.ImageDigest = t.Env.ImageDigest
		claims.Risks = t.Env.Risks
	}
	return claims
}

// federationSubject cannot be imitated by another tenant, since no id has a colon.
func federationSubject(role *Role, principal string) string {
	subject := cmp.Or(role.Account, SystemAccount) + ":" + role.ID + ":" + principal
	if len(subject) > maxSubject {
		return fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(subject)))
	}
	return subject
}
