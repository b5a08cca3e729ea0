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
	"strings"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/kbshook"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

const (
	secret       = "the model key"
	resourceRoot = "/kbs/v0/resource/"
	keyPath      = resourceRoot + "acme/key/model"
)

var allowPlaintext = kbshook.MiddlewareOptions{AllowPlaintext: true}

// A broker is the middleware in front of a store. It counts how often the store was reached.
type broker struct {
	http.Handler

	t     *testing.T
	reads int
}

func newBroker(t *testing.T, config kbshook.Config, options kbshook.MiddlewareOptions) *broker {
	b := &broker{t: t}
	options.Log = slog.New(slog.DiscardHandler)
	b.Handler = Must(kbshook.NewClient(config)).Middleware(http.HandlerFunc(b.serveStore), options)
	return b
}

// serveStore puts the secret into its headers and its errors too, to show that neither is passed on.
func (b *broker) serveStore(w http.ResponseWriter, r *http.Request) {
	b.reads++
	w.Header().Set("X-Key", secret)
	switch {
	case r.URL.RawQuery != "" || len(r.Header) > 0:
		b.t.Errorf("the store was sent %v with %v", r.URL, r.Header)
	case strings.HasSuffix(r.URL.Path, "/missing"):
		http.Error(w, secret, http.StatusNotFound)
	case strings.HasSuffix(r.URL.Path, "/broken"):
		http.Error(w, secret, http.StatusPartialContent)
	default:
		fmt.Fprint(w, secret)
	}
}

func (b *broker) get(path, token string, status int, says string) []byte {
	b.t.Helper()
	return b.call(http.MethodGet, path, token, status, says)
}

// call wants a status and a body that says something. Unless that is the secret, the secret must not be in the clear.
func (b *broker) call(method, path, token string, status int, says string) []byte {
	b.t.Helper()
	r := httptest.NewRequestWithContext(b.t.Context(), method, path, nil)
	r.Header.Set("Authorization", "Bearer "+token)
	r.Header.Set("Range", "bytes=0-3")
	w := httptest.NewRecorder()
	b.ServeHTTP(w, r)

	if w.Code != status || !strings.Contains(w.Body.String(), says) {
		b.t.Errorf("%s %s: got %d %s, want %d %q", method, path, w.Code, w.Body, status, says)
	}
	if says != secret && strings.Contains(fmt.Sprint(w.Header(), w.Body), secret) {
		b.t.Errorf("%s %s: the secret is in the clear: %v %s", method, path, w.Header(), w.Body)
	}
	if status != http.StatusOK {
		var problem struct{ Type, Detail string }
		err := json.Unmarshal(w.Body.Bytes(), &problem)
		if err != nil || problem.Type == "" || problem.Detail == "" {
			b.t.Errorf("%s %s: the error is not in the form of a KBS: %s", method, path, w.Body)
		}
	}
	return w.Body.Bytes()
}

// boundSession returns a role token that names a key of the TEE.
func boundSession(s *Server, jwk any) string {
	return s.Assume(s.AttestWith(Healthy, Object{"nonce": s.Nonce(), "tee-pubkey": jwk})).Text("token")
}

// decryptRSA opens a JWE with the standard library alone, as a guest in another language would.
func decryptRSA(t *testing.T, key *rsa.PrivateKey, answer []byte) string {
	var jwe map[string]string
	NoError(t, json.Unmarshal(answer, &jwe))
	part := func(name string) []byte { return Must(base64.RawURLEncoding.DecodeString(jwe[name])) }
	contentKey := Must(rsa.DecryptOAEP(sha256.New(), nil, key, part("encrypted_key"), nil))
	gcm := Must(cipher.NewGCM(Must(aes.NewCipher(contentKey))))
	sealed := append(part("ciphertext"), part("tag")...)
	return string(Must(gcm.Open(nil, part("iv"), sealed, []byte(jwe["protected"]))))
}

func TestAStolenTokenYieldsOnlyCiphertext(t *testing.T) {
	s := Start(t).Tenant()
	b := newBroker(t, kbshook.Config{URL: s.URL + "/api/iam/"}, kbshook.MiddlewareOptions{})
	key := Must(rsa.GenerateKey(rand.Reader, 2048))
	modulus := base64.RawURLEncoding.EncodeToString(key.N.Bytes())
	jwk := Object{"kty": "RSA", "alg": "RSA-OAEP-256", "n": modulus, "e": "AQAB"}

	answer := b.get(keyPath+"?x=1", boundSession(s, jwk), 200, "ciphertext")
	if plain := decryptRSA(t, key, answer); plain != secret {
		t.Errorf("decrypted %q, want the secret", plain)
	}
	jwk["alg"] = "RSA1_5"
	b.get(keyPath, boundSession(s, jwk), 403, "cannot encrypt")
}

func TestWithoutAKeyNothingIsReleasedUnlessTheBrokerOptsIn(t *testing.T) {
	s := Start(t).Tenant()
	strict := newBroker(t, kbshook.Config{URL: s.URL}, kbshook.MiddlewareOptions{})
	strict.get(keyPath, s.Session(), 403, "names no key")
	if strict.reads != 0 {
		t.Error("the store was read for a token without a key")
	}
	lax := newBroker(t, kbshook.Config{URL: s.URL}, allowPlaintext)
	lax.get(keyPath, s.Session(), 200, secret)
	jwk := Must(jose.GenerateKey(jose.ES256)).Public.ForEncryption().JWK()
	lax.get(keyPath, boundSession(s, jwk), 200, "ciphertext")
}

func TestTheMiddlewareReleasesOnlyWhatIsAllowed(t *testing.T) {
	s := Start(t).Tenant()
	const policy = `request.action == "kbs:GetKey" && resource.type == "kbs/key" && ` +
		`request.context.caller_ip == "192.0.2.1"`
	s.Patch("/roles/reader", Object{"access_policy": policy})
	b := newBroker(t, kbshook.Config{URL: s.URL}, allowPlaintext)
	token := s.Session()

	for _, malformed := range []string{
		"acme/key", "acme/key/model/", "acme/key/a/b", "acme//model",
		"acme/key/..", "acme/../model", "acme/key/.hidden",
		"acme/key/%6dodel", "acme/key%2Fa/b", "acme/key/model%0A",
		"acme/key/*", "acme:x/key/model", "acme/key/é",
	} {
		b.get(resourceRoot+malformed, token, 400, "the path must be")
	}
	b.get("/"+keyPath, token, 400, "the path must be")
	b.call(http.MethodPost, keyPath, token, 405, "GET")
	b.get(keyPath, "", 401, "TokenNotFound")
	b.get(keyPath, "junk", 401, "TokenVerifierError")
	b.get(resourceRoot+"rival/key/model", token, 403, "another account")
	b.get(resourceRoot+"acme/cert/model", token, 403, "PolicyDeny")
	if b.reads != 0 {
		t.Error("the store was read without an allow")
	}

	b.get(resourceRoot+"acme/key/missing", token, 404, "no such resource")
	b.get(resourceRoot+"acme/key/broken", token, 500, "could not be read")
	b.get(keyPath, token, 200, secret)

	// The allow above must not be cached.
	s.Patch("/roles/reader", Object{"access_policy": "false"})
	b.get(keyPath, token, 403, "PolicyDeny")
	s.Close()
	b.get(keyPath, token, 503, "no decision")
}

func answering(status int, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(status)
		fmt.Fprint(w, body)
	}
}

func TestAnUnreadableAnswerIsADenial(t *testing.T) {
	const allow = `{"allowed":true,"decision_id":"d"}`
	elsewhere := httptest.NewServer(answering(200, allow))
	defer elsewhere.Close()
	hang := func(_ http.ResponseWriter, r *http.Request) {
		Must(io.ReadAll(r.Body))
		<-r.Context().Done()
	}
	for name, handler := range map[string]http.Handler{
		"an error status":        answering(500, allow),
		"no body":                answering(200, ""),
		"no JSON":                answering(200, "<html>"),
		"no decision id":         answering(200, `{"allowed":true}`),
		"a string for a boolean": answering(200, `{"allowed":"true","decision_id":"d"}`),
		"a repeated field":       answering(200, `{"allowed":false,"allowed":true,"decision_id":"d"}`),
		"a redirect":             http.RedirectHandler(elsewhere.URL, http.StatusTemporaryRedirect),
		"no answer in time":      http.HandlerFunc(hang),
	} {
		t.Run(name, func(t *testing.T) {
			fake := httptest.NewServer(handler)
			defer fake.Close()
			config := kbshook.Config{URL: fake.URL, HTTPClient: &http.Client{Timeout: 100 * time.Millisecond}}
			newBroker(t, config, allowPlaintext).get(keyPath, "token", 503, "no decision")
		})
	}
}

func TestABrokerNeedsAnAPIKeyIfTheServerRequiresOne(t *testing.T) {
	s := Start(t, func(c *config.Config) { c.Server.RequireBrokerAuth = true }).Tenant()
	token := s.Session()
	newBroker(t, kbshook.Config{URL: s.URL}, kbshook.MiddlewareOptions{}).get(keyPath, token, 503, "no decision")

	client := Must(kbshook.NewClient(kbshook.Config{URL: s.URL, APIKey: s.RootKey}))
	decisions, err := client.EvaluateBatch(t.Context(), api.BatchRequest{
		EvaluateRequest: api.EvaluateRequest{Token: token, Action: kbshook.GetKey},
		Requests:        []api.Access{{Resource: Key}, {Resource: "opaque"}},
	})
	NoError(t, err)
	if !decisions[0].Allowed || decisions[1].Code != api.CrossAccountDenied {
		t.Errorf("got %+v, want an allow and a cross-account denial", decisions)
	}
}
