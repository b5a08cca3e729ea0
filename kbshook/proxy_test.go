package kbshook_test

import (
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/guestclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/kbstest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/kbshook"
)

const model = "acme/key/model"

// A site is Vouchsafe, a proxy, and the KBS behind it.
type site struct {
	*Server
	tb  testing.TB
	kbs *kbstest.KBS
	// url is the proxy's.
	url string
	// calls counts those of the proxy to Vouchsafe.
	calls atomic.Int32
	// fault, if set, answers in Vouchsafe's place.
	fault atomic.Pointer[http.HandlerFunc]
}

// RoundTrip carries the proxy's calls to Vouchsafe.
func (s *site) RoundTrip(req *http.Request) (*http.Response, error) {
	s.calls.Add(1)
	fault := s.fault.Load()
	if fault == nil {
		return s.HTTP.Transport.RoundTrip(req)
	}
	w := httptest.NewRecorder()
	fault.ServeHTTP(w, req)
	return w.Result(), req.Context().Err()
}

func (s *site) setFault(handler http.HandlerFunc) { s.fault.Store(&handler) }

// A siteOption changes the proxy's settings.
type siteOption func(*kbshook.Config, *kbshook.ProxyOptions)

func forwarding(forward bool) siteOption {
	return func(_ *kbshook.Config, o *kbshook.ProxyOptions) {
		o.Forward = forward
		if forward {
			o.ExchangeKey = nil
		}
	}
}

func withAPIKey(key string) siteOption {
	return func(c *kbshook.Config, _ *kbshook.ProxyOptions) { c.APIKey = key }
}

func withRole(prefix, role string) siteOption {
	return func(_ *kbshook.Config, o *kbshook.ProxyOptions) {
		o.Roles[prefix] = kbshook.Role{RoleID: role, PrincipalID: "vm"}
	}
}

func newSite(tb testing.TB, changes ...siteOption) *site {
	trustee := NewIssuer()
	s := &site{Server: Start(tb, Trusting(tb, trustee)).Tenant(), tb: tb}
	s.kbs = kbstest.Start(tb, trustee, attestation.Config{Simulator: s.Simulator, Now: s.Clock.Now})
	config := kbshook.Config{URL: s.URL, APIKey: s.RootKey, HTTPClient: &http.Client{Transport: s}}
	options := kbshook.ProxyOptions{
		Options:     kbshook.Options{Log: slog.New(slog.DiscardHandler)},
		Upstream:    s.kbs.URL,
		Roles:       map[string]kbshook.Role{"": {RoleID: "reader", PrincipalID: "vm"}},
		ExchangeKey: Must(jose.GenerateKey(jose.ES256)).Signer(),
		Now:         s.Clock.Now,
	}
	for _, change := range changes {
		change(&config, &options)
	}
	client := Must(kbshook.NewClient(config))
	proxy := Must(client.NewProxy(options))
	if !options.Forward {
		s.kbs.Trusted = proxy.KeySet()
	}
	s.serve(proxy)
	return s
}

func (s *site) serve(proxy http.Handler) {
	front := httptest.NewServer(proxy)
	s.tb.Cleanup(front.Close)
	s.url = front.URL
}

func (s *site) guest(spec simulator.Spec) *kbstest.Guest {
	return kbstest.NewGuest(s.tb, s.url, Must(s.Simulator.Launch(spec)))
}

// raw sends the proxy a path exactly as it is given, with no cleaning or escaping.
func (s *site) raw(method, path string, header http.Header) apiclient.Answer {
	req := Must(http.NewRequestWithContext(s.tb.Context(), method, s.url, nil))
	req.URL.Opaque = "//" + req.Host + path
	req.Header = header
	return Must(apiclient.Exchange(s.HTTP, req))
}

func bearer(token string) http.Header { return http.Header{"Authorization": {"Bearer " + token}} }

func tokenOf(r *http.Request) string {
	return strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
}

func TestEveryKindOfStockGuestGetsItsKey(t *testing.T) {
	Slow(t)
	for _, forward := range []bool{false, true} {
		for _, anolis := range []bool{false, true} {
			t.Run(fmt.Sprintf("forward=%v,anolis=%v", forward, anolis), func(t *testing.T) {
				s := newSite(t, forwarding(forward))
				s.kbs.OpenAnolis = anolis
				for _, credential := range []string{"bearer", "cookie", "gateway"} {
					checkStockGuest(t, s, credential, forward)
				}
			})
		}
	}
}

func checkStockGuest(t *testing.T, s *site, credential string, forward bool) {
	g := s.guest(Healthy)
	g.Cookie = credential == "cookie"
	g.Gateway = credential == "gateway"
	g.Gets(model)

	s.calls.Store(0)
	g.Want(model+"-2?repository=other", model+"-2")
	if calls := s.calls.Load(); calls != 1 {
		t.Errorf("%s: a known guest's request took %d calls to Vouchsafe, want 1", credential, calls)
	}
	last, _ := s.kbs.Last()
	if last.RequestURI != resourceRoot+model+"-2" {
		t.Errorf("%s: the KBS was asked for %s, want the path without its query", credential, last.RequestURI)
	}
	if last.Header.Get("Cookie") != "" || last.Header.Get("Attestation") != "" {
		t.Errorf("%s: the KBS got the guest's headers: %.300s", credential, fmt.Sprint(last.Header))
	}
	if forwarded := tokenOf(last) == g.Token; forwarded != forward {
		t.Errorf("%s: the KBS got the guest's own token: %v, want %v", credential, forwarded, forward)
	}

	g.Want("other/key/model", "403", "another account")
	s.Clock.Advance(5 * time.Minute)
	g.Gets(model)
	if g.Handshakes != 2 {
		t.Errorf("%s: %d handshakes, want a second once the token has expired", credential, g.Handshakes)
	}
}

func TestGoingRoundTheProxyYieldsNothing(t *testing.T) {
	s := newSite(t)
	g := s.guest(Healthy)
	g.Gets(model)
	last, _ := s.kbs.Last()
	claims := Claims(tokenOf(last))
	if claims["kbs_resource"] != model || claims["exp"].(int64)-s.Clock.Now().Unix() != 10 {
		t.Errorf("the KBS got %v, want a token for one resource and ten seconds", claims)
	}
	g.Base = s.kbs.URL
	g.Want(model, "401 the KBS refuses")
}

func TestTheProxySaysWhetherAttestingAgainHelps(t *testing.T) {
	s := newSite(t)
	for says, spec := range map[string]simulator.Spec{
		"trust policy": {TEE: "tdx"},
		`"debug"`:      {TEE: "tdx", Measurement: Healthy.Measurement, Debug: true},
	} {
		g := s.guest(spec)
		g.Want(model, "403", says, "(decision ")
		if g.Handshakes != 1 {
			t.Errorf("%s: %d handshakes, though attesting again cannot help", says, g.Handshakes)
		}
	}
	g := s.guest(Healthy)
	g.Gets(model)
	s.Patch("/roles/reader", Object{"access_policy": "false"})
	g.Want(model, "403", "access policy")
	s.Patch("/roles/reader", Object{"access_policy": "true"})
	s.Create("revocations", Object{"claim": "role", "value": "reader"})
	g.Gets(model)
	if g.Handshakes != 2 {
		t.Errorf("%d handshakes, want a second after the role's tokens were revoked", g.Handshakes)
	}
	s.Create("revocations", Object{"claim": "measurement", "value": strings.Repeat("12", 48)})
	g.Want(model, "403", "is revoked")
	if _, requests := s.kbs.Last(); requests != 5*2+2 {
		t.Errorf("the KBS got %d requests, want five handshakes and two resources", requests)
	}

	newSite(t, withAPIKey("")).guest(Healthy).Want(model, "401", `"unfresh"`)
	newSite(t, withAPIKey("wrong")).guest(Healthy).Want(model, "503")
	newSite(t, withRole("", "none")).guest(Healthy).Want(model, "503")
}

func TestNoDecisionIsADenial(t *testing.T) {
	s := newSite(t)
	known := s.guest(Healthy)
	known.Gets(model)
	for _, body := range []string{
		"", "<html>", `{}`, `{"allowed": true}`, `{"allowed": false, "allowed": true, "decision_id": "d"}`,
	} {
		s.setFault(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, body) })
		known.Want(model, "503")
		s.guest(Healthy).Want(model, "503")
	}
	slow := newSite(t, func(c *kbshook.Config, _ *kbshook.ProxyOptions) {
		c.HTTPClient.Timeout = 20 * time.Millisecond
	})
	slow.setFault(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	slow.guest(Healthy).Want(model, "503")
}

func TestTheProxyForwardsNothingElse(t *testing.T) {
	s := newSite(t)
	g := s.guest(Healthy)
	g.Attest()
	for request, status := range map[string]int{
		"GET /kbs/v0/resource/acme/key/../model":    400,
		"GET /kbs/v0/resource/acme/key%2Fmodel":     400,
		"GET /kbs/v0/resource/acme//key/model":      400,
		"GET /kbs/v0/resource/acme/key/m%6fdel":     400,
		"GET /kbs/v0/resource/acme/key/model/":      400,
		"GET /kbs/v0/resource/resources":            400,
		"GET //kbs/v0/resource/acme/key/model":      404,
		"GET /other/kbs/v0/resource/acme/key/model": 404,
		"POST /kbs/v0/resource/acme/key/model":      405,
		"POST /kbs/v0/resource-policy":              404,
		"POST /kbs/v0/auth/../resource-policy":      404,
		"GET /kbs/v0/auth":                          404,
		"GET /metrics":                              404,
	} {
		method, path, _ := strings.Cut(request, " ")
		got := s.raw(method, path, bearer(g.Token))
		if got.Status != status || !strings.Contains(string(got.Body), "kbs/errors/") {
			t.Errorf("%s: got %d %s, want a KBS's error with %d", request, got.Status, got.Body, status)
		}
	}

	// The proxy's API key here may assert claims. Its guests must not gain that permission through it.
	s.Patch("/roles/reader", Object{"accept_risks": []string{"asserted"}})
	for name, token := range map[string]string{
		"no token":                  "",
		"bare claims":               Bare(Object{"measurement": strings.Repeat("12", 48)}),
		"an unknown issuer's token": NewIssuer().Sign(EAR(s.Clock.Now(), nil)),
	} {
		got := s.raw("GET", resourceRoot+model, bearer(token))
		if got.Status != 401 {
			t.Errorf("%s: got %d %s, want 401", name, got.Status, got.Body)
		}
	}
	if _, requests := s.kbs.Last(); requests != 2 {
		t.Errorf("the KBS got %d requests beside the handshake", requests-2)
	}
}

func TestThePrefixSelectsTheRole(t *testing.T) {
	s := newSite(t, withRole("/teams/b", "b"))
	s.Create("roles", Object{
		"id":            "b",
		"account_id":    "acme",
		"trust_policy":  Pin,
		"access_policy": `resource.name == "model-b"`,
	})
	g := s.guest(Healthy)
	g.Gets(model)
	g.Base += "/teams/b"
	g.Want(model, "403", `role "b"`)
	g.Cookie = true
	g.Gets(model + "-b")
}

func TestAProofIsGoodForOneResourceOnce(t *testing.T) {
	s := newSite(t)
	s.Patch("/roles/reader", Object{"require_proof": true})
	tee := Must(s.Simulator.Launch(Healthy))
	client := Must(guestclient.New(guestclient.Config{URL: s.URL, PrincipalID: "vm", RoleID: "reader", Attester: tee}))
	released, err := client.Resource(t.Context(), s.url, model)
	if string(released) != model {
		t.Fatalf("got %q, %v, want the resource", released, err)
	}

	proven := Must(http.NewRequestWithContext(t.Context(), http.MethodGet, s.url+resourceRoot+model, nil))
	NoError(t, client.Authorize(proven))
	for _, c := range []struct {
		name, resource string
		header         http.Header
		status         int
	}{
		{name: "no proof", resource: model, header: bearer(Must(client.Token(t.Context()))), status: 401},
		{name: "another resource's proof", resource: model + "-2", header: proven.Header, status: 401},
		{name: "its own proof", resource: model, header: proven.Header, status: 200},
		{name: "a replayed proof", resource: model, header: proven.Header, status: 401},
	} {
		got := s.raw("GET", resourceRoot+c.resource, c.header)
		if got.Status != c.status {
			t.Errorf("%s: got %d %s, want %d", c.name, got.Status, got.Body, c.status)
		}
		challenge := got.Header.Get("WWW-Authenticate")
		if c.status == 401 && !strings.HasPrefix(challenge, "DPoP") {
			t.Errorf("%s: the challenge %q does not ask for a proof", c.name, challenge)
		}
	}
	s.guest(Healthy).Want(model, "403", "requires a DPoP proof")
}

func TestOnlyAReleasedResourceIsRegistered(t *testing.T) {
	s := newSite(t, func(_ *kbshook.Config, o *kbshook.ProxyOptions) {
		o.RegisterTags = map[string]string{"tier": "model"}
	})
	const policy = `resource.tags.tier == "model" && resource.name != "model-denied"`
	s.Patch("/roles/reader", Object{"access_policy": policy})
	s.Create("resources", Object{"arn": Key + "-old", "tags": Object{"tier": "secret"}})
	g := s.guest(Healthy)
	g.Gets(model)
	g.Gets(model)
	g.Want(model+"-old", "403")
	g.Want(model+"-denied", "403")
	g.Want("acme/key/guess", "the KBS refuses")
	g.Want("nobody/key/model", "403")
	list := s.Admin("GET", "/resources", nil).Want(200)
	if len(list.Body["resources"].([]any)) != 2 || strings.Count(list.Raw, `"tier":"model"`) != 1 {
		t.Errorf("got %s, want the old resource and one new one", list.Raw)
	}

	// A guest cannot give itself the tags.
	tags := Object{"tier": "model"}
	s.Evaluate(s.Session(), Object{"resource": Key + "-new", "register": Object{"tags": tags}}).Denied("access_denied")
	guestToken := s.Session(Object{"audience": "iam"})
	s.Call("POST", "/registrations", Object{"arn": Key + "-new"}, guestToken).Want(403, "iam:RegisterResource")

	// A broker can neither register outside an account nor overwrite any tags.
	s.Admin("POST", "/registrations", Object{"arn": "arn:trustee::nobody:kbs/key/k"}).Want(404, `no account "nobody"`)
	s.Admin("POST", "/registrations", Object{"arn": Key + "-old", "tags": tags}).Want(200)
	g.Want(model+"-old", "403")
}

// BenchmarkProxy compares both modes with a bare reverse proxy, in front of the same KBS and for one guest.
// The guest's token is small, because a large one slows the KBS and so favours the exchange.
func BenchmarkProxy(b *testing.B) {
	for _, name := range []string{"bare", "exchange", "forward"} {
		b.Run(name, func(b *testing.B) {
			s := newSite(b, forwarding(name != "exchange"))
			s.kbs.SmallTokens = true
			g := s.guest(Healthy)
			g.Gets(model)
			if name == "bare" {
				proxy := httputil.NewSingleHostReverseProxy(Must(url.Parse(s.kbs.URL)))
				proxy.Transport = apiclient.Bounded(nil).Transport
				s.serve(proxy)
			}
			b.SetParallelism(16)
			b.ResetTimer()
			b.RunParallel(func(pb *testing.PB) {
				for pb.Next() {
					got := s.raw("GET", resourceRoot+model, bearer(g.Token))
					if got.Status != 200 {
						b.Errorf("%d %s", got.Status, got.Body)
					}
				}
			})
		})
	}
}
