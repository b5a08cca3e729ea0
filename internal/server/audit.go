package server

import (
	"context"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
)

// VerifyAudit verifies an installation's log, against the store too if that can be opened. It needs no master key.
func VerifyAudit(ctx context.Context, c *config.Config, v audit.Verification) (*audit.Report, error) {
	s := &Server{config: c, now: time.Now}
	errStore := s.openStore(ctx, false)
	defer func() { _ = s.Stop() }() // it has only read
	v.DataDir, v.Store, v.Shared = c.Server.DataDir, s.store, c.Store.Shared()
	report, err := audit.Verify(ctx, v)
	if err == nil && errStore != nil {
		report.Notes = append(report.Notes, "the checkpoint is the folder's own copy, as the store cannot be read: "+errStore.Error())
	}
	return report, err
}
