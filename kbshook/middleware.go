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
	return &middleware{guard: c.newGuard(options.Options), next: next, allowPlaintext: options.AllowPlaintext}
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
	writeResponse(w, http.StatusOK, contentType, body)
}

func (m *middleware) release(r *http.Request) (contentType string, body []byte, refusal *problem) {
	resource, refusal := requestedResource(r, r.URL.EscapedPath())
	if refusal != nil {
		return "", nil, refusal
	}
	token, refusal := bearerToken(r)
	if refusal != nil {
		return "", nil, refusal
	}
	allowed, refusal := m.authorize(r, token, resource)
	if refusal != nil {
		return "", nil, refusal
	}
	// With no key to encrypt to, a stolen token would be enough to read the resource.
	if allowed.key == nil && !m.allowPlaintext {
		return "", nil, errNoKey
	}
	plaintext, refusal := m.fetch(r)
	if refusal != nil {
		return "", nil, refusal
	}
	m.register(r, allowed)
	if allowed.key == nil {
		return "application/octet-stream", plaintext, nil
	}
	jwe, err := allowed.key.Encrypt(plaintext)
	if err != nil {
		return "", nil, newProblem(http.StatusForbidden, "JweError", err.Error())
	}
	return "application/json", jwe, nil
}

// fetch asks next for exactly the resource that was allowed.
func (m *middleware) fetch(r *http.Request) ([]byte, *problem) {
	response := &responseBuffer{header: http.Header{}}
	m.next.ServeHTTP(response, withPathOnly(r))
	status := cmp.Or(response.status, http.StatusOK)
	if status == http.StatusNotFound {
		return nil, newProblem(status, "PluginInternalError", "there is no such resource")
	}
	if status != http.StatusOK || response.tooLarge {
		// The body is not passed on, because it would leave unencrypted.
		return nil, newProblem(http.StatusInternalServerError, "PluginInternalError", "the resource could not be read")
	}
	return response.body.Bytes(), nil
}

// withPathOnly copies a request without its query, headers and body, any of which might select another resource.
func withPathOnly(r *http.Request) *http.Request {
	inner := r.Clone(r.Context())
	inner.URL = &url.URL{Path: r.URL.Path}
	inner.RequestURI = r.URL.Path
	inner.Header = http.Header{}
	inner.Body = http.NoBody
	inner.ContentLength = 0
	inner.Form = nil
	inner.PostForm = nil
	return inner
}

const maxResourceBytes = 32 << 20

// A responseBuffer is an [http.ResponseWriter] that keeps a response in memory, so that it can be encrypted.
type responseBuffer struct {
	header   http.Header
	status   int
	body     bytes.Buffer
	tooLarge bool
}

func (b *responseBuffer) Header() http.Header { return b.header }

func (b *responseBuffer) WriteHeader(status int) {
	if b.status == 0 {
		b.status = status
	}
}

func (b *responseBuffer) Write(p []byte) (int, error) {
	if b.body.Len()+len(p) > maxResourceBytes {
		b.tooLarge = true
	}
	if b.tooLarge {
		return 0, errors.New("the resource is larger than 32 MiB")
	}
	return b.body.Write(p)
}
