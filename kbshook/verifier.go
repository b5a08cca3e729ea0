package kbshook

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyset"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/fetch"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// VerifierConfig says whose tokens are accepted, and for which audience.
type VerifierConfig struct {
	// URL is Vouchsafe's, on https or loopback. Or else KeySet is its JWKS, and nothing is fetched.
	URL    string
	KeySet []byte
	// Audience is required. Anyone who can get a token can ask for any audience, so it grants no permission.
	Audience string

	// The rest is optional. Issuer is the "iss" that tokens must have.
	Issuer     string
	HTTPClient *http.Client
	Now        func() time.Time
	Log        *slog.Logger
}

// A Verifier checks tokens without asking Vouchsafe. So it applies no policy, and
// sees no revocation: a token is accepted until it expires. It is safe for concurrent use.
type Verifier struct {
	config VerifierConfig
	keys   *keyset.Source
}

// Claims are what a token says. Which account, principal or role may do what is for the caller to decide.
type Claims struct {
	ID        string `json:"jti"`
	Account   string `json:"tenant"`
	Principal string `json:"sub"`
	// Role and Env are those of a role token, and Scopes those of any other.
	Role      string    `json:"role"`
	Env       *env.Env  `json:"env"`
	Scopes    []string  `json:"scopes"`
	ExpiresAt time.Time `json:"-"`
}

// NewVerifier returns a verifier that fetches the keys when it first needs them.
func NewVerifier(config VerifierConfig) (*Verifier, error) {
	if config.Audience == "" {
		return nil, errors.New("kbshook: Audience is required")
	}
	if config.Now == nil {
		config.Now = time.Now
	}
	if config.URL != "" {
		config.URL = strings.TrimRight(config.URL, "/") + "/.well-known/jwks.json"
	}
	var transport http.RoundTripper
	if config.HTTPClient != nil {
		transport = config.HTTPClient.Transport
	}
	client := fetch.Through(transport, config.Now)
	keys, err := keyset.Open(config.KeySet, config.URL, client, config.Now, cmp.Or(config.Log, slog.Default()))
	if err != nil {
		return nil, fmt.Errorf("kbshook: %w", err)
	}
	return &Verifier{config: config, keys: keys}, nil
}

// Verify checks a token's signature, expiry and audience, and that it has each of the scopes.
// Its error is an [*api.Error], with [api.ScopeDenied] for a missing scope.
func (v *Verifier) Verify(ctx context.Context, token string, scopes ...string) (*Claims, error) {
	claims, err := v.verifiedClaims(ctx, token)
	if err != nil {
		return nil, api.Errorf(api.InvalidToken, "the token is not valid: %v", err)
	}
	for _, scope := range scopes {
		if !slices.Contains(claims.Scopes, scope) {
			return nil, api.Errorf(api.ScopeDenied, "the token does not have the scope %q", scope)
		}
	}
	return claims, nil
}

func (v *Verifier) verifiedClaims(ctx context.Context, token string) (*Claims, error) {
	parsed, err := jose.ParseJWS(token)
	if err != nil {
		return nil, err
	}
	// Vouchsafe signs other kinds of token too, such as those for federation.
	if parsed.Header.Type != accessTokenType {
		return nil, errors.New("it is not an access token")
	}
	now := v.config.Now()
	payload, err := v.keys.Verify(ctx, parsed, now, true)
	if err != nil {
		return nil, err
	}
	var registered jose.Registered
	if err := strictjson.UnmarshalOwn(payload, &registered); err != nil {
		return nil, err
	}
	var claims struct {
		Claims
		RequireProof bool `json:"require_proof"`
	}
	if err := strictjson.UnmarshalOwn(payload, &claims); err != nil {
		return nil, err
	}
	// Accepting such a token without its proof would let a thief use it.
	if claims.RequireProof {
		return nil, errors.New("its role requires proofs, which only an evaluation can check")
	}
	if err := registered.CheckTimes(now); err != nil {
		return nil, err
	}
	if err := registered.CheckParties(v.config.Issuer, v.config.Audience); err != nil {
		return nil, err
	}
	claims.ExpiresAt = registered.ExpiresAt.Time
	return &claims.Claims, nil
}
