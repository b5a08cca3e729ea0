package server

import (
	"context"
	"net/http"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit"
	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/directory"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/rules"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/fetch"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/origin"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/serving"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
	"github.com/vouchsafe-sts/vouchsafe/internal/store"
	"github.com/vouchsafe-sts/vouchsafe/internal/transport/console"
	"github.com/vouchsafe-sts/vouchsafe/internal/transport/gateway"
	"github.com/vouchsafe-sts/vouchsafe/internal/transport/httpapi"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// This file opens each part from the settings. [Server.openParts] gives their order.

func (s *Server) listen(ctx context.Context) error {
	options := s.config.Listening()
	options.Log = s.log
	listener, err := serving.Listen(ctx, options)
	if err != nil {
		return err
	}
	s.listener = listener
	s.URL = listener.URL
	return nil
}

// openDirectory loads the objects that decisions read.
func (s *Server) openDirectory(ctx context.Context) error {
	dir, err := directory.Open(ctx, s.store, s.keys.APIKeyHash, s.log)
	if err != nil {
		return err
	}
	s.directory = dir
	s.onStop(func() error {
		dir.Close()
		return nil
	})
	return nil
}

func (s *Server) openAuditLog(ctx context.Context) error {
	auditLog, err := audit.Open(ctx, audit.Options{
		DataDir:    s.config.Server.DataDir,
		Store:      s.store,
		Shared:     s.config.Store.Shared(),
		Key:        s.keys.Audit,
		SyncAlways: s.config.Audit.Sync == "always",
		Retention:  s.config.Audit.Retention.Duration,
		Now:        s.now,
		Log:        s.log,
	})
	if err != nil {
		return err
	}
	s.audit = auditLog
	s.onStop(auditLog.Close)
	return nil
}

// openVerifier opens the verifier of attestation evidence, and keeps its collateral fresh.
func (s *Server) openVerifier(ctx context.Context) error {
	settings, err := s.config.Verifier()
	if err != nil {
		return err
	}
	if s.config.Server.Dev {
		settings.Simulator, err = simulator.Create(s.path(SimulatorDir))
		if err != nil {
			return err
		}
	}
	settings.Now = s.now
	settings.Log = s.log
	settings.Cache = operator.CollateralCache{Store: s.store}
	s.verifier, err = attestation.NewVerifier(settings)
	if err != nil {
		return err
	}
	s.runPeriodically(ctx, time.Minute, logsItself, s.verifier.Refresh)
	return nil
}

// openTokenService opens what issues tokens and makes decisions, and keeps its signing keys current.
func (s *Server) openTokenService(ctx context.Context) error {
	signingKeys, err := s.keys.Signing(ctx)
	if err != nil {
		return err
	}
	s.service, err = sts.New(sts.Config{
		Directory:         s.directory,
		FindAPIKey:        s.directory.FindAPIKey,
		Verifier:          s.verifier,
		Auditor:           s.metrics.Counting(s.audit),
		Ledger:            store.Ledger{Store: s.store},
		SigningKeys:       signingKeys,
		NonceKey:          s.keys.Nonce,
		URL:               s.publicURL(),
		Issuer:            s.config.Crypto.Issuer,
		RequireBrokerAuth: s.config.Server.RequireBrokerAuth,
		DefaultDuration:   time.Duration(s.config.Crypto.DefaultTTLSeconds) * time.Second,
		MintsPerSecond:    s.config.Server.MintsPerSecond,
		Now:               s.now,
		Log:               s.log,

		// The registry needs the service and is opened after it, so these read s.registry only when called.
		NoteAPIKeyUse: func(id string) { s.registry.NoteAPIKeyUse(id) },
		RevokeToken: func(ctx context.Context, caller sts.Caller, principal, tokenID string) (bool, error) {
			return s.registry.RevokeToken(ctx, caller, principal, tokenID)
		},
	})
	if err != nil {
		return err
	}
	s.runPeriodically(ctx, time.Second, "following the signing keys", s.keys.Follow(s.service.SetKeys))
	return nil
}

// openRegistry opens what reads and changes the stored objects.
func (s *Server) openRegistry(auditor sts.Auditor) {
	s.identityRules.Store(new(s.config.IdentityRules()))
	s.registry = iam.NewRegistry(iam.Config{
		Store:         s.store,
		Directory:     s.directory,
		Service:       s.service,
		Audit:         auditor,
		DataKey:       s.keys.Data,
		Now:           s.now,
		IdentityRules: func() rules.IdentityRules { return *s.identityRules.Load() },
	})
	s.registry.SetQuotas(s.config.Quotas.For)
}

func (s *Server) openSignIn() error {
	verifierSettings, err := s.config.Verifier()
	if err != nil {
		return err
	}
	providers, err := s.config.Providers()
	if err != nil {
		return err
	}
	settings := signin.Config{
		STS:       s.service,
		Registry:  s.registry,
		Store:     s.store,
		DataKey:   s.keys.Data,
		Providers: providers,
		Now:       s.now,
		Log:       s.log,
	}
	// The keys of identity providers are fetched with the same settings as collateral, and not at all offline.
	if fetching := verifierSettings.Fetching; fetching != nil {
		settings.Client = fetch.New(fetching.Roots, fetching.Timeout, s.now)
	}
	s.signIn, err = signin.New(settings)
	return err
}

func (s *Server) openAuditQuery() {
	s.audit.SetAccounts(s.directory.HasAccount)
	s.auditQuery = &auditquery.Service{
		STS:           s.service,
		Registry:      s.registry,
		Trail:         audit.Trail{Log: s.audit},
		Now:           s.now,
		BrokersSignIn: s.config.Server.RequireBrokerAuth,
	}
}

func (s *Server) openOperator() {
	s.operator = &operator.Operator{
		Service:  s.service,
		Verifier: s.verifier,
		Keyring:  s.keys,
		Store:    s.store,
		DataDir:  s.config.Server.DataDir,
		Now:      s.now,
	}
}

// startPruningHistory drops the old versions of objects once no audit record can refer to them.
func (s *Server) startPruningHistory(ctx context.Context) {
	retention := s.config.Audit.Retention.Duration
	if retention == 0 {
		return
	}
	// A record can outlive the retention, because it is kept as long as the newest record of its segment.
	const margin = 48 * time.Hour
	s.runPeriodically(ctx, time.Hour, "dropping old versions of objects", func(ctx context.Context) error {
		return s.registry.ForgetHistory(ctx, s.now().Add(-retention-margin))
	})
}

// newHandler returns the HTTP API, with the console if that is switched on.
func (s *Server) newHandler() (http.Handler, error) {
	settings := s.config.Server
	publicOrigin, err := origin.Parse(settings.PublicURL)
	if err != nil {
		return nil, err
	}
	trustedProxies, err := config.Networks("server.trusted_proxies", settings.TrustedProxies)
	if err != nil {
		return nil, err
	}
	assertingProxies, err := config.Networks("server.asserting_proxies", settings.AssertingProxies)
	if err != nil {
		return nil, err
	}
	forwardRules, err := gateway.Compile(s.config.Forward)
	if err != nil {
		return nil, err
	}
	routes := httpapi.Config{
		Service:          s.service,
		Registry:         s.registry,
		SignIn:           s.signIn,
		AuditQuery:       s.auditQuery,
		Operator:         s.operator,
		Cluster:          s.cluster,
		Metrics:          s.metrics,
		Gateway:          forwardRules,
		URL:              s.publicURL(),
		Origin:           publicOrigin,
		TrustedProxies:   trustedProxies,
		AssertingProxies: assertingProxies,
		Ready:            s.ready,
		Log:              s.log,
	}
	if settings.Console {
		routes.Console = s.newConsole().Serve
	}
	return httpapi.New(routes), nil
}

func (s *Server) newConsole() *console.Console {
	return console.New(console.Config{
		Service:    s.service,
		Registry:   s.registry,
		SignIn:     s.signIn,
		AuditQuery: s.auditQuery,
		Operator:   s.operator,
		DataKey:    s.keys.Data,
		Loopback:   s.listener.OnLoopback() && !strings.HasPrefix(s.publicURL(), "https:"),
		Status:     httpapi.StatusOf,
		Now:        s.now,
		Log:        s.log,
	})
}
