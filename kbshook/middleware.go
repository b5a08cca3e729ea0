package kbshook

import (
	"bytes"
	"cmp"
	"errors"
	"net/http"
	"net/url"

	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
)

// MiddlewareOptions are all optional.
type MiddlewareOptions struct {
	Options
	// AllowPlaintext releases a resource unencrypted to a token that names no
	// key of a TEE. Whoever steals such a token can then read the resource.
	AllowPlaintext bool
}

// Middleware guards next, which answers GET /kbs/v0/resource/<repo>/<type>/<tag>
// with the resource's plain bytes. Nothing else reaches next: no other method or
// path, and no query or header. Its answer leaves as a JWE for the guest's key.
func (c *Client) Middleware(next http.Handler, options MiddlewareOptions) http.Handler {
	return &middleware{c.newGuard(options.Options), next, options.AllowPlaintext}
}

type middleware struct {
	*guard
	next           http.Handler
	allowPlaintext bool
}

func (m *middleware) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	contentType, body, refusal := m.release(apiclient.OnBehalfOf(r))
	if refusal != nil {
		refusal.write(w)
		return
	}
	write(w, http.StatusOK, contentType, body)
}

func (m *middleware) release(r *http.Request) (contentType string, body []byte, refusal *problem) {
	resource, refusal := resourceOf(r, r.URL.EscapedPath())
	if refusal != nil {
		return "", nil, refusal
	}
	token, refusal := bearerToken(r)
	if refusal != nil {
		return "", nil, refusal
	}
	allowed, refusal := m.ask(r, token, resource)
	if refusal == nil && allowed.key == nil && !m.allowPlaintext {
		refusal = errNoKey
	}
	if refusal == nil {
		body, refusal = m.fetch(r)
	}
	if refusal != nil {
		return "", nil, refusal
	}
	if m.register(r, allowed); allowed.key == nil {
		return "application/octet-stream", body, nil
	}
	body, err := allowed.key.Encrypt(body)
	if err != nil {
		return "", nil, &problem{status: http.StatusForbidden, name: "JweError", detail: err.Error()}
	}
	return "application/json", body, nil
}

// fetch asks next for exactly the resource that was allowed.
func (m *middleware) fetch(r *http.Request) ([]byte, *problem) {
	inner := r.Clone(r.Context())
	inner.URL, inner.RequestURI = &url.URL{Path: r.URL.Path}, r.URL.Path
	inner.Header, inner.Body, inner.ContentLength, inner.Form, inner.PostForm = http.Header{}, http.NoBody, 0, nil, nil
	answer := &capture{header: http.Header{}}
	m.next.ServeHTTP(answer, inner)
	switch status := cmp.Or(answer.status, http.StatusOK); {
	case status == http.StatusNotFound:
		return nil, &problem{status: status, name: "PluginInternalError", detail: "there is no such resource"}
	case status != http.StatusOK || answer.tooLarge:
		// Its body is not passed on: it would leave unencrypted.
		return nil, &problem{status: http.StatusInternalServerError, name: "PluginInternalError", detail: "the resource could not be read"}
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
