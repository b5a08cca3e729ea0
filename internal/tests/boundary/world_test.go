package boundary

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/vouchsafe-sts/vouchsafe/attestation/envelope"
	"github.com/vouchsafe-sts/vouchsafe/attestation/simulator"
	"github.com/vouchsafe-sts/vouchsafe/internal/config"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/internal/transport/gateway"
)

var (
	firstSeed = flag.Uint64("boundary.seed", 1, "the first seed")
	rounds    = flag.Int("boundary.rounds", 1, "how many times the usual number of seeds to try")
)

// forSeeds runs a subtest for each of so many seeds.
func forSeeds(t *testing.T, count int, test func(t *testing.T, seed uint64)) {
	for i := range uint64(count * *rounds) {
		seed := *firstSeed + i
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) { test(t, seed) })
	}
}

// An rng makes a test's random choices. One seed has several independent streams.
type rng struct{ *rand.Rand }

func newRNG(seed, stream uint64) rng {
	return rng{rand.New(rand.NewPCG(seed, stream))}
}

func (random rng) oneIn(n int) bool {
	return random.IntN(n) == 0
}

func pick[T any](random rng, choices ...T) T {
	return choices[random.IntN(len(choices))]
}

// some returns each of the choices with even odds, and never nil.
func some[T any](random rng, choices ...T) []T {
	chosen := []T{}
	for _, choice := range choices {
		if random.oneIn(2) {
			chosen = append(chosen, choice)
		}
	}
	return chosen
}

// An actor is a name for the script, and a bearer token, which may be empty.
type actor struct{ name, token string }

var anonymous = actor{name: "anonymous"}

// A world is a server, and the script of the calls that it got.
type world struct {
	*Server

	t      *testing.T
	script []string
}

// newWorld starts a server that believes X-Forwarded-For, so that a test can choose its address.
func newWorld(t *testing.T) *world {
	server := Start(t, func(c *config.Config) {
		c.Server.TrustedProxies = []string{"127.0.0.1"}
		c.Forward.Rules = []gateway.Rule{
			{Path: "/{account}/{name}", Action: "kbs:GetKey", Resource: keyARN("{account}", "{name}")},
		}
	})
	return &world{Server: server, t: t}
}

func (w *world) root() actor {
	return actor{"root", w.AdminToken()}
}

// try makes a request, such as "GET /roles", and leaves it out of the script.
func (w *world) try(who actor, request string, body any, headers ...string) Answer {
	w.t.Helper()
	method, path, _ := strings.Cut(request, " ")
	contentType := "application/json"
	if _, isForm := body.(string); isForm {
		contentType = "application/x-www-form-urlencoded"
	}
	return w.Call(method, path, body, who.token, append(headers, "Content-Type", contentType)...)
}

// do makes a request, and adds it to the script.
func (w *world) do(who actor, request string, body any, headers ...string) Answer {
	w.t.Helper()
	answer := w.try(who, request, body, headers...)
	line := fmt.Sprintf("%s: %s %s → %d", who.name, request, shortJSON(body), answer.Status)
	w.script = append(w.script, line)
	return answer
}

// must makes a request that has to succeed.
func (w *world) must(who actor, request string, body any) Answer {
	w.t.Helper()
	answer := w.do(who, request, body)
	if !succeeded(answer) {
		w.failf("%s was refused: %s", request, answer.Raw)
	}
	return answer
}

// failf ends the test with the script. The seed is in the test's name.
func (w *world) failf(format string, args ...any) {
	w.t.Helper()
	w.t.Fatalf("%s\nthe script:\n%s", fmt.Sprintf(format, args...), strings.Join(w.script, "\n"))
}

// allScopes are those of every key and token here.
var allScopes = []string{"iam", "kbs:GetKey", "secret:Get"}

// newKey makes an API key, and returns its secret.
func (w *world) newKey(who actor, id, principal string) string {
	w.t.Helper()
	answer := w.must(who, "POST /api-keys", Object{"id": id, "principal_id": principal, "scopes": allScopes})
	return text(answer, "secret")
}

// mint exchanges an API key for a token. It returns "" if that is refused.
func (w *world) mint(key, audience string) string {
	w.t.Helper()
	answer := w.try(actor{token: key}, "POST /token", Object{"aud": audience, "scopes": allScopes, "ttl_seconds": 3600})
	return text(answer, "access_token")
}

// succeeded reports whether an answer is neither an error nor a denial.
func succeeded(a Answer) bool {
	if a.Status >= http.StatusMultipleChoices {
		return false
	}
	return a.Body["allowed"] != false && a.Body["decision"] != false
}

// text returns a field of an answer, or "".
func text(a Answer, field string) string {
	value, _ := a.Body[field].(string)
	return value
}

// shortJSON writes a body for the script, with tokens and evidence cut short.
func shortJSON(body any) string {
	if body == nil {
		return ""
	}
	var buffer bytes.Buffer
	encoder := json.NewEncoder(&buffer)
	encoder.SetEscapeHTML(false)
	Must(0, encoder.Encode(body))
	return encodedJSON.ReplaceAllString(strings.TrimSpace(buffer.String()), "eyJ…")
}

var encodedJSON = regexp.MustCompile(`eyJ[\w.+/=-]+`)

func keyARN(account, name string) string {
	return "arn:trustee::" + account + ":kbs/key/" + name
}

// An image is a workload, whose measurement is this byte repeated.
type image byte

func (i image) measurement() string {
	return strings.Repeat(fmt.Sprintf("%02x", byte(i)), 48)
}

func (i image) pin() string {
	return fmt.Sprintf("env.measurement == %q", i.measurement())
}

func (i image) guest() simulator.Spec {
	return simulator.Spec{TEE: envelope.TDX, Measurement: [48]byte(bytes.Repeat([]byte{byte(i)}, 48))}
}

func (i image) release(name string) Object {
	return Object{"name": name, "claims": Object{"measurement": []string{i.measurement()}}}
}

func policyOf(statements ...Object) Object {
	return Object{"statements": statements}
}

// outcomes counts what was allowed and what was refused, so that no property passes for want of either.
type outcomes map[string]*struct{ allowed, refused int }

func (o outcomes) add(what string, allowed bool) {
	if o[what] == nil {
		o[what] = new(struct{ allowed, refused int })
	}
	if allowed {
		o[what].allowed++
	} else {
		o[what].refused++
	}
}

// wantBoth fails the test unless each of these things was both allowed and refused.
func (o outcomes) wantBoth(t *testing.T, things ...string) {
	t.Helper()
	if t.Failed() || strings.Contains(flag.Lookup("test.run").Value.String(), "/") {
		return // only a part has run
	}
	for _, what := range things {
		count := o[what]
		if count == nil || count.allowed == 0 || count.refused == 0 {
			t.Errorf("%s was not both allowed and refused: %+v", what, count)
			continue
		}
		t.Logf("%s: %d allowed, %d refused", what, count.allowed, count.refused)
	}
}
