// Package durable writes files so that a crash leaves the old state or the new, never a part.
package durable

import (
	"errors"
	"os"
	"path/filepath"
)

// WriteFile replaces path with a file that only its owner can read.
func WriteFile(path string, data []byte) error {
	return Write(path, func(f *os.File) error {
		_, err := f.Write(data)
		return err
	})
}

// Write is [WriteFile] with what fill writes, if that succeeds.
func Write(path string, fill func(*os.File) error) error {
	f, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+"-*")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	if err := fillAndClose(f, fill); err != nil {
		return err
	}
	if err := os.Rename(f.Name(), path); err != nil {
		return err
	}
	return SyncDir(filepath.Dir(path))
}

// fillAndClose returns once what fill has written is on the disk. It closes f in any case.
func fillAndClose(f *os.File, fill func(*os.File) error) error {
	if err := fill(f); err != nil {
		return errors.Join(err, f.Close())
	}
	return syncAndClose(f)
}

func syncAndClose(f *os.File) error {
	err := f.Sync()
	return errors.Join(err, f.Close())
}

// SyncDir makes the names in a folder durable.
func SyncDir(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return syncAndClose(d)
}
