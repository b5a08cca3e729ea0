// Package signin exchanges a password, an outside provider's token or a client certificate
// for a short-lived token. None of them authorizes anything by itself.
//
// It guarantees the same answer and the same work for an unknown name as for a wrong
// password; that guesses are counted before they are checked; that a one-time code
// works once; and a bound on the memory that hashing takes.
package signin

import (
	"context"
	"crypto/x509"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/seal"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/fetch"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Config holds the parts of a [Service].
type Config struct {
	STS      *sts.Service
	Registry *iam.Registry
	Store    store.Store
	// DataKey has 32 bytes, and seals TOTP secrets.
	DataKey   []byte
	Providers []Provider
	// Client fetches providers' keys. If it is nil, no call is made.
	Client *fetch.Client
	Now    func() time.Time
	Log    *slog.Logger
}

// A Service signs principals in, and changes their credentials. It is safe for concurrent use.
type Service struct {
	Config
	sealer      seal.Sealer
	hashLimiter *hashLimiter
	providers   atomic.Pointer[map[string]trustedProvider] // by issuer
}

// New returns a service, or an error if a provider is configured wrongly.
func New(config Config) (*Service, error) {
	s := &Service{Config: config, sealer: seal.New(config.DataKey), hashLimiter: newHashLimiter()}
	commit, err := s.PrepareProviders(config.Providers)
	if err != nil {
		return nil, err
	}
	commit()
	return s, nil
}

// Token exchanges the caller's bearer credential, which is an API key or a provider's JWT, for a token.
// Without one it uses the client certificate, which TLS must have verified.
func (s *Service) Token(
	ctx context.Context, caller sts.Caller, certificate *x509.Certificate, req api.TokenRequest,
) (*api.TokenResponse, error) {
	var credential sts.SignIn
	var err error
	switch {
	case looksLikeJWT(caller.Bearer):
		credential, err = s.identifyByProvider(ctx, caller.Bearer)
	case caller.Bearer == "" && certificate != nil:
		credential, err = s.identifyByCertificate(ctx, certificate)
	default:
		return s.STS.Mint(ctx, caller, req)
	}
	// A failure goes through SignIn too, which audits it and counts it against the caller's address.
	credential.Check = func() error { return err }
	return s.STS.SignIn(ctx, caller, credential, req)
}

func looksLikeJWT(bearer string) bool {
	return strings.Count(bearer, ".") == 2
}

func unauthenticated(format string, args ...any) error {
	return api.Errorf(api.Unauthenticated, format, args...)
}
