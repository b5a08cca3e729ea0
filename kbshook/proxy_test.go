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
	tb    testing.TB
	kbs   *kbstest.KBS
	url   string
	calls atomic.Int32                     // of the proxy to Vouchsafe
	fault atomic.Pointer[http.HandlerFunc] // answers in Vouchsafe's place
}

func (s *site) RoundTrip(req *http.Request) (*http.Response, error) {
	if s.calls.Add(1); s.fault.Load() != nil {
		w := httptest.NewRecorder()
		(*s.fault.Load())(w, req)
		return w.Result(), req.Context().Err()
	}
	return s.HTTP.Transport.RoundTrip(req)
}

func newSite(tb testing.TB, change func(*kbshook.Config, *kbshook.ProxyOptions)) *site {
	trustee := NewIssuer()
	s := &site{Server: Start(tb, Trusting(tb, trustee)).Tenant(), tb: tb}
	s.kbs = kbstest.Start(tb, trustee, attestation.Config{Simulator: s.Simulator, Now: s.Clock.Now})
	config := kbshook.Config{URL: s.URL, APIKey: s.RootKey, HTTPClient: &http.Client{Transport: s}}
	options := kbshook.ProxyOptions{
		Options: kbshook.Options{Log: slog.New(slog.DiscardHandler)}, Upstream: s.kbs.URL, Now: s.Clock.Now,
		Roles: map[string]kbshook.Role{"": {RoleID: "reader", PrincipalID: "vm"}}, ExchangeKey: Must(jose.GenerateKey(jose.ES256)).Signer(),
	}
	if change != nil {
		change(&config, &options)
	}
	proxy := Must(Must(kbshook.NewClient(config)).NewProxy(options))
	if !options.Forward {
		s.kbs.Trusted = proxy.KeySet()
	}
	front := httptest.NewServer(proxy)
	tb.Cleanup(front.Close)
	s.url = front.URL
	return s
}

func forward(_ *kbshook.Config, o *kbshook.ProxyOptions) { o.ExchangeKey, o.Forward = nil, true }

func (s *site) guest(spec simulator.Spec) *kbstest.Guest {
	return kbstest.NewGuest(s.tb, s.url, Must(s.Simulator.Launch(spec)))
}

func (s *site) raw(method, target string, header http.Header) apiclient.Answer {
	req := Must(http.NewRequestWithContext(s.tb.Context(), method, s.url, nil))
	req.URL.Opaque, req.Header = "//"+req.Host+target, header
	return Must(apiclient.Exchange(s.HTTP, req))
}

func TestEveryKindOfStockGuest(t *testing.T) {
	for _, mode := range []func(*kbshook.Config, *kbshook.ProxyOptions){nil, forward} {
		for _, anolis := range []bool{false, true} {
			s := newSite(t, mode)
			s.kbs.OpenAnolis = anolis
			for kind := range 3 {
				g := s.guest(Healthy)
				g.Cookie, g.Gateway = kind == 1, kind == 2
				g.Gets(model)
				s.calls.Store(0)
				g.Want(model+"-2?repository=other", model+"-2")
				last, _ := s.kbs.Last()
				sent := strings.TrimPrefix(last.Header.Get("Authorization"), "Bearer ")
				if s.calls.Load() != 1 || last.RequestURI != "/kbs/v0/resource/"+model+"-2" || last.Header.Get("Cookie")+last.Header.Get("Attestation") != "" || (sent == g.Token) != (mode != nil) {
					t.Errorf("after %d calls the KBS got %s, %.300s", s.calls.Load(), last.RequestURI, fmt.Sprint(last.Header))
				}
				g.Want("other/key/model", "403", "another account")
				if s.Clock.Advance(5 * time.Minute); g.Get(model) != model || g.Handshakes != 2 {
					t.Errorf("%d handshakes, want a second once the token has expired", g.Handshakes)
				}
			}
		}
	}
}

func TestGoingRoundTheProxyYieldsNothing(t *testing.T) {
	s := newSite(t, nil)
	g := s.guest(Healthy)
	g.Gets(model)
	last, _ := s.kbs.Last()
	claims := Claims(strings.TrimPrefix(last.Header.Get("Authorization"), "Bearer "))
	if claims["kbs_resource"] != model || claims["exp"].(int64)-s.Clock.Now().Unix() != 10 {
		t.Errorf("the KBS got %v", claims)
	}
	g.Base = s.kbs.URL
	g.Want(model, "401 the KBS refuses")
}

func TestTheProxySaysWhetherAttestingAgainHelps(t *testing.T) {
	s := newSite(t, nil)
	for says, spec := range map[string]simulator.Spec{"trust policy": {TEE: "tdx"}, `"debug"`: {TEE: "tdx", Measurement: Healthy.Measurement, Debug: true}} {
		g := s.guest(spec)
		if g.Want(model, "403", says, "(decision "); g.Handshakes != 1 {
			t.Errorf("%s: %d handshakes", says, g.Handshakes)
		}
	}
	g := s.guest(Healthy)
	g.Gets(model)
	s.Patch("/roles/reader", Object{"access_policy": "false"})
	g.Want(model, "403", "access policy")
	s.Patch("/roles/reader", Object{"access_policy": "true"})
	s.Create("revocations", Object{"claim": "role", "value": "reader"})
	if g.Gets(model); g.Handshakes != 2 {
		t.Errorf("%d handshakes", g.Handshakes)
	}
	s.Create("revocations", Object{"claim": "measurement", "value": strings.Repeat("12", 48)})
	g.Want(model, "403", "is revoked")
	if _, requests := s.kbs.Last(); requests != 5*2+2 {
		t.Errorf("the KBS got %d requests, want five handshakes and two resources", requests)
	}

	newSite(t, func(c *kbshook.Config, _ *kbshook.ProxyOptions) { c.APIKey = "" }).guest(Healthy).Want(model, "401", `"unfresh"`)
	newSite(t, func(c *kbshook.Config, _ *kbshook.ProxyOptions) { c.APIKey = "wrong" }).guest(Healthy).Want(model, "503")
	newSite(t, func(_ *kbshook.Config, o *kbshook.ProxyOptions) {
		o.Roles[""] = kbshook.Role{RoleID: "none", PrincipalID: "vm"}
	}).guest(Healthy).Want(model, "503")
}

func TestNoDecisionIsADenial(t *testing.T) {
	s := newSite(t, nil)
	seen := s.guest(Healthy)
	seen.Gets(model)
	for _, body := range []string{"", "<html>", `{}`, `{"allowed": true}`, `{"allowed": false, "allowed": true, "decision_id": "d"}`} {
		s.fault.Store(new(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, body) })))
		seen.Want(model, "503")
		s.guest(Healthy).Want(model, "503")
	}
	slow := newSite(t, func(c *kbshook.Config, _ *kbshook.ProxyOptions) { c.HTTPClient.Timeout = 20 * time.Millisecond })
	slow.fault.Store(new(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })))
	slow.guest(Healthy).Want(model, "503")
}

func TestTheProxyForwardsNothingElse(t *testing.T) {
	s := newSite(t, nil)
	g := s.guest(Healthy)
	g.Attest()
	bearer := func(token string) http.Header { return http.Header{"Authorization": {"Bearer " + token}} }
	for request, status := range map[string]int{
		"GET /kbs/v0/resource/acme/key/../model": 400, "GET /kbs/v0/resource/acme/key%2Fmodel": 400, "GET /kbs/v0/resource/acme//key/model": 400,
		"GET /kbs/v0/resource/acme/key/m%6fdel": 400, "GET /kbs/v0/resource/acme/key/model/": 400, "GET /kbs/v0/resource/resources": 400,
		"GET //kbs/v0/resource/acme/key/model": 404, "GET /other/kbs/v0/resource/acme/key/model": 404, "POST /kbs/v0/resource/acme/key/model": 405,
		"POST /kbs/v0/resource-policy": 404, "POST /kbs/v0/auth/../resource-policy": 404, "GET /kbs/v0/auth": 404, "GET /metrics": 404,
	} {
		method, target, _ := strings.Cut(request, " ")
		if got := s.raw(method, target, bearer(g.Token)); got.Status != status || !strings.Contains(string(got.Body), "kbs/errors/") {
			t.Errorf("%s: %d %s", request, got.Status, got.Body)
		}
	}
	// The proxy's key here may assert claims, which must not rub off on its guests.
	s.Patch("/roles/reader", Object{"accept_risks": []string{"asserted"}})
	for _, token := range []string{"", Bare(Object{"measurement": strings.Repeat("12", 48)}), NewIssuer().Sign(EAR(s.Clock.Now(), nil))} {
		if got := s.raw("GET", "/kbs/v0/resource/"+model, bearer(token)); got.Status != 401 {
			t.Errorf("%.20s: %d %s", token, got.Status, got.Body)
		}
	}
	if _, requests := s.kbs.Last(); requests != 2 {
		t.Errorf("the KBS got %d requests beside the handshake", requests-2)
	}
}

func TestARoleByPrefix(t *testing.T) {
	s := newSite(t, func(_ *kbshook.Config, o *kbshook.ProxyOptions) {
		o.Roles["/teams/b"] = kbshook.Role{RoleID: "b", PrincipalID: "vm"}
	})
	s.Create("roles", Object{"id": "b", "account_id": "acme", "trust_policy": Pin, "access_policy": `resource.name == "model-b"`})
	g := s.guest(Healthy)
	g.Gets(model)
	g.Base += "/teams/b"
	g.Want(model, "403", `role "b"`)
	g.Cookie = true
	g.Gets(model + "-b")
}

func TestAGuestWithARoleTokenAndProofs(t *testing.T) {
	s := newSite(t, nil)
	s.Patch("/roles/reader", Object{"require_proof": true})
	client := Must(guestclient.New(guestclient.Config{URL: s.URL, PrincipalID: "vm", RoleID: "reader", Attester: Must(s.Simulator.Launch(Healthy))}))
	if got, err := client.Resource(t.Context(), s.url, model); string(got) != model {
		t.Fatalf("got %q, %v", got, err)
	}
	req := Must(http.NewRequestWithContext(t.Context(), http.MethodGet, s.url+"/kbs/v0/resource/"+model, nil))
	NoError(t, client.Authorize(req))
	for i, c := range []struct {
		name   string
		header http.Header
		status int
	}{
		{model, http.Header{"Authorization": {"Bearer " + Must(client.Token(t.Context()))}}, 401},
		{model + "-2", req.Header, 401}, {model, req.Header, 200}, {model, req.Header, 401},
	} {
		if got := s.raw("GET", "/kbs/v0/resource/"+c.name, c.header); got.Status != c.status || c.status == 401 && !strings.HasPrefix(got.Header.Get("WWW-Authenticate"), "DPoP") {
			t.Errorf("request %d: %d %s", i, got.Status, got.Body)
		}
	}
	s.guest(Healthy).Want(model, "403", "requires a DPoP proof")
}

func TestLazyRegistration(t *testing.T) {
	s := newSite(t, func(_ *kbshook.Config, o *kbshook.ProxyOptions) { o.RegisterTags = map[string]string{"tier": "model"} })
	s.Patch("/roles/reader", Object{"access_policy": `resource.tags.tier == "model" && resource.name != "model-denied"`})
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
		t.Errorf("got %s", list.Raw)
	}

	// A guest cannot give itself the tags, and a broker cannot overwrite any.
	s.Evaluate(s.Session(), Object{"resource": Key + "-new", "register": Object{"tags": Object{"tier": "model"}}}).Denied("access_denied")
	s.Call("POST", "/registrations", Object{"arn": Key + "-new"}, s.Session(Object{"audience": "iam"})).Want(403, "iam:RegisterResource")
	s.Admin("POST", "/registrations", Object{"arn": "arn:trustee::nobody:kbs/key/k"}).Want(404, `no account "nobody"`)
	s.Admin("POST", "/registrations", Object{"arn": Key + "-old", "tags": Object{"tier": "model"}}).Want(200)
	g.Want(model+"-old", "403")
}

func TestVerifyingOffline(t *testing.T) {
	s := Start(t).Tenant()
	v := Must(kbshook.NewVerifier(kbshook.VerifierConfig{URL: s.URL, Audience: "db", Issuer: s.URL, Now: s.Clock.Now}))
	scoped := s.Call("POST", "/token", Object{"aud": "db", "scopes": []string{"iam:GetRole"}}, s.RootKey).Text("access_token")
	if claims, err := v.Verify(t.Context(), scoped, "iam:GetRole"); err != nil || claims.Principal != "root" {
		t.Fatalf("got %+v, %v", claims, err)
	}
	session := s.Session(Object{"audience": "db"})
	s.Patch("/roles/reader", Object{"federated_audiences": []string{"db"}})
	federated := s.Call("POST", "/oauth/token", "grant_type=urn:ietf:params:oauth:grant-type:token-exchange&audience=db&subject_token_type=urn:ietf:params:oauth:token-type:jwt&subject_token="+session, "")
	for says, token := range map[string]string{
		`the scope "db:Write"`: scoped, `does not have the scope`: session, `audience "kbs"`: s.Session(), "not an access token": federated.Text("access_token"),
		"no configured key": Must(NewIssuer().Key.Sign("at+jwt", Claims(scoped))),
	} {
		_, err := v.Verify(t.Context(), token, "db:Write")
		WantError(t, err, says)
	}
	s.Close()
	if claims, err := v.Verify(t.Context(), session); err != nil || claims.Role != "reader" || claims.Env.TEEType != "TDX" {
		t.Errorf("got %+v, %v", claims, err)
	}
	s.Clock.Advance(15 * time.Minute)
	_, err := v.Verify(t.Context(), session)
	WantError(t, err, "expired")
}

// Both proxies stand before the same KBS, for one guest. Its token is small: a large one slows the KBS, and favours the exchange.
func BenchmarkProxy(b *testing.B) {
	for _, name := range []string{"bare", "exchange", "forward"} {
		b.Run(name, func(b *testing.B) {
			s := newSite(b, map[string]func(*kbshook.Config, *kbshook.ProxyOptions){"bare": forward, "forward": forward}[name])
			s.kbs.SmallTokens = true
			g := s.guest(Healthy)
			if g.Gets(model); name == "bare" {
				proxy := httputil.NewSingleHostReverseProxy(Must(url.Parse(s.kbs.URL)))
				proxy.Transport = apiclient.Bounded(nil).Transport
				front := httptest.NewServer(proxy)
				defer front.Close()
				s.url = front.URL
			}
			b.SetParallelism(16)
			b.ResetTimer()
			b.RunParallel(func(pb *testing.PB) {
				for pb.Next() {
					if got := s.raw("GET", "/kbs/v0/resource/"+model, http.Header{"Authorization": {"Bearer " + g.Token}}); got.Status != 200 {
						b.Errorf("%d %s", got.Status, got.Body)
					}
				}
			})
		})
	}
}
