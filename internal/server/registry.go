package server

import (
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

func (s *Server) openRegistry(auditor sts.Auditor) {
	s.identityRules.Store(new(s.config.IdentityRules()))
	s.registry = iam.NewRegistry(iam.Config{
		Store: s.store, Directory: s.directory, Service: s.service, Audit: auditor, DataKey: s.keys.Data, Now: s.now,
		IdentityRules: func() iam.IdentityRules { return *s.identityRules.Load() },
	})
	s.registry.SetQuotas(s.config.Quotas.For)
}
