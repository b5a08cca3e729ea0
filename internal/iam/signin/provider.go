package signin

import (
	"context"
	"fmt"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyset"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A Provider is an outside issuer of OpenID Connect (OIDC) tokens.
type Provider struct {
	Issuer   string
	Audience string
	// Keys or KeysURL may be set. By default the keys are found by discovery.
	Keys    []byte
	KeysURL string
}

// A trustedProvider is a [Provider] that is ready to verify tokens.
type trustedProvider struct {
	audience string
	keys     *keyset.Source
}

// PrepareProviders checks a list of providers and changes nothing.
// Calling commit makes the service trust them in place of those that it has.
func (s *Service) PrepareProviders(given []Provider) (commit func(), err error) {
	providers := map[string]trustedProvider{}
	for _, p := range given {
		_, isDuplicate := providers[p.Issuer]
		isURL := strings.Contains(p.Issuer, "://")
		if isDuplicate || !isURL || p.Audience == "" {
			return nil, fmt.Errorf(
				"identity provider %q: each needs a URL of its own as its issuer, and an audience", p.Issuer)
		}
		if p.Keys == nil && p.KeysURL == "" {
			p.KeysURL = strings.TrimRight(p.Issuer, "/") + "/.well-known/openid-configuration"
		}
		keys, err := keyset.Open(p.Keys, p.KeysURL, s.Client, s.Now, s.Log)
		if err != nil {
			return nil, fmt.Errorf("identity provider %q: keys: %w", p.Issuer, err)
		}
		providers[p.Issuer] = trustedProvider{audience: p.Audience, keys: keys}
	}
	return func() { s.providers.Store(&providers) }, nil
}

// identifyByProvider verifies a provider's JWT, and finds the principal that has its identity.
// What is known of the credential is returned even with an error, for the audit record.
func (s *Service) identifyByProvider(ctx context.Context, token string) (sts.SignIn, error) {
	credential := sts.SignIn{Method: sts.MethodOIDC}
	signed, claims, err := parseUnverified(token)
	if err != nil {
		return credential, unauthenticated("the provider's token cannot be read: %v", err)
	}
	provider, isTrusted := (*s.providers.Load())[claims.Issuer]
	if !isTrusted {
		return credential, unauthenticated(
			"the bearer is a JWT and no API key, and its issuer %.200q is not among the identity_providers",
			claims.Issuer)
	}
	if err := s.verifyProviderToken(ctx, provider, signed, claims); err != nil {
		return credential, unauthenticated("the provider's token is not valid: %v", err)
	}
	// Our token must not outlive the provider's.
	credential.NotAfter = claims.ExpiresAt.Time
	credential.Principal, err = s.Registry.Identify(ctx, claims.Issuer, claims.Subject)
	if err != nil {
		return credential, err
	}
	if credential.Principal == "" {
		return credential, unauthenticated(
			"no principal has the identity %.200q of %.200q", claims.Subject, claims.Issuer)
	}
	return credential, nil
}

// parseUnverified reads a JWT without checking its signature, since its issuer says which keys to check it with.
func parseUnverified(token string) (*jose.JWS, *jose.Registered, error) {
	signed, err := jose.ParseJWS(token)
	if err != nil {
		return nil, nil, err
	}
	var claims jose.Registered
	if err := jose.PeekClaims(token, &claims); err != nil {
		return nil, nil, err
	}
	return signed, &claims, nil
}

func (s *Service) verifyProviderToken(
	ctx context.Context, provider trustedProvider, signed *jose.JWS, claims *jose.Registered,
) error {
	if _, err := provider.keys.Verify(ctx, signed, s.Now(), true); err != nil {
		return err
	}
	if err := claims.CheckTimes(s.Now()); err != nil {
		return err
	}
	// The audience keeps another of the provider's applications from replaying its users' tokens here.
	return claims.CheckParties(claims.Issuer, provider.audience)
}
