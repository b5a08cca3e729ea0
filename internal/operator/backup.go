package operator

import (
	"context"
	"errors"
	"io"
	"os"

	"github.com/vouchsafe-sts/vouchsafe/internal/operator/backup"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// Backup returns a backup of the store. It writes all of it to a temporary file first, so that a slow reader
// does not keep a transaction open.
func (o *Operator) Backup(ctx context.Context, caller sts.Caller) (io.ReadCloser, error) {
	if _, err := o.Service.Authorize(ctx, caller, ActionBackup, backupTarget); err != nil {
		return nil, err
	}
	file, err := os.CreateTemp(o.DataDir, ".backup-*")
	if err != nil {
		return nil, err
	}
	if err := o.writeBackup(ctx, file); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// writeBackup fills a new file, and rewinds it.
func (o *Operator) writeBackup(ctx context.Context, file *os.File) error {
	// The name is removed first, so that not even a crash leaves a copy of the store behind.
	if err := os.Remove(file.Name()); err != nil {
		return err
	}
	if err := backup.Write(ctx, o.Store, file, o.Now()); err != nil {
		return err
	}
	_, err := file.Seek(0, io.SeekStart)
	return err
}
