package httpapi

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"crypto/x509"
	"maps"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/labstack/echo/v4"

	"github.com/vouchsafe-sts/vouchsafe/internal/audit/auditquery"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/origin"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/suggest"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// A request is what a handler gets. Its body has been read, within the limits.
type request struct {
	echo   echo.Context
	ctx    context.Context
	caller sts.Caller
	body   []byte
	// buffer is the pooled memory behind body.
	buffer      *bytes.Buffer
	reservation reservation
}

// newRequest reads the headers that say who the caller is. It verifies none of them.
func (s *server) newRequest(c echo.Context) *request {
	req := c.Request()
	r := &request{
		echo: c,
		ctx:  req.Context(),
		caller: sts.Caller{
			SourceIP:  origin.ClientIP(req, s.TrustedProxies),
			Method:    req.Method,
			URL:       s.Origin.URL(req),
			RequestID: requestID(c),
			Bearer:    bearerOf(req),
			// Two proofs are joined into one that does not verify.
			Proof: strings.Join(req.Header["Dpop"], ","),
		},
	}
	if r.caller.RequestID != "" {
		r.setHeader("X-Request-Id", r.caller.RequestID)
	}
	return r
}

// unreadableBearer never verifies. It stands in for a credential that
// cannot be read, so that its request is not treated as an anonymous one.
const unreadableBearer = "unreadable"

// bearerOf returns the credential in the Authorization header, or "" if there is none.
func bearerOf(req *http.Request) string {
	values := req.Header["Authorization"]
	if len(values) == 0 {
		return ""
	}
	scheme, credential, _ := strings.Cut(values[0], " ")
	knownScheme := strings.EqualFold(scheme, "Bearer") || strings.EqualFold(scheme, "DPoP")
	if len(values) > 1 || !knownScheme {
		return unreadableBearer
	}
	return strings.TrimSpace(credential)
}

// validRequestID matches what is safe to copy into logs and headers.
var validRequestID = regexp.MustCompile(`^[!-~]{1,128}$`)

// requestID returns the id that the caller sent, or else the id of its trace, or "".
func requestID(c echo.Context) string {
	header := c.Request().Header
	ids := header["X-Request-Id"]
	if len(ids) > 0 && validRequestID.MatchString(ids[0]) {
		return ids[0]
	}
	parents := header["Traceparent"]
	if len(parents) == 0 {
		return ""
	}
	traceID := auditquery.TraceID(parents[0])
	if traceID == parents[0] { // TraceID returns what is no traceparent unchanged
		return ""
	}
	return traceID
}

// ensureRequestID gives a request that is about to be logged an id, if it has none. Its answer carries the id.
func ensureRequestID(c echo.Context) string {
	id := cmp.Or(requestID(c), rand.Text())
	c.Response().Header().Set("X-Request-Id", id)
	return id
}

// certificate returns the client's certificate, if TLS has verified one.
func (r *request) certificate() *x509.Certificate {
	state := r.echo.Request().TLS
	if state == nil || len(state.VerifiedChains) == 0 {
		return nil
	}
	return state.VerifiedChains[0][0]
}

// comesFrom reports whether the peer of the connection is in one of the networks.
func (r *request) comesFrom(networks []netip.Prefix) bool {
	peer, err := netip.ParseAddrPort(r.echo.Request().RemoteAddr)
	return err == nil && origin.Within(peer.Addr(), networks)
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

// onlyParameter returns the value of the one query parameter that a route has, and refuses any other.
func (r *request) onlyParameter(name string) (string, error) {
	query, err := r.query()
	if err != nil {
		return "", err
	}
	for _, given := range slices.Sorted(maps.Keys(query)) {
		if given != name {
			hint := suggest.HintOrList(given, []string{name})
			return "", api.Errorf(api.InvalidRequest, "unknown parameter %.64q%s", given, hint)
		}
	}
	return query.Get(name), nil
}

// header joins all the values of a header, so that a second one is not silently ignored.
func (r *request) header(name string) string {
	return strings.Join(r.echo.Request().Header.Values(name), ",")
}

func (r *request) setHeader(name, value string) {
	r.echo.Response().Header().Set(name, value)
}
