// Package server puts the parts together, and runs them on one data folder.
//
// It guarantees that a start which fails because of the database or the master key has changed nothing,
// and that a stop lets requests finish and syncs the audit log.
package server

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/directory"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/rules"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyring"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/serving"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator/cluster"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator/metrics"
	"github.com/vouchsafe-sts/vouchsafe/internal/server/version"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// The files and folders in the data folder.
const (
	RootKeyFile   = "root.key"
	SimulatorDir  = "simulator"
	AuditDir      = audit.RecordsDir
	DatabaseFile  = "vouchsafe.db"
	MasterKeyFile = config.MasterKeyFile
)

// A Server is a running Vouchsafe. Commands that work without one, such as [Backup], use the type internally
// and open only the parts that they need.
type Server struct {
	// URL is where it listens.
	URL string

	config *config.Config
	log    *slog.Logger
	now    func() time.Time
	// firstFederationKey is nil except in tests.
	firstFederationKey *jose.PrivateKey
	// failed receives the error that ended serving.
	failed chan error
	// closers are run by [Server.Stop], in reverse order.
	closers []func() error

	// These are the parts, in the order in which they are opened.
	store      store.Store
	keys       *keyring.Keyring
	listener   *serving.Listener
	metrics    *metrics.Metrics
	directory  *directory.Directory
	audit      *audit.Log
	verifier   *attestation.Verifier
	service    *sts.Service
	registry   *iam.Registry
	signIn     *signin.Service
	auditQuery *auditquery.Service
	operator   *operator.Operator
	// cluster is nil unless the store is shared.
	cluster *cluster.Cluster

	// identityRules are replaced by [Server.Reload] while the registry reads them.
	identityRules atomic.Pointer[rules.IdentityRules]
}

// Options are what a server takes besides its settings.
type Options struct {
	Log *slog.Logger
	Now func() time.Time
	// FirstFederationKey is [keyring.Options.FirstFederationKey].
	FirstFederationKey *jose.PrivateKey
}

// Start opens the data folder, and serves until [Server.Stop].
func Start(ctx context.Context, c *config.Config, options Options) (*Server, error) {
	if err := c.CheckServing(); err != nil {
		return nil, err
	}
	log := options.Log
	s := &Server{
		config:             c,
		log:                log,
		now:                options.Now,
		firstFederationKey: options.FirstFederationKey,
		failed:             make(chan error, 1),
	}
	if err := s.start(ctx); err != nil {
		return nil, errors.Join(err, s.Stop())
	}
	if c.Crypto.HMACSecret != "" {
		log.Warn("crypto.hmac_secret is unused: tokens are signed with a key that is sealed in the store; remove it")
	}
	if c.Server.Dev {
		log.Warn(`development mode: the simulator's evidence is trusted, with the risk "simulated"`,
			"simulator", s.path(SimulatorDir))
	}
	log.Info("serving", "url", s.URL, "data", c.Server.DataDir)
	return s, nil
}

func (s *Server) start(ctx context.Context) error {
	if err := s.openState(ctx, createIfMissing); err != nil {
		return err
	}
	// The listener comes before the other parts, because some of them need its URL.
	if err := s.listen(ctx); err != nil {
		return err
	}
	// Deferring makes this the last closer, and so the first to run: requests finish before any part is closed.
	defer s.onStop(s.listener.Stop)

	if err := s.openParts(ctx); err != nil {
		return err
	}
	handler, err := s.newHandler()
	if err != nil {
		return err
	}
	go func() { s.failed <- s.listener.Serve(handler) }()
	return nil
}

// openParts opens what serves requests. Each part may use those above it.
func (s *Server) openParts(ctx context.Context) error {
	s.metrics = metrics.New(version.String())
	if err := s.openDirectory(ctx); err != nil {
		return err
	}
	if err := s.openAuditLog(ctx); err != nil {
		return err
	}
	if err := s.fenceStore(ctx, s.keys.Recognize); err != nil {
		return err
	}
	if err := s.openVerifier(ctx); err != nil {
		return err
	}
	if err := s.openTokenService(ctx); err != nil {
		return err
	}
	s.openRegistry(s.metrics.Counting(s.audit))
	if err := s.bootstrap(ctx); err != nil {
		return err
	}
	if err := s.openSignIn(); err != nil {
		return err
	}
	s.openAuditQuery()
	s.openOperator()
	if s.config.Store.Shared() {
		if err := s.joinCluster(ctx); err != nil {
			return err
		}
	}
	s.startPruningHistory(ctx)
	s.registerGauges()
	return nil
}

// Wait serves until ctx ends or serving fails, and then stops.
func (s *Server) Wait(ctx context.Context) error {
	select {
	case <-ctx.Done():
		s.log.Info("stopping")
		return s.Stop()
	case err := <-s.failed:
		return errors.Join(err, s.Stop())
	}
}

// Stop lets requests finish, and closes everything. A second call does nothing.
func (s *Server) Stop() error {
	var errs []error
	for _, closer := range slices.Backward(s.closers) {
		errs = append(errs, closer())
	}
	s.closers = nil
	return errors.Join(errs...)
}

func (s *Server) onStop(closer func() error) {
	s.closers = append(s.closers, closer)
}

// ready returns why the server cannot make decisions, or nil.
func (s *Server) ready() error {
	_, err := s.directory.Lookup(sts.Query{})
	return errors.Join(err, s.audit.Err())
}

// path returns the path of a file in the data folder.
func (s *Server) path(name string) string {
	return filepath.Join(s.config.Server.DataDir, name)
}

func (s *Server) publicURL() string {
	return strings.TrimRight(cmp.Or(s.config.Server.PublicURL, s.URL), "/")
}
