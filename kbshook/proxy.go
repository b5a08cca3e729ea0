package kbshook

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

const (
	apiRoot       = "/kbs/v0/"
	sessionCookie = "kbs-session-id"
	// maxHandshakeBytes is a KBS's own limit.
	maxHandshakeBytes = 2 << 20
	// exchangeTokenLife is how long the token that the KBS gets lasts. The KBS adds a minute of leeway.
	exchangeTokenLife = 10 * time.Second
)

// A Proxy relays a KBS's handshake, and lets through only the resource requests that Vouchsafe allows.
type Proxy struct {
	*guard
	upstream string
	http     *http.Client
	roles    map[string]Role
	// exchangeKey is nil if the guest's own token is forwarded.
	exchangeKey *jose.PrivateKey
	now         func() time.Time
	sessions    *sessions
}

// NewProxy returns a proxy. For its guests to count as fresh, the client's API key needs sts:RelayAttestation.
func (c *Client) NewProxy(options ProxyOptions) (*Proxy, error) {
	upstream := strings.TrimRight(options.Upstream, "/")
	if err := checkUpstream(upstream); err != nil {
		return nil, err
	}
	if err := checkRoles(options.Roles); err != nil {
		return nil, err
	}
	exchangeKey, err := options.exchangeKey()
	if err != nil {
		return nil, err
	}
	g := c.newGuard(options.Options)
	if g.errOrigin != nil {
		return nil, g.errOrigin
	}
	if options.Now == nil {
		options.Now = time.Now
	}
	return &Proxy{
		guard:       g,
		upstream:    upstream,
		http:        apiclient.Bounded(options.HTTPClient),
		roles:       maps.Clone(options.Roles),
		exchangeKey: exchangeKey,
		now:         options.Now,
		sessions:    newSessions(),
	}, nil
}

// KeySet returns the JWKS that the KBS must trust. It has no key if the proxy forwards.
func (p *Proxy) KeySet() []byte {
	var keys []*jose.PublicKey
	if p.exchangeKey != nil {
		keys = append(keys, p.exchangeKey.Public)
	}
	set, _ := jose.KeySet(keys) // maps of strings always encode
	return set
}

func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	refusal := p.route(w, apiclient.OnBehalfOf(r))
	if refusal != nil {
		refusal.write(w)
	}
}

// route serves only the routes that it knows, so that a guest cannot reach the KBS's administration.
func (p *Proxy) route(w http.ResponseWriter, r *http.Request) *problem {
	path := r.URL.EscapedPath()
	prefix, route, _ := strings.Cut(path, apiRoot)
	role, hasRole := p.roles[prefix]
	isHandshake := r.Method == http.MethodPost && (route == "auth" || route == "attest")
	switch {
	case hasRole && isHandshake:
		return p.relayHandshake(w, r, route)
	case hasRole && strings.HasPrefix(route, "resource/"):
		return p.release(w, r, role, apiRoot+route)
	case path == "/.well-known/jwks.json" && r.Method == http.MethodGet:
		writeResponse(w, http.StatusOK, "application/json", p.KeySet())
		return nil
	default:
		const detail = "the proxy serves only the handshake and resources, under the prefixes that it has roles for"
		return newProblem(http.StatusNotFound, "PluginNotFound", detail)
	}
}

// relayHandshake passes one step of the handshake to the KBS, and remembers the token that comes of it.
func (p *Proxy) relayHandshake(w http.ResponseWriter, r *http.Request, route string) *problem {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxHandshakeBytes))
	if err != nil {
		const detail = "the body is larger than 2 MiB, or did not arrive whole"
		return newProblem(http.StatusBadRequest, "AttestationError", detail)
	}
	header := http.Header{"Content-Type": {"application/json"}}
	cookie, err := r.Cookie(sessionCookie)
	hasCookie := err == nil
	if hasCookie {
		// Only this cookie is sent. Of several, the KBS might use another than the one that we remember.
		header.Set("Cookie", sessionCookie+"="+cookie.Value)
	}
	answer, refusal := p.callKBS(r, apiRoot+route, header, body)
	if refusal != nil {
		return refusal
	}
	if route == "attest" && hasCookie && answer.Status == http.StatusOK {
		p.sessions.rememberAttestation(cookie.Value, answer.Body)
	}
	w.Header()["Set-Cookie"] = answer.Header.Values("Set-Cookie")
	writeResponse(w, answer.Status, "application/json", answer.Body)
	return nil
}

// release fetches a resource from the KBS if Vouchsafe allows it. The KBS encrypts it.
func (p *Proxy) release(w http.ResponseWriter, r *http.Request, role Role, path string) *problem {
	resource, refusal := requestedResource(r, path)
	if refusal != nil {
		return refusal
	}
	token, refusal := p.credential(r)
	if refusal != nil {
		return refusal
	}
	allowed, refusal := p.decide(r, role, token, resource)
	if refusal != nil {
		return refusal
	}
	if allowed.key == nil {
		return errNoKey
	}

	// The request to the KBS is built from the ARN that was allowed, so that it cannot name another resource.
	name := resourceName(resource)
	if p.exchangeKey != nil {
		exchanged, err := p.signExchangeToken(name, allowed.key)
		if err != nil {
			return p.undecided(err)
		}
		token = exchanged
	}
	header := http.Header{"Authorization": {"Bearer " + token}}
	answer, refusal := p.callKBS(r, apiRoot+"resource/"+name, header, nil)
	if refusal != nil {
		return refusal
	}
	if answer.Status == http.StatusOK {
		p.register(r, allowed)
	}
	writeResponse(w, answer.Status, "application/json", answer.Body)
	return nil
}

// signExchangeToken returns a token for one resource. It has no audience, because older KBSs refuse one,
// and it has the guest's key where every KBS looks for it.
func (p *Proxy) signExchangeToken(resource string, guestKey *jose.PublicKey) (string, error) {
	if guestKey.Algorithm == "" {
		guestKey = guestKey.ForEncryption()
	}
	now := p.now()
	return p.exchangeKey.Sign("JWT", map[string]any{
		"iss":               "vouchsafe-kbs-proxy",
		"iat":               now.Unix(),
		"exp":               now.Add(exchangeTokenLife).Unix(),
		"kbs_resource":      resource,
		"customized_claims": map[string]any{"runtime_data": map[string]any{"tee-pubkey": guestKey.JWK()}},
	})
}

// callKBS returns an answer that is either a success or an error in the form that guests can read.
func (p *Proxy) callKBS(r *http.Request, path string, header http.Header, body []byte) (apiclient.Answer, *problem) {
	req, err := http.NewRequestWithContext(r.Context(), r.Method, p.upstream+path, bytes.NewReader(body))
	if err != nil {
		return apiclient.Answer{}, p.badGateway(err)
	}
	req.Header = header
	answer, err := apiclient.Exchange(p.http, req)
	if err != nil {
		return apiclient.Answer{}, p.badGateway(err)
	}
	if answer.Status != http.StatusOK && !isKBSError(answer) {
		return apiclient.Answer{}, p.badGateway(fmt.Errorf("it answered %d, and not as a KBS does", answer.Status))
	}
	return answer, nil
}

// isKBSError reports whether an answer has the status and the body of a [problem].
func isKBSError(answer apiclient.Answer) bool {
	if answer.Status < http.StatusBadRequest {
		return false
	}
	var body struct {
		Type string `json:"type"`
	}
	if err := strictjson.Unmarshal(answer.Body, &body); err != nil {
		return false
	}
	return body.Type != ""
}

// badGateway logs why the KBS gave no usable answer. The guest is not told the cause.
func (p *Proxy) badGateway(cause error) *problem {
	p.Log.Error("the KBS could not be asked", "cause", cause)
	return newProblem(http.StatusBadGateway, "PluginInternalError", "the KBS behind the proxy gave no usable answer")
}
