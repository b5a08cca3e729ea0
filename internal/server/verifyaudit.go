package server

import (
	"context"
	"fmt"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
)

// VerifyAudit verifies an installation's log, against the store too if that can be opened. It needs no master key.
func VerifyAudit(ctx context.Context, c *config.Config, v audit.Verification) (*audit.Report, error) {
	s := &Server{config: c, now: time.Now}
	errStore := s.openStore(ctx, mustExist)
	defer func() { _ = s.Stop() }() // Nothing was written, so closing cannot lose anything.

	v.DataDir = c.Server.DataDir
	v.Store = s.store
	v.Shared = c.Store.Shared()
	report, err := audit.Verify(ctx, v)
	if err != nil {
		return report, err
	}
	if errStore != nil {
		note := fmt.Sprintf("the checkpoint is the folder's own copy, as the store cannot be read: %v", errStore)
		report.Notes = append(report.Notes, note)
	}
	return report, nil
}
