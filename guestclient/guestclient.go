// Package guestclient runs inside a guest. It attests, assumes a role, and
// fetches resources from a key broker.
//
// It guarantees that its private key never leaves the process, that each token
// comes from a fresh attestation bound to that key, and that concurrent callers
// share one attestation. A refusal by Vouchsafe is an
// [*github.com/vouchsafe-sts/vouchsafe/sts/api.Error].
package guestclient

import (
	"context"
	"errors"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
)

// Config says which role to assume, and where.
type Config struct {
	// URL is Vouchsafe's, with any prefix that a gateway needs.
	URL                 string
	PrincipalID, RoleID string
	// At most one of these is set. With neither, [Detect] picks the source.
	Attester    Attester
	TokenSource TokenSource

	// The rest is optional. The first four go into the api.AssumeRoleRequest.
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

	// attesting lets one caller attest at a time. It guards roleRequiresProof, and the source in config.
	attesting contextMutex
	// roleRequiresProof is learnt from the first refusal.
	roleRequiresProof bool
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
	return &Client{config: config, sts: sts, http: httpClient, key: key, attesting: newContextMutex()}, nil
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
