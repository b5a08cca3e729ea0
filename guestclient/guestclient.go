// Package guestclient is the guest's side: it attests, assumes a role, and
// fetches resources from a key broker.
//
// It guarantees that its private key never leaves the process, that each token
// comes from a fresh attestation bound to that key, and that concurrent callers
// share one attestation. A refusal by Vouchsafe is an [*api.Error].
package guestclient

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/internal/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// An Attester gets evidence from the guest's TEE.
type Attester interface {
	// Attest returns evidence that carries reportData.
	Attest(ctx context.Context, reportData [64]byte) (envelope.Envelope, error)
}

// Config says which role to assume, and where.
type Config struct {
	// URL is Vouchsafe's, with any prefix that a gateway needs.
	URL                 string
	PrincipalID, RoleID string
	Attester            Attester

	// The rest is optional. See [api.AssumeRoleRequest] for the first four.
	Audience, SessionName string
	Duration              time.Duration
	Context               map[string]any
	HTTPClient            *http.Client
	Now                   func() time.Time
}

// A Client is safe for concurrent use.
type Client struct {
	config Config
	sts    *apiclient.Client
	http   *http.Client
	key    *jose.PrivateKey

	current atomic.Pointer[session]
	attests chan struct{} // held while attesting; unlike a mutex, a caller can give up waiting
}

// A session's times are on the guest's own clock, which need not agree with the server's.
type session struct {
	token              string
	renewAt, expiresAt time.Time
}

// New makes a key, and returns a client that has not attested yet.
func New(config Config) (*Client, error) {
	if config.PrincipalID == "" || config.RoleID == "" || config.Attester == nil {
		return nil, errors.New("guestclient: PrincipalID, RoleID and Attester are required")
	}
	if config.Now == nil {
		config.Now = time.Now
	}
	httpClient := apiclient.Bounded(config.HTTPClient)
	sts, err := apiclient.New(config.URL, httpClient, "")
	if err != nil {
		return nil, err
	}
	key, err := jose.GenerateKey(jose.ES256)
	if err != nil {
		return nil, err
	}
	return &Client{config: config, sts: sts, http: httpClient, key: key, attests: make(chan struct{}, 1)}, nil
}

// Token returns a role token. It attests again once four fifths of the token's
// life have passed; if Vouchsafe cannot be reached then, the old token serves
// until it expires.
func (c *Client) Token(ctx context.Context) (string, error) {
	old := c.current.Load()
	if old != nil && c.config.Now().Before(old.renewAt) {
		return old.token, nil
	}
	usable := func() bool { return old != nil && c.config.Now().Before(old.expiresAt) }
	select {
	case c.attests <- struct{}{}:
	default:
		if usable() { // someone else is renewing it
			return old.token, nil
		}
		select {
		case c.attests <- struct{}{}:
		case <-ctx.Done():
			return "", ctx.Err()
		}
	}
	defer func() { <-c.attests }()
	if latest := c.current.Load(); latest != old && latest != nil && c.config.Now().Before(latest.expiresAt) {
		return latest.token, nil
	}

	fresh, err := c.assume(ctx)
	if err == nil {
		c.current.Store(fresh)
		return fresh.token, nil
	}
	if code := api.CodeOf(err); usable() && (code == "" || code == api.Unavailable) {
		now := c.config.Now()
		c.current.CompareAndSwap(old, &session{old.token, now.Add(old.expiresAt.Sub(now) / 4), old.expiresAt})
		return old.token, nil
	}
	c.current.Store(nil)
	return "", err
}

// forget drops a token that was refused, unless it has been replaced meanwhile.
func (c *Client) forget(token string) {
	if s := c.current.Load(); s != nil && s.token == token {
		c.current.CompareAndSwap(s, nil)
	}
}

func (c *Client) assume(ctx context.Context) (*session, error) {
	attestationToken, err := c.attest(ctx)
	if err != nil {
		return nil, err
	}
	asked := c.config.Now()
	var answer api.Session
	err = c.sts.Do(ctx, apiclient.Call{Method: http.MethodPost, Path: "/sts/assume-role", Into: &answer, Body: api.AssumeRoleRequest{
		PrincipalID: c.config.PrincipalID, RoleID: c.config.RoleID, AttestationToken: attestationToken,
		RequestedDurationSeconds: uint64(max(c.config.Duration+time.Second-1, 0) / time.Second),
		Audience:                 c.config.Audience, SessionName: c.config.SessionName, Context: c.config.Context,
	}})
	if err != nil {
		return nil, err
	}
	life, err := lifetime(answer.Token)
	if err != nil {
		return nil, fmt.Errorf("the role token cannot be read: %w", err)
	}
	return &session{answer.Token, asked.Add(life / 5 * 4), asked.Add(life)}, nil
}

// lifetime leaves out the second that the server's rounding may have taken.
func lifetime(token string) (time.Duration, error) {
	parsed, err := jose.ParseJWS(token)
	if err != nil {
		return 0, err
	}
	var claims struct {
		IssuedAt  int64 `json:"iat"`
		ExpiresAt int64 `json:"exp"`
	}
	err = strictjson.UnmarshalOwn(parsed.UnverifiedPayload(), &claims)
	return time.Duration(claims.ExpiresAt-claims.IssuedAt-1) * time.Second, err
}

// attest returns an attestation token that binds a new nonce and our key.
func (c *Client) attest(ctx context.Context) (string, error) {
	var challenge api.Challenge
	if err := c.sts.Do(ctx, apiclient.Call{Method: http.MethodPost, Path: "/sts/challenge", Into: &challenge}); err != nil {
		return "", err
	}
	runtimeData, err := strictjson.Marshal(envelope.RuntimeData{Nonce: &challenge.Nonce, TEEPubKey: c.key.Public.ForEncryption().JWK()})
	if err != nil {
		return "", err
	}
	binding, err := envelope.Bind(runtimeData)
	if err != nil {
		return "", err
	}
	evidence, err := c.config.Attester.Attest(ctx, binding.ReportData())
	if err != nil {
		return "", fmt.Errorf("getting evidence from the TEE: %w", err)
	}
	evidence.RuntimeData = runtimeData
	return evidence.Token()
}
