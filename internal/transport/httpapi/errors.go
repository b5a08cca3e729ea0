package httpapi

import (
	"errors"
	"net/http"
	"strconv"

	"github.com/labstack/echo/v4"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

var statuses = map[api.Code]int{
	api.InvalidRequest:     http.StatusBadRequest,
	api.LimitExceeded:      http.StatusBadRequest,
	api.InvalidTarget:      http.StatusBadRequest,
	api.Unauthenticated:    http.StatusUnauthorized,
	api.InvalidToken:       http.StatusUnauthorized,
	api.AttestationInvalid: http.StatusUnauthorized,
	api.RiskNotAccepted:    http.StatusUnauthorized,
	api.TrustDenied:        http.StatusUnauthorized,
	api.GuardrailDenied:    http.StatusUnauthorized,
	api.Revoked:            http.StatusUnauthorized,
	api.InvalidProof:       http.StatusUnauthorized,
	api.ProofRequired:      http.StatusUnauthorized,
	api.Forbidden:          http.StatusForbidden,
	api.NotFound:           http.StatusNotFound,
	api.MethodNotAllowed:   http.StatusMethodNotAllowed,
	api.AlreadyExists:      http.StatusConflict,
	api.InUse:              http.StatusConflict,
	api.PreconditionFailed: http.StatusPreconditionFailed,
	api.BodyTooLarge:       http.StatusRequestEntityTooLarge,
	api.RateLimited:        http.StatusTooManyRequests,
	api.Unavailable:        http.StatusServiceUnavailable,
}

// StatusOf returns the HTTP status of a code.
func StatusOf(code api.Code) int {
	status, known := statuses[code]
	if !known {
		return http.StatusInternalServerError
	}
	return status
}

// refusalOf returns err as a caller may see it. The text of an
// unexpected error goes only to the log, because it may name files and hosts.
func (s *server) refusalOf(c echo.Context, err error) *api.Error {
	if refusal, ok := errors.AsType[*api.Error](err); ok {
		if refusal.Code == api.Unavailable {
			s.logFailure(c, refusal)
		}
		return refusal
	}
	if errors.Is(err, echo.ErrNotFound) {
		return api.Errorf(api.NotFound, "there is no such route")
	}
	if errors.Is(err, echo.ErrMethodNotAllowed) {
		allowed := c.Response().Header().Get(echo.HeaderAllow)
		return api.Errorf(api.MethodNotAllowed, "this route takes only %s", allowed)
	}
	clientLeft := c.Request().Context().Err() != nil
	if !clientLeft {
		s.logFailure(c, err)
	}
	return api.Errorf(api.Unavailable, "the server cannot do this now; its log has the cause")
}

// An outage fails every request, so failures are logged at a limited rate.
const (
	failureLogsPerSecond = 10
	failureLogBurst      = 100
)

func (s *server) logFailure(c echo.Context, cause error) {
	if s.failureLogRate.Allow() {
		s.Log.Error("request failed", "route", c.Path(), "request_id", ensureRequestID(c), "cause", cause)
	}
}

func (s *server) writeError(err error, c echo.Context) {
	if c.Response().Committed {
		return // the answer has begun, so the client has gone
	}
	refusal := s.refusalOf(c, err)
	status := StatusOf(refusal.Code)
	switch status {
	case http.StatusUnauthorized:
		c.Response().Header().Set(echo.HeaderWWWAuthenticate, authChallenge(refusal.Code))
	case http.StatusServiceUnavailable, http.StatusTooManyRequests:
		c.Response().Header().Set(echo.HeaderRetryAfter, strconv.Itoa(max(refusal.RetryAfter, 1)))
	}
	_ = writeJSON(c, status, refusal) // if this fails, nobody is left to tell
}

// authChallenge returns the WWW-Authenticate header of a 401.
func authChallenge(code api.Code) string {
	if code == api.InvalidProof || code == api.ProofRequired {
		return jose.ProofChallenge
	}
	return "Bearer"
}
