// Package server puts the parts together, and runs them on one data folder.
//
// It guarantees that a start which the database or the master key stops has
// changed nothing, and that a stop lets requests finish and syncs the audit log.
package server

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/origin"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/serving"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator/metrics"
	"github.com/vouchsafe-sts/vouchsafe/internal/server/version"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/transport/console"
	"github.com/vouchsafe-sts/vouchsafe/internal/transport/gateway"
	"github.com/vouchsafe-sts/vouchsafe/internal/transport/httpapi"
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

	store         store.Store
	keys          *keyring.Keyring
	directory     *iam.Directory
	audit         *audit.Log
	registry      *iam.Registry
	verifier      *attestation.Verifier
	service       *sts.Service
	signIn        *signin.Service
	metrics       *metrics.Metrics
	listener      *serving.Listener
	identityRules atomic.Pointer[iam.IdentityRules]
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

func (s *Server) start(ctx context.Context) (err error) {
	if err := s.openState(ctx, s.config.Crypto.SigningAlgorithm); err != nil {
		return err
	}
	options := s.config.Listening()
	options.Log = s.log
	if s.listener, err = serving.Listen(ctx, options); err != nil {
		return err
	}
	s.URL, s.metrics = s.listener.URL, metrics.New(version.String())
	handler, err := s.open(ctx)
	if s.onStop(s.listener.Stop); err == nil {
		go func() { s.failed <- s.listener.Serve(handler) }()
	}
	return err
}

func (s *Server) publicURL() string {
	return strings.TrimRight(cmp.Or(s.config.Server.PublicURL, s.URL), "/")
}

func (s *Server) open(ctx context.Context) (http.Handler, error) {
	steps := []func(context.Context) error{
		s.openRecords, s.fenceStore, s.openVerifier, s.openService, s.bootstrap, s.openDesk,
	}
	for _, step := range steps {
		if err := step(ctx); err != nil {
			return nil, err
		}
	}
	c := s.config
	s.audit.SetAccounts(s.directory.HasAccount)
	auditQuery := &auditquery.Service{
		STS: s.service, Registry: s.registry, Trail: audit.Trail{Log: s.audit}, Now: s.now,
		BrokersSignIn: c.Server.RequireBrokerAuth,
	}
	routes := httpapi.Config{
		Service: s.service, Registry: s.registry, SignIn: s.signIn, Metrics: s.metrics, URL: s.publicURL(), Ready: s.ready, Log: s.log,
		AuditQuery: auditQuery,
		Operator:   &operator.Operator{Service: s.service, Verifier: s.verifier, Keyring: s.keys, Store: s.store, DataDir: c.Server.DataDir, Now: s.now},
	}
	if c.Store.Shared() {
		var err error
		if routes.Cluster, err = s.join(ctx); err != nil {
			return nil, err
		}
		routes.AuditQuery.Trail.Others = routes.Cluster.Others
	}
	if kept := c.Audit.Retention.Duration; kept != 0 {
		const margin = 48 * time.Hour // a record lasts as long as the newest of its segment
		s.repeat(ctx, time.Hour, "dropping old versions of objects", func(ctx context.Context) error { return s.registry.ForgetHistory(ctx, s.now().Add(-kept-margin)) })
	}
	if c.Server.Console {
		routes.Console = console.New(console.Config{
			Service: s.service, Registry: s.registry, SignIn: s.signIn, AuditQuery: routes.AuditQuery, Operator: routes.Operator, DataKey: s.keys.Data,
			Loopback: s.listener.OnLoopback() && !strings.HasPrefix(s.publicURL(), "https:"), Status: httpapi.StatusOf, Now: s.now, Log: s.log,
		}).Serve
	}
	s.watchGauges()
	// CheckServing has seen that these parse.
	routes.Origin, _ = origin.Parse(c.Server.PublicURL)
	routes.TrustedProxies, _ = config.Networks("", c.Server.TrustedProxies)
	routes.AssertingProxies, _ = config.Networks("", c.Server.AssertingProxies)
	routes.Gateway, _ = gateway.Compile(c.Forward)
	return httpapi.New(routes), nil
}

func (s *Server) ready() error {
	_, err := s.directory.Lookup(sts.Query{})
	return errors.Join(err, s.audit.Err())
}

// openRecords opens the directory of objects, and the audit log.
func (s *Server) openRecords(ctx context.Context) (err error) {
	c := s.config
	if s.directory, err = iam.OpenDirectory(ctx, s.store, s.keys.APIKeyHash, s.log); err != nil {
		return err
	}
	s.onStop(func() error { s.directory.Close(); return nil })
	s.audit, err = audit.Open(ctx, audit.Options{
		DataDir: c.Server.DataDir, Store: s.store, Shared: c.Store.Shared(), Key: s.keys.Audit,
		SyncAlways: c.Audit.Sync == "always", Retention: c.Audit.Retention.Duration, Now: s.now, Log: s.log,
	})
	if err == nil {
		s.onStop(s.audit.Close)
	}
	return err
}

func (s *Server) openVerifier(ctx context.Context) error {
	settings, err := s.config.Verifier()
	if err == nil && s.config.Server.Dev {
		settings.Simulator, err = simulator.Create(s.path(SimulatorDir))
	}
	if err != nil {
		return err
	}
	settings.Now, settings.Log, settings.Cache = s.now, s.log, operator.CollateralCache{Store: s.store}
	if s.verifier, err = attestation.NewVerifier(settings); err == nil {
		s.repeat(ctx, time.Minute, "", s.verifier.Refresh) // it logs each fetch that fails
	}
	return err
}

func (s *Server) openService(ctx context.Context) error {
	c, auditor := s.config, s.metrics.Counting(s.audit)
	signing, err := s.keys.Signing(ctx)
	if err != nil {
		return err
	}
	s.service, err = sts.New(sts.Config{
		Directory: s.directory, FindAPIKey: s.directory.FindAPIKey, Verifier: s.verifier, Auditor: auditor, Ledger: store.Ledger{Store: s.store},
		SigningKeys: signing, NonceKey: s.keys.Nonce, URL: s.publicURL(), Issuer: c.Crypto.Issuer, RequireBrokerAuth: c.Server.RequireBrokerAuth,
		DefaultDuration: time.Duration(c.Crypto.DefaultTTLSeconds) * time.Second, Now: s.now, Log: s.log,
		MintsPerSecond: c.Server.MintsPerSecond, NoteAPIKeyUse: func(id string) { s.registry.NoteAPIKeyUse(id) },
		RevokeToken: func(ctx context.Context, caller sts.Caller, principal, tokenID string) (bool, error) {
			return s.registry.RevokeToken(ctx, caller, principal, tokenID)
		},
	})
	if err != nil {
		return err
	}
	s.repeat(ctx, time.Second, "following the signing keys", s.keys.Follow(s.service.SetKeys))
	s.openRegistry(auditor)
	return nil
}

// repeat does work now and at intervals, in the background, until the server stops. Failures are logged under a name, if it has one.
func (s *Server) repeat(ctx context.Context, interval time.Duration, name string, work func(context.Context) error) {
	ctx, stop := context.WithCancel(context.WithoutCancel(ctx))
	var working sync.WaitGroup
	working.Go(func() {
		for ticks := time.Tick(interval); ctx.Err() == nil; {
			err := work(ctx)
			// A store that was replaced fails all work, and is logged where that is dealt with.
			if err != nil && name != "" && ctx.Err() == nil && !errors.Is(err, store.ErrReplaced) {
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
