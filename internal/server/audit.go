package server

import (
	"context"
	"os"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/bolt"
)

func (s *Server) openAudit(ctx context.Context, state store.Store, keys *keyring.Keyring) (*audit.Log, error) {
	c := s.config
	log, err := audit.Open(ctx, audit.Options{
		DataDir: c.Server.DataDir, Store: state, Key: keys.Audit, SyncAlways: c.Audit.Sync == "always", Retention: c.Audit.Retention.Duration, Now: s.now, Log: s.log,
	})
	if err == nil {
		s.onStop(log.Close)
	}
	return log, err
}

// VerifyAudit verifies an installation's log, against the store too if that can be opened. It needs no master key.
func VerifyAudit(ctx context.Context, c *config.Config, v audit.Verification) (*audit.Report, error) {
	s := &Server{config: c, now: time.Now}
	_, errStore := os.Stat(s.path(DatabaseFile))
	if errStore == nil {
		var state *bolt.Store
		if state, errStore = bolt.Open(s.path(DatabaseFile), s.now); errStore == nil {
			defer state.Close()
			v.Store = state
		}
	}
	v.DataDir = c.Server.DataDir
	report, err := audit.Verify(ctx, v)
	if err == nil && errStore != nil {
		report.Notes = append(report.Notes, "the checkpoint is the folder's own copy, as the store cannot be read: "+errStore.Error())
	}
	return report, err
}
