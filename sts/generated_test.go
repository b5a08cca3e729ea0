package sts_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/vouchsafe-sts/vouchsafe/internal/keys/jose"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/servertest"
	. "github.com/vouchsafe-sts/vouchsafe/internal/testsupport/testkit"
	"github.com/vouchsafe-sts/vouchsafe/sts"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// The parts of a JWS that [editJWS] can edit.
const (
	jwsHeader = iota
	jwsPayload
	jwsText
	jwsPartCount
)

// editJWS edits the text of a JWS, or its header or payload beneath their base64 encoding.
func editJWS(original string, part uint8, edits []byte) string {
	if part == jwsText {
		return string(Edited([]byte(original), edits))
	}
	parts := strings.Split(original, ".")
	parts[part] = encodeBase64URL(Edited(decodeBase64URL(parts[part]), edits))
	return strings.Join(parts, ".")
}

// A token or a proof is valid only as the exact text that was signed.
func FuzzTokens(f *testing.F) {
	const (
		url   = "https://kbs.example/key"
		kinds = 2 // a token and a proof
	)
	e := newEmbedder()
	now := time.Now()
	token := Must(e.assume(f.Context())).Token
	proof := Must(newKey().Prove("GET", url, token, now))

	checkToken := func(t *testing.T, text string) {
		_, err := e.Evaluate(t.Context(), sts.Caller{}, getKeyRequest(text))
		if (err == nil) != (text == token) {
			t.Errorf("the token %q gives %v; only the original is valid", text, err)
		}
		// An empty token is a malformed request instead.
		if err != nil && text != "" && api.CodeOf(err) != api.InvalidToken {
			t.Errorf("the token %q gives %v, want the code invalid_token", text, err)
		}
	}
	checkProof := func(t *testing.T, text string) {
		_, err := jose.VerifyProof(text, "GET", url, token, now)
		if (err == nil) != (text == proof) {
			t.Errorf("the proof %q gives %v; only the original is valid", text, err)
		}
	}

	SeedEdits(f, kinds*jwsPartCount)
	f.Fuzz(func(t *testing.T, choice uint8, edits []byte) {
		part := choice / kinds % jwsPartCount
		if choice%kinds == 0 {
			checkToken(t, editJWS(token, part, edits))
		} else {
			checkProof(t, editJWS(proof, part, edits))
		}
	})
}

const secondKey = "arn:trustee::acme:kbs/key/other"

// imageSet returns the reference set "images", whose one release is the [Healthy] guest.
func imageSet(revoked bool) Object {
	release := Object{"name": "v1", "revoked": revoked, "claims": Object{"measurement": []string{healthyMeasurement}}}
	return Object{"id": "images", "account_id": "acme", "releases": []Object{release}}
}

// stateChanges returns changes that can alter a decision.
func stateChanges() []func(*Server) {
	var changes []func(*Server)
	add := func(method, path string, body Object) {
		// The answer is ignored, because some changes are refused in some states.
		changes = append(changes, func(s *Server) { s.Admin(method, path, body) })
	}
	simulated := []string{"simulated"}

	add("PATCH", "/roles/reader", Object{"trust_policy": Pin})
	add("PATCH", "/roles/reader", Object{"trust_policy": `approved("images")`})
	add("PATCH", "/roles/reader", Object{"trust_policy": Pin + ` && principal.attributes.on`})
	add("PATCH", "/roles/reader", Object{"access_policy": "true"})
	add("PATCH", "/roles/reader", Object{"access_policy": `resource.tags.tier == "model"`})
	add("PATCH", "/roles/reader", accepting())
	add("PATCH", "/roles/reader", accepting("simulated"))
	add("PUT", "/reference-sets/images", imageSet(false))
	add("PUT", "/reference-sets/images", imageSet(true))
	add("PATCH", "/principals/vm", Object{"enabled": false})
	add("PATCH", "/principals/vm", Object{"enabled": true})
	add("PATCH", "/principals/vm", Object{"attributes": Object{"values": Object{"on": true}}})
	add("PATCH", "/principals/vm", Object{"attributes": nil})
	add("PATCH", "/accounts/acme", Object{"guardrails": Deny(`resource.name == "other"`, "kbs:GetKey")})
	add("PATCH", "/accounts/acme", Object{"guardrails": nil})
	add("POST", "/resources", Object{"arn": secondKey, "tags": Object{"tier": "model"}})
	add("PATCH", "/resources/"+secondKey, Object{"tags": Object{"tier": "test"}})
	add("PATCH", "/resources/"+secondKey, Object{"policy": `approved("images")`, "accept_risks": simulated})
	add("POST", "/revocations", Object{"id": "r", "claim": "measurement", "value": healthyMeasurement})
	add("POST", "/revocations", Object{"id": "r", "claim": "role", "value": "reader", "account_id": "acme"})
	add("POST", "/roles", Object{
		"id":            "reader",
		"account_id":    "acme",
		"trust_policy":  Pin,
		"access_policy": "true",
		"accept_risks":  simulated,
	})
	add("DELETE", "/resources/"+secondKey, nil)
	// Two changes create this revocation, so two delete it.
	add("DELETE", "/revocations/r", nil)
	add("DELETE", "/revocations/r", nil)
	add("DELETE", "/roles/reader", nil)
	return append(changes, func(s *Server) { s.Clock.Advance(8 * time.Minute) })
}

// evaluateAll returns the outcome of each token for both keys, and adds their codes to seenCodes.
func evaluateAll(s *Server, tokens []string, seenCodes map[any]bool) (outcomes []string) {
	for _, token := range tokens {
		for _, key := range []string{Key, secondKey} {
			answer := s.Evaluate(token, Object{"resource": key})
			code := answer.Body["code"]
			seenCodes[code] = true
			outcomes = append(outcomes, fmt.Sprint(answer.Status, code, answer.Body["reason"], answer.Body["error"]))
		}
	}
	return outcomes
}

// A server that has followed the changes, and has decided after each, agrees with one that has just started.
func TestACachedDecisionEqualsAColdOne(t *testing.T) {
	Slow(t)
	changes := stateChanges()
	seenCodes := map[any]bool{}
	Property(t, 30, func(r *rapid.T) {
		s := Start(t).Tenant()
		defer s.Close()
		s.Create("reference-sets", imageSet(false))

		var tokens []string
		chosen := rapid.SliceOfN(rapid.IntRange(0, len(changes)-1), 3, 12).Draw(r, "changes")
		for _, i := range chosen {
			answer := s.Assume(s.Attest(Healthy))
			if answer.Status == 200 {
				tokens = append(tokens, answer.Text("token"))
			}
			evaluateAll(s, tokens, seenCodes) // fills the caches
			changes[i](s)
		}

		warm := evaluateAll(s, tokens, seenCodes)
		NoError(t, s.Restart())
		cold := evaluateAll(s, tokens, seenCodes)
		if !slices.Equal(warm, cold) {
			r.Fatalf("a restart changed the decisions:\nwarm: %q\ncold: %q", warm, cold)
		}
	})

	// The comparison proves little unless the changes led to varied outcomes. An allow has no code.
	if !seenCodes[nil] || len(seenCodes) < 6 {
		t.Errorf("the changes led only to %v, want an allow and at least five codes", seenCodes)
	}
}
