package server

import (
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

func (s *Server) openRegistry(auditor sts.Auditor) {
	s.identityIssuers.Store(new(s.config.IdentityIssuers()))
	s.registry = iam.NewRegistry(iam.Config{
		Store: s.store, Directory: s.directory, Service: s.service, Audit: auditor, DataKey: s.keys.Data, Now: s.now,
		IdentityIssuers: func() []string { return *s.identityIssuers.Load() },
	})
	s.registry.SetQuotas(s.config.Quotas.For)
}
