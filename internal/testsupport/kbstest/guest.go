package kbstest

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/cookiejar"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	"github.com/vouchsafe-sts/vouchsafe/internal/network/apiclient"
	"github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
)

// maxTries is how often a guest asks for a resource while the answer is 401.
const maxTries = 3

// A Guest speaks the protocol of a KBS, and knows nothing of Vouchsafe.
type Guest struct {
	// Base is the URL of its KBS, and Token what that gave it last.
	Base, Token string
	// Cookie makes it send only the cookie, and Gateway its token in the Attestation header.
	Cookie, Gateway bool
	// Handshakes counts its attestations.
	Handshakes int

	tb             testing.TB
	tee            *simulator.Guest
	key            *jose.PrivateKey
	withCookies    *http.Client
	withoutCookies *http.Client
}

// NewGuest returns a guest that has not attested.
func NewGuest(tb testing.TB, base string, tee *simulator.Guest) *Guest {
	return &Guest{
		Base:           base,
		tb:             tb,
		tee:            tee,
		key:            testkit.Must(jose.GenerateKey(jose.ES256)),
		withCookies:    &http.Client{Jar: testkit.Must(cookiejar.New(nil))},
		withoutCookies: new(http.Client),
	}
}

func (g *Guest) send(client *http.Client, method, route string, body []byte, header http.Header) apiclient.Answer {
	url := g.Base + "/kbs/v0/" + route
	req := testkit.Must(http.NewRequestWithContext(g.tb.Context(), method, url, bytes.NewReader(body)))
	req.Header = header
	return testkit.Must(apiclient.Exchange(client, req))
}

// A handshakeAnswer has the nonce after "auth", and the token after "attest".
type handshakeAnswer struct{ Nonce, Token string }

func (g *Guest) postHandshake(route string, body object) handshakeAnswer {
	g.tb.Helper()
	got := g.send(g.withCookies, http.MethodPost, route, testkit.Must(json.Marshal(body)), http.Header{})
	var answer handshakeAnswer
	err := json.Unmarshal(got.Body, &answer)
	if got.Status != http.StatusOK || err != nil {
		g.tb.Fatalf("%s: %d %s", route, got.Status, got.Body)
	}
	return answer
}

// Attest does the handshake.
func (g *Guest) Attest() {
	g.tb.Helper()
	nonce := g.postHandshake("auth", object{"version": protocolVersion, "tee": "tdx", "extra-params": ""}).Nonce
	key := g.key.Public.ForEncryption().JWK()
	bound := testkit.Must(json.Marshal(object{"additional-evidence": "", "nonce": nonce, "tee-pubkey": key}))
	evidence := testkit.Must(g.tee.Attest(g.tb.Context(), testkit.Must(envelope.Bind(bound)))).Evidence
	g.Handshakes++
	g.Token = g.postHandshake("attest", object{
		"runtime-data": object{"nonce": nonce, "tee-pubkey": key},
		"tee-evidence": object{"primary_evidence": evidence, "additional_evidence": ""},
	}).Token
}

// Get returns a resource, or the status and detail of an error. On a 401 it attests again, for three tries in all.
func (g *Guest) Get(name string) string {
	g.tb.Helper()
	for try := 1; ; try++ {
		if g.Token == "" || try > 1 {
			g.Attest()
		}
		answer := g.requestResource(name)
		if answer.Status == http.StatusOK {
			return string(testkit.Must(g.key.Decrypt(answer.Body)))
		}
		var refusal struct{ Type, Detail string }
		err := json.Unmarshal(answer.Body, &refusal)
		if err != nil || refusal.Type == "" {
			g.tb.Fatalf("%d, and not in the form of a KBS: %s", answer.Status, answer.Body)
		}
		if answer.Status != http.StatusUnauthorized || try == maxTries {
			return fmt.Sprint(answer.Status, " ", refusal.Detail)
		}
	}
}

func (g *Guest) requestResource(name string) apiclient.Answer {
	route := "resource/" + name
	if g.Cookie {
		return g.send(g.withCookies, http.MethodGet, route, nil, http.Header{})
	}
	header := http.Header{"Authorization": {"Bearer " + g.Token}}
	if g.Gateway {
		header = http.Header{"Authorization": {"Bearer the-gateways-key"}, "Attestation": {g.Token}}
	}
	return g.send(g.withoutCookies, http.MethodGet, route, nil, header)
}

// Want fails the test unless [Guest.Get] says each of the given things.
func (g *Guest) Want(name string, says ...string) {
	g.tb.Helper()
	testkit.WantError(g.tb, errors.New(g.Get(name)), says...)
}

// Gets fails the test unless the guest gets the resource.
func (g *Guest) Gets(name string) {
	g.tb.Helper()
	if got := g.Get(name); got != name {
		g.tb.Errorf("got %s, want the resource %s", got, name)
	}
}
