// Package server puts the parts together, and runs them on one data folder.
//
// It guarantees that a start which the database or the master key stops has
// changed nothing, and that a stop lets requests finish and syncs the audit log.
package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/operator"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/durable"
	"github.com/vouchsafe-sts/vouchsafe/internal/httpapi"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/bolt"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// What the data folder holds.
const (
	RootKeyFile   = "root.key"
	SimulatorDir  = "simulator"
	AuditDir      = "audit"
	DatabaseFile  = "vouchsafe.db"
	MasterKeyFile = "master.key"
)

const stopGrace = 15 * time.Second

// A Server is serving.
type Server struct {
	// URL is where it listens.
	URL string

	config  *config.Config
	log     *slog.Logger
	now     func() time.Time
	failed  chan error
	closers []func() error // run in reverse
}

// Start opens the data folder, and serves until [Server.Stop].
func Start(ctx context.Context, c *config.Config, log *slog.Logger, now func() time.Time) (*Server, error) {
	if err := c.CheckServing(); err != nil {
		return nil, err
	}
	s := &Server{config: c, log: log, now: now, failed: make(chan error, 1)}
	handler, err := s.open(ctx)
	if err == nil {
		err = s.listen(ctx, handler)
	}
	if err != nil {
		return nil, errors.Join(err, s.Stop())
	}
	if c.Crypto.HMACSecret != "" {
		log.Warn("crypto.hmac_secret is unused: tokens are signed with a key that is sealed in the store; remove it")
	}
	if c.Server.Dev {
		log.Warn("development mode: the simulator's evidence is trusted, with the risk \"simulated\"", "simulator", s.path(SimulatorDir))
	}
	log.Info("serving", "url", s.URL, "data", c.Server.DataDir)
	return s, nil
}

func (s *Server) path(name string) string { return filepath.Join(s.config.Server.DataDir, name) }

func (s *Server) onStop(closer func() error) { s.closers = append(s.closers, closer) }

func (s *Server) open(ctx context.Context) (http.Handler, error) {
	c := s.config
	state, keys, err := s.openState(ctx)
	if err != nil {
		return nil, err
	}
	directory, err := iam.OpenDirectory(ctx, state, keys.APIKeyHash, s.log)
	if err != nil {
		return nil, err
	}
	s.onStop(func() error { directory.Close(); return nil })
	verifier, err := s.openVerifier(ctx, state)
	if err != nil {
		return nil, err
	}
	auditLog, err := audit.Open(s.path(AuditDir))
	if err != nil {
		return nil, err
	}
	s.onStop(auditLog.Close)

	service, err := sts.New(sts.Config{
		Directory: directory, FindAPIKey: directory.FindAPIKey, Verifier: verifier, Auditor: auditLog, Ledger: store.Ledger{Store: state},
		SigningKeys: keys.Signing, NonceKey: keys.Nonce, Issuer: c.Crypto.Issuer, RequireBrokerAuth: c.Server.RequireBrokerAuth,
		DefaultDuration: time.Duration(c.Crypto.DefaultTTLSeconds) * time.Second, Now: s.now, Log: s.log,
	})
	if err != nil {
		return nil, err
	}
	registry := iam.NewRegistry(state, directory, service, auditLog, s.now)
	if err := registry.Bootstrap(ctx, s.keepRootKey); err != nil {
		return nil, fmt.Errorf("making the root principal: %w", err)
	}
	proxies, err := c.Proxies()
	return httpapi.New(httpapi.Config{
		Service: service, Registry: registry, Operator: &operator.Operator{Service: service, Verifier: verifier},
		PublicURL: c.Server.PublicURL, TrustedProxies: proxies, Log: s.log,
		Ready: func() error {
			_, err := directory.Lookup(sts.Query{})
			return errors.Join(err, auditLog.Err())
		},
	}), err
}

func (s *Server) openState(ctx context.Context) (store.Store, *keyring.Keyring, error) {
	dir := s.config.Server.DataDir
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, nil, fmt.Errorf("making the data folder: %w", err)
	}
	if entries, err := os.ReadDir(dir); err == nil && len(entries) == 0 {
		_ = os.Chmod(dir, 0o700) // a mounted volume may refuse; each file is private anyway
	}
	state, err := bolt.Open(s.path(DatabaseFile), s.now)
	if err != nil {
		return nil, nil, err
	}
	s.onStop(state.Close)
	if err := store.Prepare(ctx, state); err != nil {
		return nil, nil, err
	}
	crypto := s.config.Crypto
	keys, err := keyring.Open(ctx, state, keyring.Options{
		MasterKeyFile: cmp.Or(crypto.MasterKeyFile, s.path(MasterKeyFile)), MayCreate: crypto.MasterKeyFile == "", Algorithm: crypto.SigningAlgorithm,
	})
	return state, keys, err
}

func (s *Server) openVerifier(ctx context.Context, state store.Store) (*attestation.Verifier, error) {
	settings, err := s.config.Verifier()
	if err == nil && s.config.Server.Dev {
		settings.Simulator, err = simulator.Create(s.path(SimulatorDir))
	}
	if err != nil {
		return nil, err
	}
	settings.Now, settings.Log, settings.Cache = s.now, s.log, operator.CollateralCache{Store: state}
	verifier, err := attestation.NewVerifier(settings)
	if err == nil {
		s.repeat(ctx, time.Minute, func(ctx context.Context) { _ = verifier.Refresh(ctx) }) // it logs each fetch that fails
	}
	return verifier, err
}

// repeat does work now and at intervals, in the background, until the server stops.
func (s *Server) repeat(ctx context.Context, interval time.Duration, work func(context.Context)) {
	ctx, stop := context.WithCancel(context.WithoutCancel(ctx))
	var working sync.WaitGroup
	working.Go(func() {
		for ticks := time.Tick(interval); ctx.Err() == nil; {
			work(ctx)
			select {
			case <-ticks:
			case <-ctx.Done():
			}
		}
	})
	s.onStop(func() error { stop(); working.Wait(); return nil })
}

func (s *Server) keepRootKey(secret string) error {
	s.log.Info("first start: the root API key is in a file; set VOUCHSAFE_API_KEY to its content", "file", s.path(RootKeyFile))
	return durable.WriteFile(s.path(RootKeyFile), []byte(secret+"\n"))
}

func (s *Server) listen(ctx context.Context, handler http.Handler) error {
	c := s.config.Server
	server := &http.Server{
		Handler: handler, ErrorLog: slog.NewLogLogger(s.log.Handler(), slog.LevelDebug),
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: 30 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 2 * time.Minute,
		MaxHeaderBytes: 128 << 10,
	}
	scheme, serve := "http", server.Serve
	if c.TLSCertFile != "" {
		cert, err := tls.LoadX509KeyPair(c.TLSCertFile, c.TLSKeyFile)
		if err != nil {
			return fmt.Errorf("reading the TLS certificate and key: %w", err)
		}
		server.TLSConfig = &tls.Config{Certificates: []tls.Certificate{cert}, MinVersion: tls.VersionTLS12}
		scheme, serve = "https", func(l net.Listener) error { return server.ServeTLS(l, "", "") }
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", c.BindAddress)
	if err != nil {
		return fmt.Errorf("%w; choose another address with --listen", err)
	}
	s.URL = scheme + "://" + listener.Addr().String()
	go func() { s.failed <- serve(listener) }()
	s.onStop(func() error {
		grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopGrace)
		defer cancel()
		if server.Shutdown(grace) != nil {
			s.log.Warn("requests that did not finish in time were cut off")
		}
		return server.Close()
	})
	return nil
}

// Wait serves until ctx ends or serving fails, and then stops.
func (s *Server) Wait(ctx context.Context) (err error) {
	select {
	case <-ctx.Done():
		s.log.Info("stopping")
	case err = <-s.failed:
	}
	return errors.Join(err, s.Stop())
}

// Stop lets requests finish, and closes everything. A second call does nothing.
func (s *Server) Stop() (err error) {
	for _, closer := range slices.Backward(s.closers) {
		err = errors.Join(err, closer())
	}
	s.closers = nil
	return err
}
