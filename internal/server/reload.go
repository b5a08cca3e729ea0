package server

import (
	"cmp"
	"reflect"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
)

// Reload takes from new settings the TLS certificates, the issuers, the identity providers,
// the reserved identities and the quotas: all, or with an error none.
func (s *Server) Reload(next *config.Config) error {
	if err := next.CheckServing(); err != nil {
		return err
	}
	settings, errSettings := next.Verifier()
	providers, errProviders := next.Providers()
	if err := cmp.Or(errSettings, errProviders); err != nil {
		return err
	}
	useTLS, errTLS := s.listener.PrepareTLS(next.Listening())
	useIssuers, errIssuers := s.verifier.PrepareIssuers(settings.Issuers)
	useProviders, errProviders := s.signIn.PrepareProviders(providers)
	if err := cmp.Or(errTLS, errIssuers, errProviders); err != nil {
		return err
	}
	useTLS()
	useIssuers()
	useProviders()
	s.identityRules.Store(new(next.IdentityRules()))
	s.registry.SetQuotas(next.Quotas.For)

	rest := *next
	rest.Quotas = s.config.Quotas
	rest.Issuers, rest.IdentityProviders = s.config.Issuers, s.config.IdentityProviders
	rest.ReservedIdentities = s.config.ReservedIdentities
	rest.Server.TLSCertFile, rest.Server.TLSKeyFile, rest.Server.ClientCAFile = s.config.Server.TLSCertFile, s.config.Server.TLSKeyFile, s.config.Server.ClientCAFile
	if !reflect.DeepEqual(&rest, s.config) {
		s.log.Warn("other settings have changed too, and need a restart")
	}
	s.log.Info("reloaded the certificates, issuers, identity providers and quotas")
	return nil
}
