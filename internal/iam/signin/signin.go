// Package signin turns a password, an outside provider's token or a client
// certificate into a short token. None of them authorizes anything by itself.
//
// It guarantees the same answer and the same work for an unknown name as for a wrong
// password; that guesses are counted before they are checked; that a one-time code
// works once; and a bound on the memory that hashing takes.
package signin

import (
	"cmp"
	"context"
	"crypto/x509"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyset"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/seal"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/fetch"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A Provider is an outside issuer of OIDC tokens.
type Provider struct {
	Issuer, Audience string
	// Keys or KeysURL may be set. By default the keys are found by discovery.
	Keys    []byte
	KeysURL string
}

// Config holds the parts of a [Service].
type Config struct {
	STS      *sts.Service
	Registry *iam.Registry
	Store    store.Store
	// DataKey has 32 bytes, and seals TOTP secrets.
	DataKey   []byte
	Providers []Provider
	// Client fetches providers' keys. Nil makes no call.
	Client *fetch.Client
	Now    func() time.Time
	Log    *slog.Logger
}

// A Service is safe for concurrent use.
type Service struct {
	Config
	sealer    seal.Sealer
	hasher    *hasher
	providers atomic.Pointer[map[string]provider] // by issuer
}

type provider struct {
	audience string
	keys     *keyset.Source
}

// New returns a service.
func New(config Config) (*Service, error) {
	d := &Service{Config: config, sealer: seal.New(config.DataKey), hasher: newHasher()}
	use, err := d.PrepareProviders(config.Providers)
	if err != nil {
		return nil, err
	}
	use()
	return d, nil
}

// PrepareProviders checks other providers, and returns what makes the service trust them in place of those that it has.
func (d *Service) PrepareProviders(given []Provider) (use func(), err error) {
	providers := map[string]provider{}
	for _, p := range given {
		if _, twice := providers[p.Issuer]; twice || !strings.Contains(p.Issuer, "://") || p.Audience == "" {
			return nil, fmt.Errorf("identity provider %q: each needs a URL of its own as its issuer, and an audience", p.Issuer)
		}
		if p.Keys == nil {
			p.KeysURL = cmp.Or(p.KeysURL, strings.TrimRight(p.Issuer, "/")+"/.well-known/openid-configuration")
		}
		keys, err := keyset.Open(p.Keys, p.KeysURL, d.Client, d.Now, d.Log)
		if err != nil {
			return nil, fmt.Errorf("identity provider %q: keys: %w", p.Issuer, err)
		}
		providers[p.Issuer] = provider{p.Audience, keys}
	}
	return func() { d.providers.Store(&providers) }, nil
}

// Token takes the caller's bearer, which is an API key or a provider's JWT; or else a client certificate that TLS has verified.
func (d *Service) Token(ctx context.Context, caller sts.Caller, certificate *x509.Certificate, req api.TokenRequest) (*api.TokenResponse, error) {
	var credential sts.SignIn
	var err error
	switch {
	case strings.Count(caller.Bearer, ".") == 2:
		credential, err = d.byProvider(ctx, caller.Bearer)
	case caller.Bearer == "" && certificate != nil:
		credential, err = d.byCertificate(ctx, certificate)
	default:
		return d.STS.Mint(ctx, caller, req)
	}
	credential.Check = func() error { return err }
	return d.STS.SignIn(ctx, caller, credential, req)
}

func refuse(format string, args ...any) error {
	return api.Errorf(api.Unauthenticated, format, args...)
}

func (d *Service) byProvider(ctx context.Context, token string) (credential sts.SignIn, err error) {
	credential.Method = sts.MethodOIDC
	var claims jose.Registered
	parsed, err := jose.ParseJWS(token)
	if err := cmp.Or(err, jose.PeekClaims(token, &claims)); err != nil {
		return credential, refuse("the provider's token cannot be read: %v", err)
	}
	p, known := (*d.providers.Load())[claims.Issuer]
	if !known {
		return credential, refuse("the bearer is a JWT and no API key, and its issuer %.200q is not among the identity_providers", claims.Issuer)
	}
	_, err = p.keys.Verify(ctx, parsed, d.Now(), true)
	if err := cmp.Or(err, claims.CheckTimes(d.Now()), claims.CheckParties(claims.Issuer, p.audience)); err != nil {
		return credential, refuse("the provider's token is not valid: %v", err)
	}
	credential.NotAfter = claims.ExpiresAt.Time
	if credential.Principal, err = d.Registry.Identify(ctx, claims.Issuer, claims.Subject); err == nil && credential.Principal == "" {
		err = refuse("no principal has the identity %.200q of %.200q", claims.Subject, claims.Issuer)
	}
	return credential, err
}

func (d *Service) byCertificate(ctx context.Context, certificate *x509.Certificate) (sts.SignIn, error) {
	credential := sts.SignIn{Method: sts.MethodCertificate, NotAfter: certificate.NotAfter}
	names := namesIn(certificate)
	id, err := d.Registry.Identify(ctx, iam.CertificateIssuer, names...)
	if err != nil {
		return credential, err
	}
	if id == "" {
		return credential, refuse("no principal has the identity %.200q of %q", names[0], iam.CertificateIssuer)
	}
	credential.Principal = id
	// A connection can outlast its certificate.
	if !d.Now().Before(certificate.NotAfter) {
		return credential, refuse("the client certificate has expired")
	}
	return credential, nil
}

// namesIn returns a certificate's DNS names and URIs or, if it has none, its common name.
func namesIn(certificate *x509.Certificate) []string {
	names := slices.Clone(certificate.DNSNames)
	for _, uri := range certificate.URIs {
		names = append(names, uri.String())
	}
	if len(names) == 0 {
		return []string{certificate.Subject.CommonName}
	}
	return names
}
