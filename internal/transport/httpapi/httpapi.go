// Package httpapi serves the core over HTTP. It makes no access decision of its own.
//
// It guarantees that every error is JSON with a code and a sentence, that only a configured proxy is trusted
// to say who its client is, and that one account's requests cannot crowd out another's.
//
// Start at routes.go, which lists every route, and at [server.run], which is the path of every request.
package httpapi

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/netip"
	"runtime/debug"
	"time"

	"github.com/labstack/echo/v4"
	"golang.org/x/time/rate"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/origin"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/serving"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator/cluster"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator/metrics"
	"github.com/vouchsafe-sts/vouchsafe/internal/transport/gateway"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// Config holds what the routes call.
type Config struct {
	Service    *sts.Service
	Registry   *iam.Registry
	Operator   *operator.Operator
	SignIn     *signin.Service
	AuditQuery *auditquery.Service
	Gateway    *gateway.Rules
	Metrics    *metrics.Metrics
	// Cluster is nil for a server that stands alone.
	Cluster *cluster.Cluster
	// Console, if not nil, serves a page under /console/.
	Console func(w http.ResponseWriter, r *http.Request, page string, caller sts.Caller)
	// URL is the issuer in discovery documents.
	URL string
	// Origin is what DPoP proofs must be for.
	Origin origin.Origin
	// Ready returns why the server should get no traffic, or nil.
	Ready func() error
	// TrustedProxies are the peers whose X-Forwarded-For counts.
	TrustedProxies []netip.Prefix
	// AssertingProxies are the peers whose X-TNG-Attestation may contain bare claims.
	AssertingProxies []netip.Prefix
	Log              *slog.Logger
}

type server struct {
	Config
	failureLogRate *rate.Limiter
	admission      *admission
}

// New returns the handler of all routes.
func New(config Config) http.Handler {
	s := &server{Config: config, failureLogRate: rate.NewLimiter(failureLogsPerSecond, failureLogBurst)}
	s.admission = newAdmission(s.senderOf)
	e := echo.New()
	e.HTTPErrorHandler = s.writeError
	for _, route := range s.routes() {
		s.mount(e, route)
	}
	if s.Console != nil {
		s.mountConsole(e)
	}
	s.mountRPC(e)
	return e
}

// mount serves a route under each prefix.
func (s *server) mount(e *echo.Echo, route Route) {
	serve := s.serve(route)
	for _, prefix := range prefixes {
		if route.Method == anyMethod {
			e.Any(prefix+route.Path, serve)
			continue
		}
		for _, path := range route.paths() {
			e.Add(route.Method, prefix+path, serve)
		}
	}
}

func (s *server) mountConsole(e *echo.Echo) {
	for _, prefix := range prefixes {
		e.GET(prefix+"/console", func(c echo.Context) error { return c.Redirect(http.StatusFound, "console/") })
	}
	s.mount(e, Route{Method: anyMethod, Path: "/console/*", handle: s.console})
}

// console passes on where a request came from, but none of its credentials: the console has its own sessions.
func (s *server) console(r *request) (any, error) {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		req.Body = io.NopCloser(bytes.NewReader(r.body))
		s.Console(w, req, r.id(), sts.Caller{SourceIP: r.caller.SourceIP, RequestID: r.caller.RequestID})
	}), nil
}

// serve returns the echo handler of a route, which runs each request, measures it and logs it.
func (s *server) serve(route Route) echo.HandlerFunc {
	measure := s.Metrics.Route(route.Method + " " + route.Path)
	return func(c echo.Context) error {
		began := time.Now()
		if route.isBrief {
			serving.Unwatch(c.Request())
		}
		if err := s.run(&route, c); err != nil {
			s.writeError(err, c)
		}
		took := time.Since(began)
		status := c.Response().Status
		measure(status, took)
		if s.Log.Enabled(c.Request().Context(), slog.LevelDebug) {
			s.Log.Debug("answered",
				"method", c.Request().Method,
				"route", route.Path,
				"status", status,
				"took", took,
				"request_id", requestID(c))
		}
		return nil
	}
}

// run admits a request, handles it and sends its answer. It turns a panic into an error.
func (s *server) run(route *Route, c echo.Context) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			s.Log.Error("panic",
				"route", route.Path,
				"request_id", ensureRequestID(c),
				"cause", fmt.Sprint(cause),
				"stack", string(debug.Stack()))
			err = api.Errorf(api.Internal, "the server failed; its log has the cause")
		}
	}()
	r := s.newRequest(c)
	defer s.admission.release(r)
	if err := s.admission.admit(r, route); err != nil {
		return err
	}
	result, err := route.handle(r)
	if err != nil {
		return err
	}
	return respond(c, route.successStatus(), result)
}
