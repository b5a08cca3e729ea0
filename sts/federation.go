package sts

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	federationLife = 5 * time.Minute
	// maxSubject is Google's limit.
	maxSubject   = 127
	kindExchange = "exchange"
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

// Federate exchanges a role token that still stands for a short RS256 token, for one audience that the role lists.
func (s *Service) Federate(ctx context.Context, caller Caller, req api.FederationRequest) (*api.TokenResponse, error) {
	if err := cmp.Or(required("token", req.Token), required("audience", req.Audience), checkText("audience", req.Audience, maxName)); err != nil {
		return nil, err
	}
	record := NewRecord(kindExchange, caller, s.config.Now())
	record.Action, record.Resource = actionFederate, req.Audience
	answer, err := s.federate(ctx, caller, req, record)
	if err := s.conclude(record, err); err != nil {
		return nil, err
	}
	return answer, nil
}

func (s *Service) federate(ctx context.Context, caller Caller, req api.FederationRequest, record *Record) (*api.TokenResponse, error) {
	current, err := s.openSession(req.Token, record.Time)
	if current != nil {
		record.about(current.token)
	}
	if err != nil {
		return nil, err
	}
	p, err := s.verifyProof(caller.Proof, caller.Method, caller.URL, "")
	current.proven = p != nil
	record.Proven = current.proven
	if err := cmp.Or(err, current.checkProof(), s.spendProof(ctx, p, current.Confirmation.Thumbprint)); err != nil {
		return nil, err
	}
	if err := current.decideExchange(req.Audience, record.Time).err(); err != nil {
		return nil, err
	}
	role, key := current.Objects.Role, s.tokens.keys.Load().signer(true, record.Time)
	if key == nil || s.config.URL == "" {
		return nil, api.Errorf(api.InvalidTarget, "this service has no key or URL for federation")
	}
	now := record.Time.Unix()
	expiry := min(now+int64(federationLife.Seconds()), current.ExpiresAt)
	t := federationToken{
		Issuer: s.config.URL, Subject: federationSubject(role, current.Subject), Audience: req.Audience,
		ID: newTokenID(time.Unix(expiry, 0)), IssuedAt: now, NotBefore: now, ExpiresAt: expiry,
		Tenant: current.Tenant, Principal: current.Subject, Role: role.ID,
	}
	if e := current.env; e != nil {
		t.TEEType, t.Measurement, t.ImageDigest, t.Risks = e.TEEType, e.Measurement, e.ImageDigest, e.Risks
	}
	record.Detail = "issues the token " + t.ID
	signed, err := key.Sign("JWT", t)
	return &api.TokenResponse{AccessToken: signed, TokenType: "Bearer", ExpiresIn: t.ExpiresAt - now, ID: t.ID}, err
}

// decideExchange says whether a session that its role admits may be exchanged for an audience.
func (s *session) decideExchange(audience string, asked time.Time) verdict {
	role := s.Objects.Role
	if role == nil {
		return refuse(api.InvalidToken, "only a role token can be exchanged")
	}
	if !slices.Contains(role.FederatedAudiences, audience) {
		return refuse(api.InvalidTarget, "role %q does not list this audience in its federated_audiences", role.ID)
	}
	in := s.assumingInput()
	in.Request.Action = actionFederate
	in.Request.Audience = audience
	in.Request.Time = asked
	return s.checkGuardrails(in)
}

// federationSubject cannot be imitated by another tenant, since no id has a colon.
func federationSubject(role *Role, principal string) string {
	subject := cmp.Or(role.Account, SystemAccount) + ":" + role.ID + ":" + principal
	if len(subject) > maxSubject {
		return fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(subject)))
	}
	return subject
}
