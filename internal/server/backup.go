package server

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator/backup"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// Backup reads the store itself: etcd at any time, and a database only while no server has it.
func Backup(ctx context.Context, c *config.Config, to io.Writer) (err error) {
	s := &Server{config: c, now: time.Now}
	defer func() { err = errors.Join(err, s.Stop()) }()
	if err := s.openStore(ctx, false); err != nil {
		return err
	}
	return backup.Write(ctx, s.store, to, s.now())
}

// Restore loads a backup into the configured store. It refuses a wrong master key, and does without a missing one.
func Restore(ctx context.Context, c *config.Config, log *slog.Logger, now func() time.Time, from io.ReadSeeker) (summary backup.Summary, err error) {
	s := &Server{config: c, log: log, now: now}
	var sealedKeys []byte
	_, err = backup.Read(from, s.now(), func(op store.Op) error {
		if op.Key == keyring.StoreKey {
			sealedKeys = op.Value
		}
		return nil
	})
	master, errMaster := c.Master()
	if err := errors.Join(err, errMaster); err != nil {
		return summary, err
	}
	err = master.Opens(sealedKeys)
	missing := errors.Is(err, fs.ErrNotExist)
	if err != nil && !missing {
		return summary, err
	}
	if _, err = from.Seek(0, io.SeekStart); err == nil {
		err = s.makeDataDir()
	}
	if err == nil {
		err = s.openStore(ctx, true)
	}
	if err == nil {
		summary, err = backup.Restore(ctx, s.store, from, s.now())
	}
	if err := errors.Join(err, s.Stop()); err != nil {
		return summary, err
	} else if missing {
		log.Warn("before the server starts, put the master key of that installation in place", "file", master.File)
		return summary, nil
	}
	return summary, s.noteRestore(ctx, summary)
}

// noteRestore records a restore in the data folder's audit log. Nodes that were waiting for the data may
// be serving again by now, which does no harm.
func (s *Server) noteRestore(ctx context.Context, summary backup.Summary) (err error) {
	defer func() { err = errors.Join(err, s.Stop()) }()
	if err := s.openState(ctx, ""); err != nil {
		return err
	}
	if err := s.openRecords(ctx); err != nil {
		return err
	}
	s.openRegistry(s.audit)
	return iam.Recovery{Registry: s.registry}.Note("iam:RestoreBackup", "taken at "+summary.TakenAt.Format(time.RFC3339))
}
