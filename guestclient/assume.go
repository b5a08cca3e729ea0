package guestclient

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// assume must be called with attests held.
func (c *Client) assume(ctx context.Context) (*session, error) {
	var challenge api.Challenge
	if err := c.sts.Do(ctx, apiclient.Call{Method: http.MethodPost, Path: "/sts/challenge", Into: &challenge}); err != nil {
		return nil, err
	}
	s := &session{key: c.key, skew: challenge.ExpiresAt.Add(-api.ChallengeLife).Sub(c.config.Now())}
	attestationToken, err := c.attest(ctx, challenge.Nonce, s)
	if err != nil {
		return nil, err
	}
	asked := c.config.Now()
	var answer api.Session
	call := apiclient.Call{Method: http.MethodPost, Path: "/sts/assume-role", Into: &answer, Body: api.AssumeRoleRequest{
		PrincipalID: c.config.PrincipalID, RoleID: c.config.RoleID, AttestationToken: attestationToken,
		RequestedDurationSeconds: uint64(max(c.config.Duration+time.Second-1, 0) / time.Second),
		Audience:                 c.config.Audience, SessionName: c.config.SessionName, Context: c.config.Context,
	}}
	// An issuer's token shows that it is ours, and not a replay, only with a proof.
	if c.proves || c.config.TokenSource != nil {
		proof, err := s.key.Prove(call.Method, c.sts.URL(call.Path), "", asked.Add(s.skew))
		if err != nil {
			return nil, err
		}
		call.Header = map[string]string{"DPoP": proof}
	}
	if err := c.sts.Do(ctx, call); err != nil {
		return nil, err
	}
	life, err := lifetime(answer.Token)
	if err != nil {
		return nil, fmt.Errorf("the role token cannot be read: %w", err)
	}
	s.token, s.needsProof, s.renewAt, s.expiresAt = answer.Token, answer.TokenType == "DPoP", asked.Add(renewAfter(life)), asked.Add(life)
	return s, nil
}

// renewAfter is 70 to 80% of a token's life, so that a fleet which booted together does not renew together.
func renewAfter(life time.Duration) time.Duration {
	return time.Duration(float64(life) * (0.7 + rand.Float64()/10))
}

// lifetime leaves out the second that the server's rounding may have taken.
func lifetime(token string) (time.Duration, error) {
	var claims jose.Registered
	err := jose.PeekClaims(token, &claims)
	return claims.ExpiresAt.Sub(claims.IssuedAt.Time) - time.Second, err
}

// attest returns an attestation token that binds the nonce and the session's key, or replaces that key with its own.
func (c *Client) attest(ctx context.Context, nonce string, s *session) (token string, err error) {
	if c.config.Attester == nil && c.config.TokenSource == nil {
		if c.config.Attester, c.config.TokenSource, err = Detect(ctx, Sources{}); err != nil {
			return "", err
		}
	}
	if c.config.TokenSource != nil {
		token, key, err := c.config.TokenSource.Token(ctx, []string{nonce, s.key.Public.Thumbprint()})
		if err == nil && key != nil {
			s.key, err = jose.NewPrivateKey(key)
		}
		if err != nil {
			return "", fmt.Errorf("getting an attestation service's token: %w", err)
		}
		return token, nil
	}
	runtimeData, err := strictjson.Marshal(envelope.RuntimeData{Nonce: &nonce, TEEPubKey: s.key.Public.ForEncryption().JWK()})
	if err != nil {
		return "", err
	}
	binding, err := envelope.Bind(runtimeData)
	if err != nil {
		return "", err
	}
	evidence, err := c.config.Attester.Attest(ctx, binding)
	if err != nil {
		return "", fmt.Errorf("getting evidence from the TEE: %w", err)
	}
	evidence.RuntimeData = runtimeData
	return evidence.Token()
}
