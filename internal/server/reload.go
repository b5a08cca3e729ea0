package server

import (
	"reflect"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
)

// Reload applies the TLS certificates, issuers, identity providers, reserved identities and quotas of new settings.
// It applies all of them, or returns an error and applies none.
func (s *Server) Reload(next *config.Config) error {
	if err := next.CheckServing(); err != nil {
		return err
	}
	verifierSettings, err := next.Verifier()
	if err != nil {
		return err
	}
	providers, err := next.Providers()
	if err != nil {
		return err
	}
	applyTLS, err := s.listener.PrepareTLS(next.Listening())
	if err != nil {
		return err
	}
	applyIssuers, err := s.verifier.PrepareIssuers(verifierSettings.Issuers)
	if err != nil {
		return err
	}
	applyProviders, err := s.signIn.PrepareProviders(providers)
	if err != nil {
		return err
	}

	// Nothing below can fail.
	applyTLS()
	applyIssuers()
	applyProviders()
	s.identityRules.Store(new(next.IdentityRules()))
	s.registry.SetQuotas(next.Quotas.For)

	if needsRestart(s.config, next) {
		s.log.Warn("other settings have changed too, and need a restart")
	}
	s.log.Info("reloaded the certificates, issuers, identity providers and quotas")
	return nil
}

// needsRestart reports whether the settings differ in anything that [Server.Reload] does not apply.
func needsRestart(running, next *config.Config) bool {
	reloaded := *running
	reloaded.Server.TLSCertFile = next.Server.TLSCertFile
	reloaded.Server.TLSKeyFile = next.Server.TLSKeyFile
	reloaded.Server.ClientCAFile = next.Server.ClientCAFile
	reloaded.Issuers = next.Issuers
	reloaded.IdentityProviders = next.IdentityProviders
	reloaded.ReservedIdentities = next.ReservedIdentities
	reloaded.Quotas = next.Quotas
	return !reflect.DeepEqual(&reloaded, next)
}
