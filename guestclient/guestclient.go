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
	"net/http"
	"sync/atomic"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Config says which role to assume, and where.
type Config struct {
	// URL is Vouchsafe's, with any prefix that a gateway needs.
	URL                 string
	PrincipalID, RoleID string
	// At most one of these is set. With neither, [Detect] picks the source.
	Attester    Attester
	TokenSource TokenSource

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
	proves bool // the role is known to require proofs; guarded by attests

	current atomic.Pointer[session]
	attests chan struct{} // held while attesting; unlike a mutex, a caller can give up waiting
}

// A session's times are on the guest's own clock, which need not agree with the server's.
type session struct {
	token              string
	renewAt, expiresAt time.Time
	key                *jose.PrivateKey
	needsProof         bool
	skew               time.Duration // how far the server's clock is ahead
}

// New makes a key, and returns a client that has not attested yet.
func New(config Config) (*Client, error) {
	if config.PrincipalID == "" || config.RoleID == "" {
		return nil, errors.New("guestclient: PrincipalID and RoleID are required")
	}
	if config.Attester != nil && config.TokenSource != nil {
		return nil, errors.New("guestclient: set Attester or TokenSource, not both")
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

// Token returns a role token. It attests again once 70 to 80% of the token's
// life has passed; if Vouchsafe cannot be reached then, the old token serves
// until it expires.
func (c *Client) Token(ctx context.Context) (string, error) {
	s, err := c.session(ctx)
	if err != nil {
		return "", err
	}
	return s.token, nil
}

func (c *Client) session(ctx context.Context) (*session, error) {
	old := c.current.Load()
	if old != nil && c.config.Now().Before(old.renewAt) {
		return old, nil
	}
	usable := func() bool { return old != nil && c.config.Now().Before(old.expiresAt) }
	select {
	case c.attests <- struct{}{}:
	default:
		if usable() { // someone else is renewing it
			return old, nil
		}
		select {
		case c.attests <- struct{}{}:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	defer func() { <-c.attests }()
	if latest := c.current.Load(); latest != old && latest != nil && c.config.Now().Before(latest.expiresAt) {
		return latest, nil
	}

	fresh, err := c.assume(ctx)
	if api.CodeOf(err) == api.ProofRequired && !c.proves {
		c.proves = true
		fresh, err = c.assume(ctx)
	}
	if err == nil {
		c.current.Store(fresh)
		return fresh, nil
	}
	if code := api.CodeOf(err); usable() && (code == "" || code == api.Unavailable) {
		now, kept := c.config.Now(), *old
		kept.renewAt = now.Add(old.expiresAt.Sub(now) / 4)
		c.current.CompareAndSwap(old, &kept)
		return old, nil
	}
	c.current.Store(nil)
	return nil, err
}

// forget drops a token that was refused, unless it has been replaced meanwhile.
func (c *Client) forget(token string) {
	if s := c.current.Load(); s != nil && s.token == token {
		c.current.CompareAndSwap(s, nil)
	}
}
