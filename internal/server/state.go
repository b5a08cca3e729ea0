package server

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/bolt"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/etcd"
)

var errNoDatabase = errors.New("there is no database; give --data or --config")

// An openMode says whether a new installation may be made where there is none.
type openMode int

const (
	mustExist openMode = iota
	createIfMissing
)

// openState opens the store and unseals the keys.
func (s *Server) openState(ctx context.Context, mode openMode) error {
	master, err := s.config.Master()
	if err != nil {
		return err
	}
	if mode == createIfMissing || s.config.Store.Shared() {
		if err := s.makeDataDir(); err != nil {
			return err
		}
	}
	if err := s.openStore(ctx, mode); err != nil {
		return err
	}
	if err := s.checkIfEmpty(ctx, master, mode); err != nil {
		return err
	}
	if err := store.Prepare(ctx, s.store); err != nil {
		return err
	}
	options := keyring.Options{Master: master, Now: s.now, FirstFederationKey: s.firstFederationKey}
	if mode == createIfMissing {
		// Without an algorithm, the keyring makes no keys.
		options.Algorithm = s.config.Crypto.SigningAlgorithm
	}
	s.keys, err = keyring.Open(ctx, s.store, options)
	return err
}

// makeDataDir makes the data folder if it is missing, and keeps other processes out of it.
func (s *Server) makeDataDir() error {
	const ownerOnly = 0o700
	dir := s.config.Server.DataDir
	if err := os.MkdirAll(dir, ownerOnly); err != nil {
		return fmt.Errorf("making the data folder: %w", err)
	}
	entries, err := os.ReadDir(dir)
	if err == nil && len(entries) == 0 {
		_ = os.Chmod(dir, ownerOnly) // A mounted volume may refuse, and each file is private anyway.
	}
	if !s.config.Store.Shared() {
		// The lock on the database file covers the folder.
		return nil
	}
	unlock, err := durable.Lock(dir)
	if err != nil {
		return fmt.Errorf("the data folder %s is locked by another process, and each node needs its own: %w", dir, err)
	}
	s.onStop(unlock)
	return nil
}

// openStore opens the configured store.
func (s *Server) openStore(ctx context.Context, mode openMode) error {
	if err := s.config.Store.Check(); err != nil {
		return err
	}
	opened, err := s.openBackend(ctx, mode)
	if err != nil {
		return err
	}
	s.store = opened
	s.onStop(opened.Close)
	return nil
}

func (s *Server) openBackend(ctx context.Context, mode openMode) (store.Store, error) {
	if s.config.Store.Shared() {
		options, err := s.config.Store.Etcd()
		if err != nil {
			return nil, err
		}
		return etcd.Open(ctx, options)
	}
	if mode == mustExist {
		if _, err := os.Stat(s.path(DatabaseFile)); err != nil {
			return nil, fmt.Errorf("%w: %w", errNoDatabase, err)
		}
	}
	return bolt.Open(s.path(DatabaseFile), s.now)
}

// checkIfEmpty returns why a store that has no keys must not get a new installation. It writes nothing
// to the store, since a restore takes only an empty one.
func (s *Server) checkIfEmpty(ctx context.Context, master keyring.Master, mode openMode) error {
	keys, err := s.store.Get(ctx, keyring.StoreKey)
	if err != nil {
		return err
	}
	if keys.Revision != 0 {
		return nil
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
	if mode == mustExist {
		return keyring.ErrNoKeys
	}
	// An audit log shows that the store was lost or is misconfigured. A new installation would hide that.
	hasAuditLog, err := audit.Exists(s.config.Server.DataDir)
	if err != nil {
		return err
	}
	if hasAuditLog {
		return fmt.Errorf("%w, but %s has the audit log of an installation; check the store's settings, "+
			"or restore its data, or use a new data folder for a new installation",
			store.ErrEmpty, s.config.Server.DataDir)
	}
	return master.Check()
}
