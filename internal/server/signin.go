package server

import (
	"context"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/fetch"
)

func (s *Server) openDesk(context.Context) error {
	parts := signin.Config{STS: s.service, Registry: s.registry, Store: s.store, DataKey: s.keys.Data, Now: s.now, Log: s.log}
	settings, err := s.config.Verifier()
	if err != nil {
		return err
	}
	if f := settings.Fetching; f != nil {
		parts.Client = fetch.New(f.Roots, f.Timeout, s.now)
	}
	if parts.Providers, err = s.config.Providers(); err == nil {
		s.signIn, err = signin.New(parts)
	}
	return err
}
