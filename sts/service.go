package sts

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"

	"golang.org/x/time/rate"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/limit"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	defaultDuration    = 15 * time.Minute
	defaultMaxDuration = time.Hour

	defaultMintsPerSecond = 10
	minNonceKeySize       = 32
)

// Config holds the parts of a [Service]. Those with no stated default are required.
type Config struct {
	Directory   Directory
	Verifier    *attestation.Verifier
	Auditor     Auditor
	Ledger      Ledger
	SigningKeys []SigningKey
	// NonceKey has at least 32 secret bytes, shared by all services that share the Ledger.
	NonceKey []byte

	// FindAPIKey returns the key with this secret, or nil. Without it there are no API keys.
	FindAPIKey func(secret string) *APIKey
	// NoteAPIKeyUse, if set, is told the id of each key that is used.
	NoteAPIKeyUse func(id string)
	// MintsPerSecond is how many tokens one API key can be exchanged for, after a burst of
	// ten times that; by default 10.
	MintsPerSecond int
	// RevokeToken durably revokes a "jti", on behalf of a principal, and reports whether it was the
	// first to. Without it, no holder can revoke a token.
	RevokeToken func(ctx context.Context, caller Caller, principal, tokenID string) (first bool, err error)

	// URL is where others find the service's keys by OIDC discovery, and the "iss" of federation tokens.
	URL string
	// Issuer, if set, is the "iss" that all other tokens get and must have.
	// By default they get URL, or else "vouchsafe".
	Issuer string
	// DefaultDuration is the life of a token that asks for none; by default 15 minutes.
	DefaultDuration time.Duration
	// RequireBrokerAuth closes evaluation to callers who do not hold [ActionEvaluate].
	RequireBrokerAuth bool
	// Now is the clock; by default [time.Now].
	Now func() time.Time
	// Log is told of failures that callers must not see; by default [slog.Default].
	Log *slog.Logger
}

// A Caller is where a request came from.
type Caller struct {
	// Bearer is the caller's own credential, if it showed one.
	Bearer string
	// APIKey stands in for the token that it could be exchanged for. It is for a caller such as nginx,
	// which cannot get a token first.
	APIKey string
	// Unvouched is set if the request's attestation is a client's, which the caller passes on unseen.
	// The caller's right to assert claims, or to relay as a key broker, then does not count.
	Unvouched bool

	// Proof is the request's DPoP proof, if it has one. It must be for Method and URL.
	Proof, Method, URL string

	SourceIP  string
	RequestID string
}

// hasCredential reports whether the caller sent a bearer token or an API key, valid or not.
func (c Caller) hasCredential() bool {
	return c.Bearer != "" || c.APIKey != ""
}

// A Service issues tokens and decides requests. It is safe for concurrent use.
type Service struct {
	config   Config
	tokens   *tokens
	throttle *throttle
	// mints limits the tokens that are issued for one credential.
	mints *limit.Limiter
	// failures limits the failed sign-ins from one address, to slow down guessing.
	failures *limit.Limiter
	// logging limits the error log, since an outage fails every request.
	logging rate.Sometimes
}

// New returns a service, or an error if a required part is missing.
func New(config Config) (*Service, error) {
	hasParts := config.Directory != nil && config.Verifier != nil && config.Auditor != nil && config.Ledger != nil
	hasKeys := len(config.SigningKeys) > 0 && len(config.NonceKey) >= minNonceKeySize
	if !hasParts || !hasKeys {
		return nil, errors.New("sts: a Directory, a Verifier, an Auditor, a Ledger, " +
			"a signing key and a NonceKey of 32 bytes are required")
	}
	config.DefaultDuration = cmp.Or(config.DefaultDuration, defaultDuration)
	config.MintsPerSecond = cmp.Or(config.MintsPerSecond, defaultMintsPerSecond)
	config.Log = cmp.Or(config.Log, slog.Default())
	if config.Now == nil {
		config.Now = time.Now
	}
	s := &Service{
		config:   config,
		tokens:   newTokens(config),
		throttle: newThrottle(),
		mints:    limit.New("tokens for this API key", float64(config.MintsPerSecond), 10*config.MintsPerSecond),
		failures: limit.New("failed attempts from this address", 5, 100),
		logging:  rate.Sometimes{First: 10, Interval: time.Second},
	}
	if err := s.SetKeys(config.SigningKeys); err != nil {
		return nil, err
	}
	return s, nil
}

// unavailable logs the cause of a failure of ours. The caller learns only which part failed,
// since the cause may name hosts and files.
func (s *Service) unavailable(what string, cause error) *api.Error {
	s.logging.Do(func() { s.config.Log.Error(what, "cause", cause) })
	return api.Errorf(api.Unavailable, "%s; try again later", what)
}
