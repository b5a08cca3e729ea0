package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// Stopped is an installation that no server is using, opened with its master key.
type Stopped struct {
	iam.Glass
	Config  *config.Config
	Store   store.Store
	Keyring *keyring.Keyring
}

// WhileStopped does something to an installation, and refuses one that is in use.
func WhileStopped(ctx context.Context, c *config.Config, log *slog.Logger, do func(Stopped) error) (err error) {
	s := &Server{config: c, log: log, now: time.Now}
	defer func() { err = errors.Join(err, s.Stop()) }()
	if _, err := os.Stat(s.path(DatabaseFile)); err != nil {
		return fmt.Errorf("there is no database; give --data or --config: %w", err)
	}
	state, keys, err := s.openState(ctx, "")
	if err != nil {
		return err
	}
	directory, err := iam.OpenDirectory(ctx, state, keys.APIKeyHash, log)
	if err != nil {
		return err
	}
	defer directory.Close()
	auditLog, err := s.openAudit(ctx, state, keys)
	if err != nil {
		return err
	}
	registry := iam.NewRegistry(iam.Config{Store: state, Directory: directory, Audit: auditLog, DataKey: keys.Data, Now: s.now, IdentityIssuers: c.IdentityIssuers()})
	return do(Stopped{iam.Glass{Registry: registry}, c, state, keys})
}
