package kbshook_test

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path"
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/arn"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/kbshook"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const secret, keyPath = "the model key", "/kbs/v0/resource/acme/key/model"

// A broker counts how often its store was reached.
type broker struct {
	http.Handler

	t     *testing.T
	reads int
}

func newBroker(t *testing.T, config kbshook.Config, options kbshook.MiddlewareOptions) *broker {
	b := &broker{t: t}
	options.Log = slog.New(slog.DiscardHandler)
	b.Handler = Must(kbshook.NewClient(config)).Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		b.reads++
		w.Header().Set("X-Key", secret)
		switch {
		case r.URL.RawQuery != "" || len(r.Header) > 0:
			t.Errorf("the store was sent %v with %v", r.URL, r.Header)
		case strings.HasSuffix(r.URL.Path, "/missing"):
			http.Error(w, secret, http.StatusNotFound)
		case strings.HasSuffix(r.URL.Path, "/broken"):
			http.Error(w, secret, http.StatusPartialContent)
		default:
			fmt.Fprint(w, secret)
		}
	}), options)
	return b
}

// get wants a status, a body that says something, and the secret nowhere in the clear.
func (b *broker) get(target, token string, status int, says string) []byte {
	b.t.Helper()
	method, path, hasMethod := strings.Cut(target, " ")
	if !hasMethod {
		method, path = http.MethodGet, target
	}
	r, w := httptest.NewRequestWithContext(b.t.Context(), method, path, nil), httptest.NewRecorder()
	r.Header.Set("Authorization", "Bearer "+token)
	r.Header.Set("Range", "bytes=0-3")
	b.ServeHTTP(w, r)
	var problem struct{ Type, Detail string }
	if w.Code != status || !strings.Contains(w.Body.String(), says) || (says != secret && strings.Contains(fmt.Sprint(w.Header(), w.Body), secret)) ||
		(status != 200 && (json.Unmarshal(w.Body.Bytes(), &problem) != nil || problem.Type == "" || problem.Detail == "")) {
		b.t.Errorf("%s: got %d %s, want %d %q", target, w.Code, w.Body, status, says)
	}
	return w.Body.Bytes()
}

func boundSession(s *Server, jwk any) string {
	return s.Assume(s.AttestWith(Healthy, Object{"nonce": s.Nonce(), "tee-pubkey": jwk})).Text("token")
}

func TestAStolenTokenYieldsOnlyCiphertext(t *testing.T) {
	s := Start(t).Tenant()
	b := newBroker(t, kbshook.Config{URL: s.URL + "/api/iam/"}, kbshook.MiddlewareOptions{})
	key := Must(rsa.GenerateKey(rand.Reader, 2048))
	jwk := Object{"kty": "RSA", "alg": "RSA-OAEP-256", "n": base64.RawURLEncoding.EncodeToString(key.N.Bytes()), "e": "AQAB"}

	// Opened with the standard library alone, as a guest in another language would.
	var jwe map[string]string
	NoError(t, json.Unmarshal(b.get(keyPath+"?x=1", boundSession(s, jwk), 200, "ciphertext"), &jwe))
	part := func(name string) []byte { return Must(base64.RawURLEncoding.DecodeString(jwe[name])) }
	gcm := Must(cipher.NewGCM(Must(aes.NewCipher(Must(rsa.DecryptOAEP(sha256.New(), nil, key, part("encrypted_key"), nil))))))
	if plain := Must(gcm.Open(nil, part("iv"), append(part("ciphertext"), part("tag")...), []byte(jwe["protected"]))); string(plain) != secret {
		t.Errorf("decrypted %q", plain)
	}
	jwk["alg"] = "RSA1_5"
	b.get(keyPath, boundSession(s, jwk), 403, "cannot encrypt")
}

func TestWithoutAKeyNothingIsReleasedUnlessTheBrokerOptsIn(t *testing.T) {
	s := Start(t).Tenant()
	strict := newBroker(t, kbshook.Config{URL: s.URL}, kbshook.MiddlewareOptions{})
	if strict.get(keyPath, s.Session(), 403, "names no key"); strict.reads != 0 {
		t.Error("the store was read")
	}
	lax := newBroker(t, kbshook.Config{URL: s.URL}, kbshook.MiddlewareOptions{AllowPlaintext: true})
	lax.get(keyPath, s.Session(), 200, secret)
	lax.get(keyPath, boundSession(s, Must(jose.GenerateKey(jose.ES256)).Public.ForEncryption().JWK()), 200, "ciphertext")
}

func TestRefusals(t *testing.T) {
	s := Start(t).Tenant()
	s.Patch("/roles/reader", Object{"access_policy": `request.action == "kbs:GetKey" && resource.type == "kbs/key" && request.context.caller_ip == "192.0.2.1"`})
	b, token := newBroker(t, kbshook.Config{URL: s.URL}, kbshook.MiddlewareOptions{AllowPlaintext: true}), s.Session()
	for _, path := range []string{"acme/key", "acme/key/model/", "acme/key/a/b", "acme//model", "acme/key/..", "acme/../model", "acme/key/.hidden",
		"acme/key/%6dodel", "acme/key%2Fa/b", "acme/key/*", "acme:x/key/model", "acme/key/model%0A", "acme/key/é"} {
		b.get("/kbs/v0/resource/"+path, token, 400, "the path must be")
	}
	b.get("/"+keyPath, token, 400, "the path must be")
	b.get("POST "+keyPath, token, 405, "GET")
	b.get(keyPath, "", 401, "TokenNotFound")
	b.get(keyPath, "junk", 401, "TokenVerifierError")
	b.get("/kbs/v0/resource/rival/key/model", token, 403, "another account")
	if b.get("/kbs/v0/resource/acme/cert/model", token, 403, "PolicyDeny"); b.reads != 0 {
		t.Error("the store was read")
	}
	b.get("/kbs/v0/resource/acme/key/missing", token, 404, "no such resource")
	b.get("/kbs/v0/resource/acme/key/broken", token, 500, "could not be read")
	b.get(keyPath, token, 200, secret)
	s.Patch("/roles/reader", Object{"access_policy": "false"})
	b.get(keyPath, token, 403, "PolicyDeny")
	s.Close()
	b.get(keyPath, token, 503, "no decision")
}

func TestAnUnreadableAnswerIsADenial(t *testing.T) {
	const allow = `{"allowed":true,"decision_id":"d"}`
	body := func(status int, text string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(status)
			fmt.Fprint(w, text)
		}
	}
	elsewhere := httptest.NewServer(body(200, allow))
	defer elsewhere.Close()
	for _, handler := range []http.Handler{
		body(500, allow), body(200, ""), body(200, "<html>"), body(200, `{"allowed":true}`), body(200, `{"allowed":"true","decision_id":"d"}`),
		body(200, `{"allowed":false,"allowed":true,"decision_id":"d"}`), http.RedirectHandler(elsewhere.URL, http.StatusTemporaryRedirect),
		http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			Must(io.ReadAll(r.Body))
			<-r.Context().Done()
		}),
	} {
		standIn := httptest.NewServer(handler)
		config := kbshook.Config{URL: standIn.URL, HTTPClient: &http.Client{Timeout: 100 * time.Millisecond}}
		newBroker(t, config, kbshook.MiddlewareOptions{AllowPlaintext: true}).get(keyPath, "token", 503, "no decision")
		standIn.Close()
	}
}

func TestABrokerWithAnAPIKey(t *testing.T) {
	s := Start(t, func(c *config.Config) { c.Server.RequireBrokerAuth = true }).Tenant()
	token := s.Session()
	newBroker(t, kbshook.Config{URL: s.URL}, kbshook.MiddlewareOptions{}).get(keyPath, token, 503, "no decision")
	decisions, err := Must(kbshook.NewClient(kbshook.Config{URL: s.URL, APIKey: s.RootKey})).EvaluateBatch(t.Context(), api.BatchRequest{
		EvaluateRequest: api.EvaluateRequest{Token: token, Action: kbshook.GetKey}, Requests: []api.Access{{Resource: Key}, {Resource: "opaque"}},
	})
	if err != nil || !decisions[0].Allowed || decisions[1].Code != api.CrossAccountDenied {
		t.Errorf("got %+v, %v", decisions, err)
	}
}

// A path that is taken is the only one of its ARN, and no server would clean or decode it.
func FuzzResourcePath(f *testing.F) {
	for _, seed := range []string{"acme/key/model", "acme/key/../key/model", "acme/key/a%2Fb", "acme//key/m\n", "a.b/c-d/e_f?x"} {
		f.Add("/kbs/v0/resource/" + seed)
	}
	f.Fuzz(func(t *testing.T, given string) {
		a, err := kbshook.ResourceARN(given)
		if err != nil {
			return
		}
		parsed, err := url.ParseRequestURI(given)
		if err != nil || parsed.Path != given || path.Clean(given) != given || strings.Count(a.Type, "/") != 1 || Must(arn.Parse(a.String())) != a ||
			given != "/kbs/v0/resource/"+a.Account+strings.TrimPrefix(a.Type, "kbs")+"/"+a.Name {
			t.Errorf("it is taken, as %v", a)
		}
	})
}
