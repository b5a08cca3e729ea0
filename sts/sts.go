// Package sts is the token service: it lets an attested guest assume a role,
// and decides what the role's token may do.
//
// It guarantees that every decision rests on the objects as they are now, that
// whatever cannot be checked is a denial, and that no answer is given before
// its audit record is written. It knows no HTTP and no database. A refusal is
// an [*api.Error], whose sentence never quotes a policy.
package sts

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"log/slog"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	defaultDuration    = 15 * time.Minute
	defaultMaxDuration = time.Hour
)

// Config holds the parts of a [Service]. Those with no stated default are required.
type Config struct {
	Directory Directory
	Verifier  *attestation.Verifier
	Auditor   Auditor
	Ledger    Ledger
	// SigningKeys are P-256, Ed25519 or RSA keys. The first signs, and all verify.
	SigningKeys []crypto.Signer
	// NonceKey has at least 32 secret bytes, shared by all services that share the Ledger.
	NonceKey []byte

	// FindAPIKey returns the key with this secret, or nil. Without it there are no API keys.
	FindAPIKey func(secret string) *APIKey
	// Issuer is the tokens' "iss"; by default "vouchsafe".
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

// A Ledger remembers what may be used only once.
type Ledger interface {
	// Spend reports whether this is the first use of id. It must be atomic and
	// durable, and may forget id after ttl.
	Spend(ctx context.Context, id string, ttl time.Duration) (first bool, err error)
}

// A Caller is where a request came from.
type Caller struct {
	// Bearer is the caller's own credential, if it showed one.
	Bearer string
	// Proof is the request's DPoP proof, if it has one. It must be for Method and URL.
	Proof, Method, URL string

	SourceIP  string
	RequestID string
}

// A Service is safe for concurrent use.
type Service struct {
	config Config
	tokens *tokens
}

// New returns a service.
func New(config Config) (*Service, error) {
	if config.Directory == nil || config.Verifier == nil || config.Auditor == nil || config.Ledger == nil ||
		len(config.SigningKeys) == 0 || len(config.NonceKey) < 32 {
		return nil, errors.New("sts: a Directory, a Verifier, an Auditor, a Ledger, a signing key and a NonceKey of 32 bytes are required")
	}
	config.Issuer = cmp.Or(config.Issuer, "vouchsafe")
	config.DefaultDuration = cmp.Or(config.DefaultDuration, defaultDuration)
	config.Log = cmp.Or(config.Log, slog.Default())
	if config.Now == nil {
		config.Now = time.Now
	}
	tokens, err := newTokens(config.Issuer, config.SigningKeys)
	if err != nil {
		return nil, err
	}
	return &Service{config, tokens}, nil
}

// KeySet returns the JWKS that verifies the service's tokens.
func (s *Service) KeySet() []byte { return append([]byte(nil), s.tokens.keySet...) }

// unavailable logs the cause of a failure of ours, and gives the caller only its place.
func (s *Service) unavailable(what string, cause error) *api.Error {
	s.config.Log.Error(what, "cause", cause)
	return api.Errorf(api.Unavailable, "%s; try again later", what)
}
