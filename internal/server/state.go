package server

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/bolt"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/etcd"
)

var errNoDatabase = errors.New("there is no database; give --data or --config")

// openStore opens the configured store. Only with create does it make a database.
func (s *Server) openStore(ctx context.Context, create bool) (err error) {
	if err := s.config.Store.Check(); err != nil {
		return err
	}
	var opened store.Store
	if s.config.Store.Shared() {
		var options etcd.Options
		if options, err = s.config.Store.Etcd(); err == nil {
			opened, err = etcd.Open(ctx, options)
		}
	} else if _, err = os.Stat(s.path(DatabaseFile)); err == nil || create {
		opened, err = bolt.Open(s.path(DatabaseFile), s.now)
	} else {
		err = fmt.Errorf("%w: %w", errNoDatabase, err)
	}
	if err == nil {
		s.store = opened
		s.onStop(opened.Close)
	}
	return err
}

func (s *Server) makeDataDir() error {
	dir := s.config.Server.DataDir
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return fmt.Errorf("making the data folder: %w", err)
	}
	if entries, err := os.ReadDir(dir); err == nil && len(entries) == 0 {
		_ = os.Chmod(dir, 0o700) // a mounted volume may refuse; each file is private anyway
	}
	if !s.config.Store.Shared() { // the database is the lock
		return nil
	}
	unlock, err := durable.Lock(dir)
	if err != nil {
		return fmt.Errorf("the data folder %s is locked by another process, and each node needs its own: %w", dir, err)
	}
	s.onStop(unlock)
	return nil
}

// openState opens the store and unseals the keys. With no algorithm, it makes neither.
func (s *Server) openState(ctx context.Context, algorithm string) error {
	master, err := s.config.Master()
	if err != nil {
		return err
	}
	mayCreate := algorithm != ""
	if mayCreate || s.config.Store.Shared() {
		if err := s.makeDataDir(); err != nil {
			return err
		}
	}
	if err := s.openStore(ctx, mayCreate); err != nil {
		return err
	}
	if err := s.checkIfEmpty(ctx, master, mayCreate); err != nil {
		return err
	}
	if err := store.Prepare(ctx, s.store); err != nil {
		return err
	}
	s.keys, err = keyring.Open(ctx, s.store, keyring.Options{Master: master, Algorithm: algorithm, Now: s.now})
	return err
}

// checkIfEmpty returns why a store that has no keys must not get a new installation. It writes nothing
// to the store, since a restore takes only an empty one.
func (s *Server) checkIfEmpty(ctx context.Context, master keyring.Master, mayCreate bool) error {
	keys, err := s.store.Get(ctx, keyring.StoreKey)
	if err != nil || keys.Revision != 0 {
		return err
	}
	format, err := s.store.Get(ctx, store.FormatKey)
	if err != nil {
		return err
	}
	if format.Revision != 0 {
		if err := store.CheckFormat(string(format.Value)); err != nil {
			return err
		}
	}
	if !mayCreate {
		return keyring.ErrNoKeys
	}
	served, err := audit.Exists(s.config.Server.DataDir)
	if err != nil {
		return err
	}
	if served {
		return fmt.Errorf("%w, but %s has the audit log of an installation; check the store's settings, "+
			"or restore its data, or use a new data folder for a new installation",
			store.ErrEmpty, s.config.Server.DataDir)
	}
	return master.Check()
}

// bootstrap leaves root.key on the one server whose first start made root, whenever any of them crashes.
func (s *Server) bootstrap(ctx context.Context) error {
	offered := s.path(RootKeyFile) + ".new"
	if err := s.registry.Bootstrap(ctx, func(secret string) error { return durable.WriteFile(offered, []byte(secret+"\n")) }); err != nil {
		return fmt.Errorf("making the root principal: %w", err)
	}
	if err := s.registry.RetireDeletedIDs(ctx); err != nil {
		return fmt.Errorf("noting the ids that were deleted: %w", err)
	}
	if err := s.registry.MarkUnclaimedIDs(ctx); err != nil {
		return fmt.Errorf("noting the free ids in policies: %w", err)
	}
	switch secret, err := os.ReadFile(offered); {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case s.directory.FindAPIKey(strings.TrimSpace(string(secret))) == nil:
		return os.Remove(offered)
	}
	s.log.Info("first start: the root API key is in a file; set VOUCHSAFE_API_KEY to its content", "file", s.path(RootKeyFile))
	return errors.Join(os.Rename(offered, s.path(RootKeyFile)), durable.SyncDir(s.config.Server.DataDir))
}
