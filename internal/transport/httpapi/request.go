package httpapi

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"mime"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"strings"
	"sync"

	"github.com/labstack/echo/v4"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/origin"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const maxBody = 2 << 20

// A request has been read whole, within the limits.
type request struct {
	echo   echo.Context
	ctx    context.Context
	caller sts.Caller
	body   []byte
	room   *bytes.Buffer // that holds body
}

type changeFunc func(context.Context, sts.Caller, iam.Target, []byte) (*iam.Entry, error)

var requestIDForm = regexp.MustCompile(`^[!-~]{1,128}$`)

// requestID returns the caller's own, or its trace's, or "".
func requestID(c echo.Context) string {
	header := c.Request().Header
	if ids := header["X-Request-Id"]; len(ids) > 0 && requestIDForm.MatchString(ids[0]) {
		return ids[0]
	} else if parents := header["Traceparent"]; len(parents) > 0 && auditquery.TraceID(parents[0]) != parents[0] {
		return auditquery.TraceID(parents[0])
	}
	return ""
}

// nameRequest gives a request that is about to be logged an id, if it has none, which its answer then carries.
func nameRequest(c echo.Context) string {
	id := cmp.Or(requestID(c), rand.Text())
	c.Response().Header().Set("X-Request-Id", id)
	return id
}

// identify reads the headers that say who asks.
func (s *server) identify(c echo.Context) *request {
	req := c.Request()
	r := &request{echo: c, ctx: req.Context(), caller: sts.Caller{SourceIP: origin.ClientIP(req, s.TrustedProxies), Method: req.Method, URL: s.Origin.URL(req)}}
	r.caller.Proof = strings.Join(req.Header["Dpop"], ",") // two of them make one that does not verify
	if r.caller.RequestID = requestID(c); r.caller.RequestID != "" {
		r.setHeader("X-Request-Id", r.caller.RequestID)
	}
	if given := req.Header["Authorization"]; len(given) > 0 {
		// A credential that we cannot read must not pass as none.
		scheme, credential, _ := strings.Cut(given[0], " ")
		if r.caller.Bearer = strings.TrimSpace(credential); len(given) > 1 || !strings.EqualFold(scheme, "Bearer") && !strings.EqualFold(scheme, "DPoP") {
			r.caller.Bearer = "unreadable"
		}
	}
	return r
}

var errTooLarge = api.Errorf(api.BodyTooLarge, "the body exceeds the limit of 2 MiB")

var buffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// release lets another request use a buffer.
func release(room *bytes.Buffer) {
	const mostKept = 256 << 10
	if room.Reset(); room.Cap() <= mostKept {
		buffers.Put(room)
	}
}

func readWhole(r *request) error {
	req := r.echo.Request()
	if req.ContentLength > maxBody {
		return errTooLarge
	}
	r.room = buffers.Get().(*bytes.Buffer) // it grows only as the bytes arrive
	_, err := r.room.ReadFrom(http.MaxBytesReader(r.echo.Response().Writer, req.Body, maxBody))
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return errTooLarge
	} else if errors.Is(err, errOverloaded) {
		return errOverloaded
	} else if err != nil {
		return api.Errorf(api.InvalidRequest, "the body did not arrive whole")
	}
	r.body = bytes.TrimSpace(bytes.TrimPrefix(r.room.Bytes(), []byte("\uFEFF")))
	return nil
}

// certificate returns the client's, if TLS has verified one.
func (r *request) certificate() *x509.Certificate {
	if tls := r.echo.Request().TLS; tls != nil && len(tls.VerifiedChains) > 0 {
		return tls.VerifiedChains[0][0]
	}
	return nil
}

// takeAttestation lets X-TNG-Attestation stand in for a request's own attestation token.
func (s *server) takeAttestation(r *request, attestationToken *string) {
	given := r.header("X-Tng-Attestation")
	if given == "" || *attestationToken != "" {
		return
	}
	if strings.HasPrefix(given, "{") {
		given = base64.StdEncoding.EncodeToString([]byte(given))
	}
	// A gateway that adds its own credential also passes on whatever header its client made up.
	*attestationToken, r.caller.Unvouched = given, !r.comesFrom(s.AssertingProxies)
}

// comesFrom reports whether the peer of the connection is in one of the networks.
func (r *request) comesFrom(networks []netip.Prefix) bool {
	peer, err := netip.ParseAddrPort(r.echo.Request().RemoteAddr)
	return err == nil && origin.Within(peer.Addr(), networks)
}

// decode reads the body as JSON, and gives it up.
func decode[In any](r *request) (in In, err error) {
	err = strictjson.Unmarshal(r.body, &in)
	release(r.room)
	if r.body, r.room = nil, nil; err != nil {
		return in, api.Errorf(api.InvalidRequest, "%v", err)
	}
	return in, nil
}

// decodeOptional is [decode] for a body that may be left out, and in which a misspelt member would do harm.
func decodeOptional[In any](r *request) (in In, err error) {
	if len(r.body) > 0 {
		if err := strictjson.UnmarshalKnown(r.body, &in); err != nil {
			return in, api.Errorf(api.InvalidRequest, "%v", err)
		}
	}
	return in, nil
}

// withoutAnswer is [withJSON] for a method that only succeeds or fails.
func withoutAnswer[In any](method func(context.Context, sts.Caller, In) error) handler {
	return onObject(func(ctx context.Context, caller sts.Caller, _ string, in In) error { return method(ctx, caller, in) })
}

// onObject is [withoutAnswer] for a method that also takes the id in the path.
func onObject[In any](method func(context.Context, sts.Caller, string, In) error) handler {
	return func(r *request) (any, error) {
		in, err := decodeOptional[In](r)
		if err != nil {
			return nil, err
		}
		return nil, method(r.ctx, r.caller, r.id(), in)
	}
}

// needsJSON refuses any other Content-Type, where a standard says to.
func needsJSON(handle handler) handler {
	return func(r *request) (any, error) {
		if kind, _, _ := mime.ParseMediaType(r.header("Content-Type")); kind != "application/json" {
			return nil, api.Errorf(api.InvalidRequest, "Content-Type must be application/json")
		}
		return handle(r)
	}
}

// withAttestation is [withJSON] for a request that may have attestation in a header.
func withAttestation[In, Out any](s *server, method func(context.Context, sts.Caller, In) (Out, error), field func(*In) *string) func(*request) (any, error) {
	return func(r *request) (any, error) {
		in, err := decode[In](r)
		if err != nil {
			return nil, err
		}
		s.takeAttestation(r, field(&in))
		return method(r.ctx, r.caller, in)
	}
}

// withCaller makes a handler of a method of the core that takes nothing.
func withCaller[Out any](method func(context.Context, sts.Caller) (Out, error)) func(*request) (any, error) {
	return func(r *request) (any, error) { return method(r.ctx, r.caller) }
}

// withID makes a handler of a method of the core that takes the id in the path.
func withID[Out any](method func(context.Context, sts.Caller, string) (Out, error)) handler {
	return func(r *request) (any, error) { return method(r.ctx, r.caller, r.id()) }
}

// withKnownJSON is [withJSON] for a body in which a misspelt member would do harm.
func withKnownJSON[In, Out any](method func(context.Context, sts.Caller, In) (Out, error)) handler {
	return func(r *request) (any, error) {
		in, err := decodeOptional[In](r)
		if err != nil {
			return nil, err
		}
		return method(r.ctx, r.caller, in)
	}
}

// withJSON makes a handler of a method of the core.
func withJSON[In, Out any](method func(context.Context, sts.Caller, In) (Out, error)) func(*request) (any, error) {
	return func(r *request) (any, error) {
		in, err := decode[In](r)
		if err != nil {
			return nil, err
		}
		return method(r.ctx, r.caller, in)
	}
}

// id returns the id, qualified name or ARN in the path, decoded exactly once.
func (r *request) id() string {
	id := cmp.Or(r.echo.Param("id"), r.echo.Param("*"))
	if account := r.echo.Param("account"); account != "" {
		id = account + "/" + id
	}
	if r.echo.Request().URL.RawPath == "" { // echo then routes by the decoded path
		return id
	}
	decoded, err := url.PathUnescape(id)
	if err != nil {
		return id
	}
	return decoded
}

// query refuses what cannot be parsed, which would otherwise be a filter silently dropped.
func (r *request) query() (url.Values, error) {
	query, err := url.ParseQuery(r.echo.Request().URL.RawQuery)
	if err != nil {
		return nil, api.Errorf(api.InvalidRequest, "the query cannot be read: %v", err)
	}
	return query, nil
}

func (r *request) header(name string) string {
	return strings.Join(r.echo.Request().Header.Values(name), ",")
}

func (r *request) setHeader(name, value string) { r.echo.Response().Header().Set(name, value) }
