// Package kbstest stands in for a stock Trustee KBS, and for the guests that speak its protocol.
//
// It is as strict as a real one is known to be: in its handshake, in where it
// looks for a credential, in the tokens that it takes, and in its JWE.
package kbstest

import (
	"crypto/rand"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vouchsafe-sts/vouchsafe/attestation"
	"github.com/vouchsafe-sts/vouchsafe/attestation/env"
	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/keyset"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

type object = map[string]any

const (
	protocolVersion = "0.4.0"
	sessionCookie   = "kbs-session-id"
	tokenLife       = 5 * time.Minute
	// leewaySeconds is how long after its expiry a KBS still accepts a token.
	leewaySeconds = 60
)

// A KBS has an attestation service built in. Set its fields before the first request.
type KBS struct {
	URL string
	// OpenAnolis gives it that fork's statuses, header and policy data.
	OpenAnolis bool
	// SmallTokens leaves out the event log, which makes real tokens 50 KB.
	SmallTokens bool
	// Trusted is the JWKS in trusted_jwk_sets.
	Trusted []byte
	// Policy is the resource policy. Nil allows everything, as the default one does.
	Policy func(input, data map[string]any) bool

	service  testkit.TokenIssuer
	verifier *attestation.Verifier
	now      func() time.Time

	mu       sync.Mutex
	nonces   map[string]string // by cookie
	tokens   map[string]string // by cookie
	last     *http.Request
	requests int
}

// Start returns a KBS that has every resource whose tag begins with "model". The content is its name.
func Start(tb testing.TB, service testkit.TokenIssuer, config attestation.Config) *KBS {
	k := &KBS{
		service:  service,
		verifier: testkit.Must(attestation.NewVerifier(config)),
		now:      config.Now,
		nonces:   map[string]string{},
		tokens:   map[string]string{},
	}
	server := httptest.NewServer(k)
	tb.Cleanup(server.Close)
	k.URL = server.URL
	k.Trusted = service.KeySet()
	return k
}

// Last returns the last request, and how many there have been.
func (k *KBS) Last() (*http.Request, int) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.last, k.requests
}

// fail answers with an error. Only OpenAnolis uses the given status: a stock KBS has 401 for all but a 404.
func (k *KBS) fail(w http.ResponseWriter, name string, status int) {
	if !k.OpenAnolis && status != http.StatusNotFound {
		status = http.StatusUnauthorized
	}
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(object{
		"type":   "https://github.com/confidential-containers/kbs/errors/" + name,
		"detail": "the KBS refuses",
	})
}

func (k *KBS) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	cookie := ""
	if c, err := r.Cookie(sessionCookie); err == nil {
		cookie = c.Value
	}
	k.mu.Lock()
	k.last = r
	k.requests++
	nonce := k.nonces[cookie]
	token := k.tokens[cookie]
	k.mu.Unlock()
	body, _ := io.ReadAll(r.Body)
	route := r.Method + " " + r.URL.Path
	switch {
	case route == "POST /kbs/v0/auth":
		k.auth(w, body)
	case route == "POST /kbs/v0/attest":
		k.attest(w, r, body, cookie, nonce)
	case strings.HasPrefix(route, "GET /kbs/v0/resource/"):
		k.resource(w, r, token)
	default:
		k.fail(w, "PluginNotFound", http.StatusNotFound)
	}
}

func (k *KBS) auth(w http.ResponseWriter, body []byte) {
	var request struct{ Version, TEE string }
	err := json.Unmarshal(body, &request)
	if err != nil || request.Version != protocolVersion || request.TEE != "tdx" {
		k.fail(w, "AttestationError", http.StatusBadGateway)
		return
	}
	cookie := rand.Text()
	nonce := rand.Text()
	k.mu.Lock()
	k.nonces[cookie] = nonce
	k.mu.Unlock()
	http.SetCookie(w, &http.Cookie{Name: sessionCookie, Value: cookie})
	_ = json.NewEncoder(w).Encode(object{"nonce": nonce, "extra-params": ""})
}

func (k *KBS) attest(w http.ResponseWriter, r *http.Request, body []byte, cookie, nonce string) {
	var request struct {
		RuntimeData object `json:"runtime-data"`
		Evidence    struct {
			Primary    json.RawMessage `json:"primary_evidence"`
			Additional string          `json:"additional_evidence"`
		} `json:"tee-evidence"`
	}
	err := json.Unmarshal(body, &request)
	if err != nil || nonce == "" || request.RuntimeData["nonce"] != nonce {
		k.fail(w, "AttestationError", http.StatusBadGateway)
		return
	}
	request.RuntimeData["additional-evidence"] = request.Evidence.Additional
	evidence := envelope.Envelope{
		TEE:         envelope.TDX,
		Evidence:    request.Evidence.Primary,
		RuntimeData: testkit.Must(json.Marshal(request.RuntimeData)),
	}
	result, err := k.verifier.Verify(r.Context(), testkit.Must(evidence.Token()), attestation.Caller{})
	if err != nil {
		k.fail(w, "AttestationError", http.StatusBadGateway)
		return
	}
	token := k.issueToken(result.Env, request.RuntimeData)
	k.mu.Lock()
	k.tokens[cookie] = token
	k.mu.Unlock()
	_ = json.NewEncoder(w).Encode(object{"token": token})
}

// issueToken returns the attestation service's verdict on a guest.
func (k *KBS) issueToken(guest *env.Env, runtimeData object) string {
	const tdx = "submods/cpu0/ear.veraison.annotated-evidence/tdx/"
	claims := testkit.EAR(k.now(), runtimeData)
	claims["exp"] = k.now().Add(tokenLife).Unix()
	testkit.Set(claims, tdx+"quote/body/mr_td", guest.Measurement)
	testkit.Set(claims, tdx+"quote/body/td_attributes", guest.TDX.TDAttributes)
	if !k.SmallTokens {
		testkit.Set(claims, tdx+"uefi_event_logs", []string{strings.Repeat("an event of the boot; ", 1700)})
	}
	return k.service.Sign(claims)
}

var resourceName = regexp.MustCompile(`^([\w-][\w.-]*/){2}model[\w.-]*$`)

func (k *KBS) resource(w http.ResponseWriter, r *http.Request, token string) {
	if token == "" && k.OpenAnolis {
		token = r.Header.Get("Attestation")
	}
	if token == "" {
		token = strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
	}
	claims, key := k.verifyToken(token)
	name := strings.TrimPrefix(r.URL.Path, "/kbs/v0/resource/")
	data := object{"plugin": "resource", "resource-path": strings.Split(name, "/"), "query": object{}}
	if k.OpenAnolis {
		data = object{"resource-path": "resource/" + name}
	}
	switch {
	case key == nil:
		k.fail(w, "TokenVerifierError", http.StatusUnauthorized)
	case k.Policy != nil && !k.Policy(claims, data):
		k.fail(w, "PolicyDeny", http.StatusForbidden)
	case !resourceName.MatchString(name):
		k.fail(w, "PluginInternalError", http.StatusInternalServerError)
	default:
		_, _ = w.Write(testkit.Must(key.Encrypt([]byte(name))))
	}
}

// verifyToken returns the claims and the guest's key. It returns no key for a token that a KBS would refuse.
func (k *KBS) verifyToken(token string) (claims object, key *jose.PublicKey) {
	parsed, err := jose.ParseJWS(token)
	if err != nil || parsed.Header.KeyID == "" || parsed.Header.Key != nil {
		return nil, nil
	}
	payload, err := testkit.Must(keyset.Parse(k.Trusted)).Verify(parsed, k.now())
	if err != nil {
		return nil, nil
	}
	if err := json.Unmarshal(payload, &claims); err != nil {
		return nil, nil
	}
	// Older KBSs refuse any token that has an audience.
	if claims["aud"] != nil {
		return nil, nil
	}
	expiry, _ := claims["exp"].(float64)
	if int64(expiry)+leewaySeconds < k.now().Unix() {
		return nil, nil
	}
	return claims, teeKey(claims)
}

// teeKey looks for the guest's key where a KBS does. It returns nil if there is none with an algorithm.
func teeKey(claims object) *jose.PublicKey {
	for _, path := range []string{
		"customized_claims/runtime_data",
		"submods/cpu0/ear.veraison.annotated-evidence/runtime_data_claims",
	} {
		runtimeData := claims
		for name := range strings.SplitSeq(path, "/") {
			runtimeData, _ = runtimeData[name].(object)
		}
		key, err := jose.ParseJWK(testkit.Must(json.Marshal(runtimeData["tee-pubkey"])))
		if err == nil && key.Algorithm != "" {
			return key
		}
	}
	return nil
}
