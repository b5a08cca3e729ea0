// Package httpapi serves the core over HTTP. It has no rule of its own.
//
// It guarantees that every error is JSON with a code and a
// sentence, and that no peer is trusted for its address.
package httpapi

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/netip"
	"runtime/debug"
	"strconv"
	"time"

	"github.com/labstack/echo/v4"
	"golang.org/x/time/rate"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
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
	// URL is the issuer in discovery, and Origin what DPoP proofs must be for.
	URL    string
	Origin origin.Origin
	// Ready returns why the server should get no traffic, or nil.
	Ready func() error
	// TrustedProxies are the peers whose X-Forwarded-For counts.
	TrustedProxies []netip.Prefix
	// AssertingProxies are the peers whose X-TNG-Attestation may hold bare claims.
	AssertingProxies []netip.Prefix
	Log              *slog.Logger
}

type server struct {
	Config
	failures *rate.Limiter
	load     *load
}

// New returns the handler of all routes.
func New(config Config) http.Handler {
	s, e := &server{Config: config, failures: rate.NewLimiter(10, 100)}, echo.New()
	s.load = newLoad(s.senderOf)
	e.HTTPErrorHandler = s.answerError
	for _, r := range s.routes() {
		for _, prefix := range prefixes {
			if r.Method == anyMethod {
				e.Any(prefix+r.Path, s.serve(r, readWhole))
			} else {
				for _, path := range r.paths() {
					e.Add(r.Method, prefix+path, s.serve(r, readWhole))
				}
			}
		}
	}
	for _, prefix := range prefixes {
		if s.Console != nil {
			e.GET(prefix+"/console", func(c echo.Context) error { return c.Redirect(http.StatusFound, "console/") })
			e.Any(prefix+"/console/*", s.serve(Route{Method: anyMethod, Path: "/console/*", handle: s.console}, readWhole))
		}
	}
	s.mountRPC(e)
	return e
}

// console hands over the request's origin, and none of its credentials: the console has its own.
func (s *server) console(r *request) (any, error) {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		req.Body = io.NopCloser(bytes.NewReader(r.body))
		s.Console(w, req, r.id(), sts.Caller{SourceIP: r.caller.SourceIP, RequestID: r.caller.RequestID})
	}), nil
}

// serve makes a handler of a route. read takes in the body, unless it is nil.
func (s *server) serve(route Route, read func(*request) error) echo.HandlerFunc {
	measure, brief := s.Metrics.Route(route.Method+" "+route.Path), route.Path == evaluatePath
	return func(c echo.Context) error {
		began := time.Now()
		if brief {
			serving.Unwatch(c.Request())
		}
		if err := s.run(route, read, c); err != nil {
			s.answerError(err, c)
		}
		took := time.Since(began)
		if measure(c.Response().Status, took); s.Log.Enabled(c.Request().Context(), slog.LevelDebug) {
			s.Log.Debug("answered", "method", c.Request().Method, "route", route.Path, "status", c.Response().Status, "took", took, "request_id", requestID(c))
		}
		return nil
	}
}

func (s *server) run(route Route, read func(*request) error, c echo.Context) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			s.Log.Error("panic", "route", route.Path, "request_id", nameRequest(c), "cause", fmt.Sprint(cause), "stack", string(debug.Stack()))
			err = api.Errorf(api.Internal, "the server failed; its log has the cause")
		}
	}()
	r := s.identify(c)
	defer s.load.count(r)()
	if read != nil {
		if err := read(r); err != nil {
			return err
		}
	}
	crowding, err := s.load.enter(r)
	if err != nil {
		return err
	}
	defer s.load.leave(crowding)
	done, err := s.load.takeTurn(r, route.Path, weigh(r.body))
	if err != nil {
		return err
	}
	defer done()
	body, err := route.handle(r)
	if err != nil {
		return err
	}
	switch own := body.(type) {
	case reply:
		return answer(c, own.status, own.body)
	case http.Handler:
		own.ServeHTTP(c.Response(), c.Request())
		return nil
	case io.ReadCloser:
		defer own.Close()
		_ = http.NewResponseController(c.Response()).SetWriteDeadline(time.Now().Add(time.Hour)) // or else the usual one holds
		return c.Stream(route.status, backupType, own)
	default:
		return answer(c, route.status, body)
	}
}

const backupType = "application/gzip"

// A reply is the answer of a route whose protocol has statuses of its own.
type reply struct {
	status int
	body   any
}

// refusalOf returns err as a caller may see it.
func (s *server) refusalOf(c echo.Context, err error) *api.Error {
	refusal, isRefusal := errors.AsType[*api.Error](err)
	switch {
	case isRefusal && refusal.Code == api.Unavailable:
		s.logFailure(c, refusal)
		return refusal
	case isRefusal:
		return refusal
	case errors.Is(err, echo.ErrNotFound):
		return api.Errorf(api.NotFound, "there is no such route")
	case errors.Is(err, echo.ErrMethodNotAllowed):
		return api.Errorf(api.MethodNotAllowed, "this route takes only %s", c.Response().Header().Get(echo.HeaderAllow))
	case c.Request().Context().Err() == nil:
		s.logFailure(c, err)
	}
	return api.Errorf(api.Unavailable, "the server cannot do this now; its log has the cause")
}

// logFailure writes ten lines a second at most, as an outage fails every request.
func (s *server) logFailure(c echo.Context, cause error) {
	if s.failures.Allow() {
		s.Log.Error("request failed", "route", c.Path(), "request_id", nameRequest(c), "cause", cause)
	}
}

func answer(c echo.Context, status int, body any) error {
	if body == nil {
		return c.NoContent(status)
	}
	room := buffers.Get().(*bytes.Buffer)
	defer release(room)
	data, err := appendJSON(room.AvailableBuffer(), body)
	if err != nil {
		return err
	}
	room.Write(append(data, '\n'))
	w := c.Response()
	header := w.Header()
	header["Content-Type"], header["Cache-Control"], header["X-Content-Type-Options"] = jsonType, noStore, noSniff
	if room.Len() > 2048 { // below that, net/http counts for itself
		header.Set("Content-Length", strconv.Itoa(room.Len()))
	}
	w.WriteHeader(status)
	_, err = w.Write(room.Bytes())
	return err
}

// The headers of every JSON answer.
var jsonType, noStore, noSniff = []string{echo.MIMEApplicationJSON}, []string{"no-store"}, []string{"nosniff"}

var statuses = map[api.Code]int{
	api.InvalidRequest: http.StatusBadRequest, api.LimitExceeded: http.StatusBadRequest, api.InvalidTarget: http.StatusBadRequest,
	api.Unauthenticated: http.StatusUnauthorized, api.InvalidToken: http.StatusUnauthorized,
	api.AttestationInvalid: http.StatusUnauthorized, api.RiskNotAccepted: http.StatusUnauthorized,
	api.TrustDenied: http.StatusUnauthorized, api.Revoked: http.StatusUnauthorized,
	api.InvalidProof: http.StatusUnauthorized, api.ProofRequired: http.StatusUnauthorized,
	api.Forbidden: http.StatusForbidden, api.NotFound: http.StatusNotFound,
	api.MethodNotAllowed: http.StatusMethodNotAllowed,
	api.AlreadyExists:    http.StatusConflict, api.InUse: http.StatusConflict,
	api.PreconditionFailed: http.StatusPreconditionFailed, api.BodyTooLarge: http.StatusRequestEntityTooLarge,
	api.GuardrailDenied: http.StatusUnauthorized, api.RateLimited: http.StatusTooManyRequests,
	api.Unavailable: http.StatusServiceUnavailable,
}

// StatusOf returns the HTTP status of a code.
func StatusOf(code api.Code) int { return cmp.Or(statuses[code], http.StatusInternalServerError) }

func (s *server) answerError(err error, c echo.Context) {
	if c.Response().Committed {
		return // the client has gone
	}
	refusal := s.refusalOf(c, err)
	status := StatusOf(refusal.Code)
	switch status {
	case http.StatusUnauthorized:
		c.Response().Header().Set(echo.HeaderWWWAuthenticate, challenge(refusal.Code))
	case http.StatusServiceUnavailable, http.StatusTooManyRequests:
		c.Response().Header().Set(echo.HeaderRetryAfter, strconv.Itoa(max(refusal.RetryAfter, 1)))
	}
	_ = answer(c, status, refusal) // nobody is left to tell
}

func challenge(code api.Code) string {
	if code == api.InvalidProof || code == api.ProofRequired {
		return jose.ProofChallenge
	}
	return "Bearer"
}
