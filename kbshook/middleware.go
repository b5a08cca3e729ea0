package kbshook

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/jose"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// GetKey is the action that the middleware asks about.
const GetKey = "kbs:GetKey"

// MiddlewareOptions are all optional.
type MiddlewareOptions struct {
	// AllowPlaintext releases a resource unencrypted to a token that names no
	// key of a TEE. Whoever steals such a token can then read the resource.
	AllowPlaintext bool
	// Audience is what tokens must have been issued for; by default "kbs".
	Audience string
	// Context gives what policies read as request.context. By default that is
	// caller_ip, the peer's address, which behind a proxy is the proxy's.
	Context func(*http.Request) map[string]any
	// Log is told why Vouchsafe could not be asked; by default [slog.Default].
	Log *slog.Logger
}

// Middleware guards next, which answers GET /kbs/v0/resource/<repo>/<type>/<tag>
// with the resource's plain bytes. Nothing else reaches next: no other method or
// path, and no query or header. Its answer leaves as a JWE for the guest's key.
func (c *Client) Middleware(next http.Handler, options MiddlewareOptions) http.Handler {
	if options.Context == nil {
		options.Context = peerAddress
	}
	options.Log = cmp.Or(options.Log, slog.Default())
	return &guard{c, next, options}
}

func peerAddress(r *http.Request) map[string]any {
	host, _, err := net.SplitHostPort(r.RemoteAddr)
	if err != nil {
		return nil
	}
	return map[string]any{"caller_ip": host}
}

type guard struct {
	client *Client
	next   http.Handler
	MiddlewareOptions
}

// A problem is an error in the form that a KBS's clients parse. They attest again on a 401.
type problem struct {
	status       int
	name, detail string
}

func (p *problem) write(w http.ResponseWriter) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(p.status)
	_ = json.NewEncoder(w).Encode(map[string]string{"type": "https://github.com/confidential-containers/kbs/errors/" + p.name, "detail": p.detail})
}

func (g *guard) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	key, refusal := g.authorize(r)
	var body []byte
	if refusal == nil {
		body, refusal = g.fetch(r)
	}
	contentType := "application/octet-stream"
	if refusal == nil && key != nil {
		var err error
		if body, err = key.Encrypt(body); err != nil {
			refusal = &problem{http.StatusForbidden, "JweError", err.Error()}
		}
		contentType = "application/json"
	}
	if refusal != nil {
		refusal.write(w)
		return
	}
	w.Header().Set("Content-Type", contentType)
	_, _ = w.Write(body) // fails only if the guest has gone
}

// authorize returns the key to encrypt to. It is nil only if plaintext is allowed.
func (g *guard) authorize(r *http.Request) (*jose.PublicKey, *problem) {
	if r.Method != http.MethodGet {
		return nil, &problem{http.StatusMethodNotAllowed, "InvalidRequestPath", "resources are read with GET"}
	}
	resource, err := ResourceARN(r.URL.EscapedPath())
	if err != nil {
		return nil, &problem{http.StatusBadRequest, "InvalidRequestPath", err.Error()}
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") || token == "" {
		return nil, &problem{http.StatusUnauthorized, "TokenNotFound", "send a role token as Authorization: Bearer"}
	}
	decision, err := g.client.Evaluate(r.Context(), api.EvaluateRequest{
		Token: token, Action: GetKey, Resource: resource.String(), Audience: g.Audience, Context: g.Context(r),
	})
	switch code := api.CodeOf(err); {
	case code == api.InvalidToken, code == api.Revoked:
		return nil, &problem{http.StatusUnauthorized, "TokenVerifierError", err.Error()}
	case err != nil:
		g.Log.Error("Vouchsafe could not be asked", "cause", err)
		return nil, &problem{http.StatusServiceUnavailable, "PolicyEngine", "the authorizer gave no decision, so nothing is released"}
	case !decision.Allowed:
		return nil, &problem{http.StatusForbidden, "PolicyDeny", fmt.Sprintf("%s (decision %s)", decision.Reason, decision.DecisionID)}
	case decision.TEEPubKey == nil && g.AllowPlaintext:
		return nil, nil
	case decision.TEEPubKey == nil:
		return nil, &problem{http.StatusForbidden, "PolicyDeny", "the token names no key of a TEE to encrypt to; bind a tee-pubkey when attesting"}
	}
	key, err := jose.ParseJWK(decision.TEEPubKey)
	if err != nil {
		return nil, &problem{http.StatusForbidden, "JweError", "the guest's key: " + err.Error()}
	}
	return key, nil
}

// fetch asks next for exactly the resource that was allowed.
func (g *guard) fetch(r *http.Request) ([]byte, *problem) {
	inner := r.Clone(r.Context())
	inner.URL, inner.RequestURI = &url.URL{Path: r.URL.Path}, r.URL.Path
	inner.Header, inner.Body, inner.ContentLength, inner.Form, inner.PostForm = http.Header{}, http.NoBody, 0, nil, nil
	answer := &capture{header: http.Header{}}
	g.next.ServeHTTP(answer, inner)
	switch status := cmp.Or(answer.status, http.StatusOK); {
	case status == http.StatusNotFound:
		return nil, &problem{status, "PluginInternalError", "there is no such resource"}
	case status != http.StatusOK || answer.tooLarge:
		// Its body is not passed on: it would leave unencrypted.
		return nil, &problem{http.StatusInternalServerError, "PluginInternalError", "the resource could not be read"}
	default:
		return answer.body.Bytes(), nil
	}
}

const maxResource = 32 << 20

// A capture keeps an answer from the network.
type capture struct {
	header   http.Header
	status   int
	body     bytes.Buffer
	tooLarge bool
}

func (c *capture) Header() http.Header { return c.header }

func (c *capture) WriteHeader(status int) { c.status = cmp.Or(c.status, status) }

func (c *capture) Write(p []byte) (int, error) {
	if c.tooLarge = c.tooLarge || c.body.Len()+len(p) > maxResource; c.tooLarge {
		return 0, errors.New("the resource is larger than 32 MiB")
	}
	return c.body.Write(p)
}
