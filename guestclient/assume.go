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

// assumeRole attests, and exchanges the result for a role token. The caller has locked [Client.attesting].
func (c *Client) assumeRole(ctx context.Context) (*session, error) {
	var challenge api.Challenge
	call := apiclient.Call{Method: http.MethodPost, Path: "/sts/challenge", Into: &challenge}
	if err := c.sts.Do(ctx, call); err != nil {
		return nil, err
	}
	serverTime := challenge.ExpiresAt.Add(-api.ChallengeLife)
	skew := serverTime.Sub(c.config.Now())

	attestationToken, key, err := c.attest(ctx, challenge.Nonce)
	if err != nil {
		return nil, err
	}
	requestedAt := c.config.Now()
	answer, err := c.requestRoleToken(ctx, attestationToken, key, requestedAt.Add(skew))
	if err != nil {
		return nil, err
	}
	life, err := lifetime(answer.Token)
	if err != nil {
		return nil, fmt.Errorf("the role token cannot be read: %w", err)
	}
	return &session{
		token:      answer.Token,
		key:        key,
		needsProof: answer.TokenType == "DPoP",
		renewAt:    requestedAt.Add(renewAfter(life)),
		expiresAt:  requestedAt.Add(life),
		skew:       skew,
	}, nil
}

// requestRoleToken calls assume-role. If that needs a proof, key signs one that is dated serverTime.
func (c *Client) requestRoleToken(
	ctx context.Context, attestationToken string, key *jose.PrivateKey, serverTime time.Time,
) (*api.Session, error) {
	request := api.AssumeRoleRequest{
		PrincipalID:              c.config.PrincipalID,
		RoleID:                   c.config.RoleID,
		AttestationToken:         attestationToken,
		RequestedDurationSeconds: secondsRoundedUp(c.config.Duration),
		Audience:                 c.config.Audience,
		SessionName:              c.config.SessionName,
		Context:                  c.config.Context,
	}
	var answer api.Session
	call := apiclient.Call{Method: http.MethodPost, Path: "/sts/assume-role", Body: request, Into: &answer}
	// Only a proof shows that an attestation service's token is ours, and not a replay.
	if c.roleRequiresProof || c.config.TokenSource != nil {
		proof, err := key.Prove(call.Method, c.sts.URL(call.Path), "", serverTime)
		if err != nil {
			return nil, err
		}
		call.Header = map[string]string{"DPoP": proof}
	}
	if err := c.sts.Do(ctx, call); err != nil {
		return nil, err
	}
	return &answer, nil
}

// secondsRoundedUp returns zero for a negative duration.
func secondsRoundedUp(d time.Duration) uint64 {
	return uint64(max(d+time.Second-1, 0) / time.Second)
}

// renewAfter is 70 to 80% of a token's life, so that a fleet which booted together does not renew together.
func renewAfter(life time.Duration) time.Duration {
	return time.Duration(float64(life) * (0.7 + rand.Float64()/10))
}

// lifetime returns how long a token lasts, less the second that the server's rounding may have taken.
func lifetime(token string) (time.Duration, error) {
	var claims jose.Registered
	if err := jose.PeekClaims(token, &claims); err != nil {
		return 0, err
	}
	return claims.ExpiresAt.Sub(claims.IssuedAt.Time) - time.Second, nil
}

// attest returns an attestation token, and the key that it binds.
func (c *Client) attest(ctx context.Context, nonce string) (string, *jose.PrivateKey, error) {
	if c.config.Attester == nil && c.config.TokenSource == nil {
		attester, source, err := Detect(ctx, Sources{})
		if err != nil {
			return "", nil, err
		}
		c.config.Attester = attester
		c.config.TokenSource = source
	}
	if c.config.TokenSource == nil {
		token, err := c.evidenceToken(ctx, nonce)
		return token, c.key, err
	}
	token, key, err := c.serviceToken(ctx, nonce)
	if err != nil {
		return "", nil, fmt.Errorf("getting an attestation service's token: %w", err)
	}
	return token, key, nil
}

// serviceToken returns an attestation service's token. It binds the client's key, unless the source has its own.
func (c *Client) serviceToken(ctx context.Context, nonce string) (string, *jose.PrivateKey, error) {
	token, signer, err := c.config.TokenSource.Token(ctx, []string{nonce, c.key.Public.Thumbprint()})
	if err != nil {
		return "", nil, err
	}
	if signer == nil {
		return token, c.key, nil
	}
	key, err := jose.NewPrivateKey(signer)
	if err != nil {
		return "", nil, err
	}
	return token, key, nil
}

// evidenceToken returns evidence from the TEE that binds the nonce and the client's key.
func (c *Client) evidenceToken(ctx context.Context, nonce string) (string, error) {
	publicKey := c.key.Public.ForEncryption().JWK()
	runtimeData, err := strictjson.Marshal(envelope.RuntimeData{Nonce: &nonce, TEEPubKey: publicKey})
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
