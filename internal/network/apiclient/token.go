package apiclient

import (
	"context"
	"net/http"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A script that runs many commands meets the rate limit on tokens, so [Client.Mint] waits and tries again.
const (
	maxMintAttempts = 5
	mintBackOffStep = 200 * time.Millisecond
)

// SignIn gets the token that calls carry, unless the client has one already.
func (c *Client) SignIn(ctx context.Context) error {
	_, err := c.Token(ctx)
	return err
}

// Token returns the token that calls carry, or "" if the client has no API key.
// It gets a new one when half of the token's lifetime has passed.
func (c *Client) Token(ctx context.Context) (string, error) {
	if c.apiKey == "" {
		return "", nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	if now.Before(c.renewAt) {
		return c.bearer, nil
	}
	answer, err := c.Mint(ctx, api.TokenRequest{Audience: api.IAM, Scopes: []string{api.IAM}})
	if err != nil {
		return "", err
	}
	lifetime := time.Duration(answer.ExpiresIn) * time.Second
	c.bearer = answer.AccessToken
	c.renewAt = now.Add(lifetime / 2)
	return c.bearer, nil
}

// discardToken makes the next call get a new token, unless another call has replaced this one already.
func (c *Client) discardToken(bearer string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.bearer == bearer {
		c.renewAt = time.Time{}
	}
}

// Mint exchanges the client's API key for a token.
func (c *Client) Mint(ctx context.Context, req api.TokenRequest) (*api.TokenResponse, error) {
	answer := new(api.TokenResponse)
	call := Call{Method: http.MethodPost, Path: "/token", Body: req, Into: answer}
	for attempt := 1; ; attempt++ {
		err := c.send(ctx, call, c.apiKey)
		if api.CodeOf(err) != api.RateLimited || attempt == maxMintAttempts {
			return answer, err
		}
		select {
		case <-time.After(time.Duration(attempt) * mintBackOffStep):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}
