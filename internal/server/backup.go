package server

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator/backup"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
)

// Backup reads the store directly. That works for etcd at any time, and for a database file only while
// no server has it open.
func Backup(ctx context.Context, c *config.Config, to io.Writer) (err error) {
	s := &Server{config: c, now: time.Now}
	defer func() { err = errors.Join(err, s.Stop()) }()
	if err := s.openStore(ctx, mustExist); err != nil {
		return err
	}
	return backup.Write(ctx, s.store, to, s.now())
}

// Restore loads a backup into the configured store. It refuses a wrong master key, but only warns of a missing one.
func Restore(
	ctx context.Context, c *config.Config, log *slog.Logger, now func() time.Time, from io.ReadSeeker,
) (backup.Summary, error) {
	sealedKeys, errBackup := readSealedKeys(from, now())
	master, errMaster := c.Master()
	if errBackup != nil || errMaster != nil {
		return backup.Summary{}, errors.Join(errBackup, errMaster)
	}
	err := master.Opens(sealedKeys)
	masterIsMissing := errors.Is(err, fs.ErrNotExist)
	if err != nil && !masterIsMissing {
		return backup.Summary{}, err
	}

	s := &Server{config: c, log: log, now: now}
	summary, err := s.loadBackup(ctx, from)
	if err != nil {
		return summary, err
	}
	if masterIsMissing {
		log.Warn("before the server starts, put the master key of that installation in place", "file", master.File)
		return summary, nil
	}
	return summary, s.auditRestore(ctx, summary)
}

// readSealedKeys checks a backup, and returns its keyring.
func readSealedKeys(from io.Reader, now time.Time) ([]byte, error) {
	var sealedKeys []byte
	_, err := backup.Read(from, now, func(op store.Op) error {
		if op.Key == keyring.StoreKey {
			sealedKeys = op.Value
		}
		return nil
	})
	return sealedKeys, err
}

// loadBackup opens the store, restores the backup into it, and closes it.
func (s *Server) loadBackup(ctx context.Context, from io.ReadSeeker) (summary backup.Summary, err error) {
	defer func() { err = errors.Join(err, s.Stop()) }()
	if _, err := from.Seek(0, io.SeekStart); err != nil {
		return backup.Summary{}, err
	}
	if err := s.makeDataDir(); err != nil {
		return backup.Summary{}, err
	}
	if err := s.openStore(ctx, createIfMissing); err != nil {
		return backup.Summary{}, err
	}
	return backup.Restore(ctx, s.store, from, s.now())
}

// auditRestore records a restore in the data folder's audit log. Nodes that were waiting for the data may
// already be serving again, which does no harm.
func (s *Server) auditRestore(ctx context.Context, summary backup.Summary) (err error) {
	defer func() { err = errors.Join(err, s.Stop()) }()
	if err := s.openState(ctx, mustExist); err != nil {
		return err
	}
	recovery, err := s.openRecovery(ctx)
	if err != nil {
		return err
	}
	return recovery.Note("iam:RestoreBackup", "taken at "+summary.TakenAt.Format(time.RFC3339))
}
