// Package server puts the parts together, and runs them on one data folder.
//
// It guarantees that a start which the database or the master key stops has
// changed nothing, and that a stop lets requests finish and syncs the audit log.
package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/durable"
	"github.com/vouchsafe-sts/vouchsafe/internal/fetch"
	"github.com/vouchsafe-sts/vouchsafe/internal/gateway"
	"github.com/vouchsafe-sts/vouchsafe/internal/httpapi"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/inquiry"
	"github.com/vouchsafe-sts/vouchsafe/internal/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
	"github.com/vouchsafe-sts/vouchsafe/internal/origin"
	"github.com/vouchsafe-sts/vouchsafe/internal/serving"
	"github.com/vouchsafe-sts/vouchsafe/internal/signin"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/store/bolt"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// What the data folder holds.
const (
	RootKeyFile   = "root.key"
	SimulatorDir  = "simulator"
	AuditDir      = audit.RecordsDir
	DatabaseFile  = "vouchsafe.db"
	MasterKeyFile = config.MasterKeyFile
)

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
	err := s.start(ctx)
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

func (s *Server) start(ctx context.Context) error {
	state, keys, err := s.openState(ctx, s.config.Crypto.SigningAlgorithm)
	if err != nil {
		return err
	}
	options := s.config.Listening()
	options.Log = s.log
	listener, err := serving.Listen(ctx, options)
	if err != nil {
		return err
	}
	s.URL = listener.URL
	handler, err := s.open(ctx, state, keys)
	if s.onStop(listener.Stop); err == nil {
		go func() { s.failed <- listener.Serve(handler) }()
	}
	return err
}

func (s *Server) open(ctx context.Context, state store.Store, keys *keyring.Keyring) (http.Handler, error) {
	c, publicURL := s.config, strings.TrimRight(cmp.Or(s.config.Server.PublicURL, s.URL), "/")
	directory, err := iam.OpenDirectory(ctx, state, keys.APIKeyHash, s.log)
	if err != nil {
		return nil, err
	}
	s.onStop(func() error { directory.Close(); return nil })
	verifier, err := s.openVerifier(ctx, state)
	if err != nil {
		return nil, err
	}
	auditLog, err := s.openAudit(ctx, state, keys)
	if err != nil {
		return nil, err
	}
	signing, err := keys.Signing(ctx)
	if err != nil {
		return nil, err
	}
	var registry *iam.Registry
	service, err := sts.New(sts.Config{
		Directory: directory, FindAPIKey: directory.FindAPIKey, Verifier: verifier, Auditor: auditLog, Ledger: store.Ledger{Store: state},
		SigningKeys: signing, NonceKey: keys.Nonce, URL: publicURL, Issuer: c.Crypto.Issuer, RequireBrokerAuth: c.Server.RequireBrokerAuth,
		DefaultDuration: time.Duration(c.Crypto.DefaultTTLSeconds) * time.Second, Now: s.now, Log: s.log,
		MintsPerSecond: c.Server.MintsPerSecond, NoteAPIKeyUse: func(id string) { registry.NoteAPIKeyUse(id) },
		RevokeToken: func(ctx context.Context, caller sts.Caller, principal, tokenID string) (bool, error) {
			return registry.RevokeToken(ctx, caller, principal, tokenID)
		},
	})
	if err != nil {
		return nil, err
	}
	s.repeat(ctx, time.Second, "following the signing keys", keys.Follow(service.SetKeys))
	registry = iam.NewRegistry(iam.Config{Store: state, Directory: directory, Service: service, Audit: auditLog, DataKey: keys.Data, Now: s.now, IdentityIssuers: c.IdentityIssuers()})
	if kept := c.Audit.Retention.Duration; kept != 0 {
		const margin = 48 * time.Hour // a record lasts as long as the newest of its segment
		s.repeat(ctx, time.Hour, "dropping old versions of objects", func(ctx context.Context) error { return registry.ForgetHistory(ctx, s.now().Add(-kept-margin)) })
	}
	if err := registry.Bootstrap(ctx, s.keepRootKey); err != nil {
		return nil, fmt.Errorf("making the root principal: %w", err)
	}
	desk, err := s.openDesk(signin.Config{Service: service, Registry: registry, Store: state, DataKey: keys.Data, Now: s.now, Log: s.log})
	if err != nil {
		return nil, err
	}
	routes := httpapi.Config{
		Office: &inquiry.Office{Service: service, Registry: registry, Trail: audit.Trail{Log: auditLog}, Now: s.now},
		Desk:   desk, Service: service, Registry: registry, Operator: &operator.Operator{Service: service, Verifier: verifier, Keyring: keys}, URL: publicURL, Log: s.log,
		Ready: func() error {
			_, err := directory.Lookup(sts.Query{})
			return errors.Join(err, auditLog.Err())
		},
	}
	// CheckServing has seen that these parse.
	routes.Origin, _ = origin.Parse(c.Server.PublicURL)
	routes.TrustedProxies, _ = config.Networks("", c.Server.TrustedProxies)
	routes.AssertingProxies, _ = config.Networks("", c.Server.AssertingProxies)
	routes.Gateway, _ = gateway.Compile(c.Forward)
	return httpapi.New(routes), nil
}

func (s *Server) openState(ctx context.Context, algorithm string) (store.Store, *keyring.Keyring, error) {
	master, err := s.config.Master()
	if err != nil {
		return nil, nil, err
	}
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
	keys, err := keyring.Open(ctx, state, keyring.Options{Master: master, Algorithm: algorithm, Now: s.now})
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
		s.repeat(ctx, time.Minute, "", verifier.Refresh) // it logs each fetch that fails
	}
	return verifier, err
}

func (s *Server) openDesk(parts signin.Config) (*signin.Desk, error) {
	settings, err := s.config.Verifier()
	if err != nil {
		return nil, err
	}
	if f := settings.Fetching; f != nil {
		parts.Client = fetch.New(f.Roots, f.Timeout, s.now)
	}
	if parts.Providers, err = s.config.Providers(); err != nil {
		return nil, err
	}
	return signin.New(parts)
}

// repeat does work now and at intervals, in the background, until the server stops. Failures are logged under a name, if it has one.
func (s *Server) repeat(ctx context.Context, interval time.Duration, name string, work func(context.Context) error) {
	ctx, stop := context.WithCancel(context.WithoutCancel(ctx))
	var working sync.WaitGroup
	working.Go(func() {
		for ticks := time.Tick(interval); ctx.Err() == nil; {
			if err := work(ctx); err != nil && name != "" && ctx.Err() == nil {
				s.log.Warn(name+" failed", "cause", err)
			}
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
