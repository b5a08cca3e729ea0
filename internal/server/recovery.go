package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator/cluster"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// Stopped is an installation that no server is using, opened with its master key.
type Stopped struct {
	iam.Recovery
	Config  *config.Config
	Store   store.Store
	Keyring *keyring.Keyring
}

// WhileStopped opens an installation, calls do, and closes it. It refuses an installation that is in use.
func WhileStopped(ctx context.Context, c *config.Config, log *slog.Logger, do func(Stopped) error) (err error) {
	s := &Server{config: c, log: log, now: time.Now}
	defer func() { err = errors.Join(err, s.Stop()) }()
	if err := s.openState(ctx, mustExist); err != nil {
		return err
	}
	if err := s.checkNoNodeIsLive(ctx); err != nil {
		return err
	}
	recovery, err := s.openRecovery(ctx)
	if err != nil {
		return err
	}
	return do(Stopped{Recovery: recovery, Config: c, Store: s.store, Keyring: s.keys})
}

// checkNoNodeIsLive does for a shared store what the file lock does for a database.
func (s *Server) checkNoNodeIsLive(ctx context.Context) error {
	nodes, err := cluster.Nodes(ctx, s.store)
	if err != nil {
		return err
	}
	for _, node := range nodes {
		if node.Live {
			return fmt.Errorf("the store is in use by node %s at %s; "+
				"stop all nodes, and wait ten seconds after one that was killed", node.ID, node.URL)
		}
	}
	return nil
}

// openRecovery opens the parts that are needed to change objects, and to audit that, without serving.
func (s *Server) openRecovery(ctx context.Context) (iam.Recovery, error) {
	if err := s.openDirectory(ctx); err != nil {
		return iam.Recovery{}, err
	}
	if err := s.openAuditLog(ctx); err != nil {
		return iam.Recovery{}, err
	}
	s.openRegistry(s.audit)
	return iam.Recovery{Registry: s.registry}, nil
}
