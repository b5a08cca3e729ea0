package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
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

// WhileStopped does something to an installation, and refuses one that is in use.
func WhileStopped(ctx context.Context, c *config.Config, log *slog.Logger, do func(Stopped) error) error {
	return (&Server{config: c, log: log, now: time.Now}).whileStopped(ctx, do)
}

func (s *Server) whileStopped(ctx context.Context, do func(Stopped) error) (err error) {
	defer func() { err = errors.Join(err, s.Stop()) }()
	if err := s.openState(ctx, ""); err != nil {
		return err
	}
	nodes, err := cluster.Nodes(ctx, s.store)
	if i := slices.IndexFunc(nodes, func(n cluster.Node) bool { return n.Live }); i >= 0 {
		return fmt.Errorf("the store is in use by node %s at %s; stop all nodes, and wait ten seconds after one that was killed", nodes[i].ID, nodes[i].URL)
	} else if err == nil {
		err = s.openRecords(ctx)
	}
	if err != nil {
		return err
	}
	s.openRegistry(s.audit)
	return do(Stopped{iam.Recovery{Registry: s.registry}, s.config, s.store, s.keys})
}
