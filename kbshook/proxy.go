package kbshook

import (
	"bytes"
	"cmp"
	"crypto"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
)

const (
	apiRoot       = "/kbs/v0/"
	sessionCookie = "kbs-session-id"
	maxHandshake  = 2 << 20 // a KBS's own limit
	// exchangeLife is how long the token that the KBS gets lasts. The KBS adds a minute of leeway.
	exchangeLife = 10 * time.Second
)

// A Role is one that the proxy assumes for its guests, and the runtime principal as which it does.
type Role struct{ RoleID, PrincipalID string }

// ProxyOptions describe a proxy in front of a stock Trustee KBS.
type ProxyOptions struct {
	Options
	// Upstream is the KBS's URL.
	Upstream string
	// Roles maps each URL prefix, such as "/team-a" or "", to a role.
	Roles map[string]Role
	// Exactly one of these is set. ExchangeKey, of P-256 or RSA, signs for each request a token
	// that names its one resource; the KBS trusts that key alone. Forward sends the guest's own token.
	ExchangeKey crypto.Signer
	Forward     bool

	// HTTPClient calls the KBS, and Now is the clock. Both are optional.
	HTTPClient *http.Client
	Now        func() time.Time
}

// A Proxy relays a KBS's handshake, and lets through only the resource requests that Vouchsafe allows.
type Proxy struct {
	*guard
	upstream string
	http     *http.Client
	roles    map[string]Role
	key      *jose.PrivateKey // nil to forward
	now      func() time.Time
	sessions *sessions
}

// NewProxy returns a proxy. For its guests to count as fresh, the client's API key must hold sts:RelayAttestation.
func (c *Client) NewProxy(options ProxyOptions) (*Proxy, error) {
	p := &Proxy{
		guard: c.newGuard(options.Options), upstream: strings.TrimRight(options.Upstream, "/"),
		http: apiclient.Bounded(options.HTTPClient), roles: maps.Clone(options.Roles), now: options.Now, sessions: newSessions(),
	}
	if p.now == nil {
		p.now = time.Now
	}
	if u, err := url.Parse(p.upstream); err != nil || u.Host == "" || (u.Scheme != "http" && u.Scheme != "https") || strings.ContainsAny(p.upstream, "?#") {
		return nil, errors.New("the KBS's URL must be like https://host:port")
	}
	for prefix, role := range p.roles {
		if !prefixForm.MatchString(prefix) || role.RoleID == "" || role.PrincipalID == "" {
			return nil, fmt.Errorf("the prefix %q must be empty or like /team-a, and have a role and a principal", prefix)
		}
	}
	switch {
	case len(p.roles) == 0:
		return nil, errors.New("the proxy needs a role")
	case options.Forward == (options.ExchangeKey != nil):
		return nil, errors.New("set either ExchangeKey or Forward")
	case options.Forward:
		return p, p.errOrigin
	}
	var err error
	if p.key, err = jose.NewPrivateKey(options.ExchangeKey); err == nil && p.key.Public.Algorithm != jose.ES256 && p.key.Public.Algorithm != jose.RS256 {
		err = errors.New("a KBS takes only keys of P-256 or RSA")
	}
	return p, cmp.Or(err, p.errOrigin)
}

// KeySet returns the JWKS that the KBS must trust. It has no key if the proxy forwards.
func (p *Proxy) KeySet() []byte {
	var keys []*jose.PublicKey
	if p.key != nil {
		keys = append(keys, p.key.Public)
	}
	set, _ := jose.KeySet(keys) // maps of strings always encode
	return set
}

func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	r = apiclient.OnBehalfOf(r)
	path := r.URL.EscapedPath()
	prefix, route, _ := strings.Cut(path, apiRoot)
	role, known := p.roles[prefix]
	var refusal *problem
	switch {
	case known && r.Method == http.MethodPost && (route == "auth" || route == "attest"):
		refusal = p.relay(w, r, route)
	case known && strings.HasPrefix(route, "resource/"):
		refusal = p.release(w, r, role, apiRoot+route)
	case path == "/.well-known/jwks.json" && r.Method == http.MethodGet:
		write(w, http.StatusOK, "application/json", p.KeySet())
	default:
		refusal = &problem{status: http.StatusNotFound, name: "PluginNotFound", detail: "the proxy serves only the handshake and resources, under the prefixes that it has roles for"}
	}
	if refusal != nil {
		refusal.write(w)
	}
}

func (p *Proxy) relay(w http.ResponseWriter, r *http.Request, route string) *problem {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxHandshake))
	if err != nil {
		return &problem{status: http.StatusBadRequest, name: "AttestationError", detail: "the body is larger than 2 MiB, or did not arrive whole"}
	}
	header := http.Header{"Content-Type": {"application/json"}}
	cookie, err := r.Cookie(sessionCookie)
	if err == nil { // of several, the KBS must see the one that we remember
		header.Set("Cookie", sessionCookie+"="+cookie.Value)
	}
	answer, refusal := p.callKBS(r, apiRoot+route, header, body)
	if refusal != nil {
		return refusal
	}
	var attested struct {
		Token string `json:"token"`
	}
	if route == "attest" && cookie != nil && answer.Status == http.StatusOK && strictjson.Unmarshal(answer.Body, &attested) == nil {
		p.sessions.byCookie.Add(strings.Clone(cookie.Value), attested.Token)
	}
	w.Header()["Set-Cookie"] = answer.Header.Values("Set-Cookie")
	write(w, answer.Status, "application/json", answer.Body)
	return nil
}

func (p *Proxy) release(w http.ResponseWriter, r *http.Request, role Role, path string) *problem {
	resource, refusal := resourceOf(r, path)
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
	} else if allowed.key == nil {
		return errNoKey
	}
	name := resource.Account + "/" + strings.TrimPrefix(resource.Type, "kbs/") + "/" + resource.Name
	if p.key != nil {
		var err error
		if token, err = p.exchange(name, allowed.key); err != nil {
			return p.undecided(err)
		}
	}
	answer, refusal := p.callKBS(r, apiRoot+"resource/"+name, http.Header{"Authorization": {"Bearer " + token}}, nil)
	if refusal != nil {
		return refusal
	}
	if answer.Status == http.StatusOK {
		p.register(r, allowed)
	}
	write(w, answer.Status, "application/json", answer.Body)
	return nil
}

// exchange signs a token with no audience, which older KBSs refuse, and with the key where every KBS looks.
func (p *Proxy) exchange(resource string, key *jose.PublicKey) (string, error) {
	if key.Algorithm == "" {
		key = key.ForEncryption()
	}
	now := p.now()
	return p.key.Sign("JWT", map[string]any{
		"iss": "vouchsafe-kbs-proxy", "iat": now.Unix(), "exp": now.Add(exchangeLife).Unix(), "kbs_resource": resource,
		"customized_claims": map[string]any{"runtime_data": map[string]any{"tee-pubkey": key.JWK()}},
	})
}

// callKBS returns an answer that is a success, or an error in the form that guests can read.
func (p *Proxy) callKBS(r *http.Request, path string, header http.Header, body []byte) (answer apiclient.Answer, refusal *problem) {
	req, err := http.NewRequestWithContext(r.Context(), r.Method, p.upstream+path, bytes.NewReader(body))
	if err == nil {
		req.Header = header
		answer, err = apiclient.Exchange(p.http, req)
	}
	var stated struct {
		Type string `json:"type"`
	}
	if err == nil && answer.Status != http.StatusOK && (answer.Status < 400 || strictjson.Unmarshal(answer.Body, &stated) != nil || stated.Type == "") {
		err = fmt.Errorf("it answered %d, and not as a KBS does", answer.Status)
	}
	if err != nil {
		p.Log.Error("the KBS could not be asked", "cause", err)
		return answer, &problem{status: http.StatusBadGateway, name: "PluginInternalError", detail: "the KBS behind the proxy gave no usable answer"}
	}
	return answer, nil
}
