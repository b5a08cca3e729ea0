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

// A Guest knows nothing of Vouchsafe.
type Guest struct {
	// Base is the URL of its KBS, and Token what that gave it last.
	Base, Token string
	// Cookie makes it send only the cookie, and Gateway its token in the Attestation header.
	Cookie, Gateway bool
	// Handshakes counts its attestations.
	Handshakes int

	tb    testing.TB
	tee   *simulator.Guest
	key   *jose.PrivateKey
	jar   *http.Client
	plain *http.Client
}

// NewGuest returns a guest that has not attested.
func NewGuest(tb testing.TB, base string, tee *simulator.Guest) *Guest {
	return &Guest{
		Base: base, tb: tb, tee: tee, key: testkit.Must(jose.GenerateKey(jose.ES256)),
		jar: &http.Client{Jar: testkit.Must(cookiejar.New(nil))}, plain: new(http.Client),
	}
}

func (g *Guest) send(client *http.Client, method, path string, body any, header http.Header) apiclient.Answer {
	var content []byte
	if body != nil {
		content = testkit.Must(json.Marshal(body))
	}
	req := testkit.Must(http.NewRequestWithContext(g.tb.Context(), method, g.Base+"/kbs/v0/"+path, bytes.NewReader(content)))
	req.Header = header
	return testkit.Must(apiclient.Exchange(client, req))
}

// Attest does the handshake.
func (g *Guest) Attest() {
	g.tb.Helper()
	post := func(path string, body any) (answer struct{ Nonce, Token string }) {
		if got := g.send(g.jar, http.MethodPost, path, body, http.Header{}); got.Status != http.StatusOK || json.Unmarshal(got.Body, &answer) != nil {
			g.tb.Fatalf("%s: %d %s", path, got.Status, got.Body)
		}
		return answer
	}
	nonce, key := post("auth", object{"version": "0.4.0", "tee": "tdx", "extra-params": ""}).Nonce, g.key.Public.ForEncryption().JWK()
	binding := testkit.Must(envelope.Bind(testkit.Must(json.Marshal(object{"additional-evidence": "", "nonce": nonce, "tee-pubkey": key}))))
	g.Handshakes++
	g.Token = post("attest", object{
		"runtime-data": object{"nonce": nonce, "tee-pubkey": key},
		"tee-evidence": object{"primary_evidence": testkit.Must(g.tee.Attest(g.tb.Context(), binding)).Evidence, "additional_evidence": ""},
	}).Token
}

// Get returns a resource, or the status and detail of an error. On a 401 it attests again, for three tries in all.
func (g *Guest) Get(name string) string {
	g.tb.Helper()
	for try := 1; ; try++ {
		if g.Token == "" || try > 1 {
			g.Attest()
		}
		client, header := g.plain, http.Header{"Authorization": {"Bearer " + g.Token}}
		if g.Cookie {
			client, header = g.jar, http.Header{}
		} else if g.Gateway {
			header = http.Header{"Authorization": {"Bearer the-gateways-key"}, "Attestation": {g.Token}}
		}
		var refusal struct{ Type, Detail string }
		switch answer := g.send(client, http.MethodGet, "resource/"+name, nil, header); {
		case answer.Status == http.StatusOK:
			return string(testkit.Must(g.key.Decrypt(answer.Body)))
		case json.Unmarshal(answer.Body, &refusal) != nil || refusal.Type == "":
			g.tb.Fatalf("%d, and not in the form of a KBS: %s", answer.Status, answer.Body)
		case answer.Status != http.StatusUnauthorized || try == 3:
			return fmt.Sprint(answer.Status, " ", refusal.Detail)
		}
	}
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
